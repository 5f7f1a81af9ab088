"""Rows needed for 80% power."""

import math

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.tables import Sample, rows_for_power
from streamcit.simulation.scenarios import world

# With a first guess of the rows needed. The last six were added to keep the design general.
MAIN = {
    "flip": 3_000,
    "same": 3_000,
    "zipf-flip": 2_500,
    "zipf-tail": 6_000,
    "rare": 16_000,
    "wide-all": 1_200,
    "wide-light": 10_000,
    "wide-heavy": 2_000,
}
FURTHER = {
    "one-stratum": 8_000,
    "few-large": 900,
    "zipf-same": 2_000,
    "small-strata": 2_500,
    "copy": 1_000,
    "copy-skewed": 2_000,
}
STARTS = MAIN | FURTHER
METHODS = ("chi2", "cmh", "flattened", "auto")
_MOST_ROWS = 40  # times the first guess
_RUNS = 500


def rows_needed(job: tuple[str, str]) -> float:
    name, method = job
    rng = np.random.default_rng(1)

    def rejects(rows: int) -> bool:
        return Sample.of(world(name, rng, rows).counts(rng, rows)).rejects(method)

    return rows_for_power(rejects, STARTS[name], _RUNS, _MOST_ROWS * STARTS[name])


def main() -> bool:
    jobs = [(name, method) for name in STARTS for method in METHODS]
    needed = dict(zip(jobs, in_parallel(rows_needed, jobs), strict=True))
    ratios = {
        name: needed[name, "auto"] / min(needed[name, "chi2"], needed[name, "cmh"])
        for name in STARTS
    }
    print_table(
        ["scenario", *METHODS, "auto / better of chi2 and cmh"],
        (
            [
                name,
                *(
                    "–" if math.isinf(v := needed[name, m]) else f"{float(f'{v:.3g}'):,.0f}"
                    for m in METHODS
                ),
                f"{ratio:.2f}",
            ]
            for name, ratio in ratios.items()
        ),
    )
    means = [
        math.exp(np.mean([math.log(ratios[name]) for name in names])) for names in (MAIN, FURTHER)
    ]
    print(
        f"Geometric mean of the ratios: {means[0]:.2f} over the first eight, {means[1]:.2f} "
        "over the rest.\n"
    )

    return max(ratios[name] for name in MAIN) <= 1.4 and means[0] <= 0.65
