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
# Base rates differ between strata or levels.
UNEVEN = {
    "one-low": 180_000,
    "one-lower": 140_000,
    "low-rates": 500_000,
    "rare-level": 100_000,
    "low-same": 300_000,
    "low-canary": 500_000,
    "many-levels": 5_000,
}
METHODS = ("chi2", "cmh", "flattened", "auto")
_MOST_ROWS = 40  # times the first guess
_RUNS = 500


def rows_needed(job: tuple[str, str]) -> float:
    name, method = job
    start = (STARTS | UNEVEN)[name]
    rng = np.random.default_rng(1)

    def rejects(rows: int) -> bool:
        return Sample.of(world(name, rng, rows).counts(rng, rows)).rejects(method)

    return rows_for_power(rejects, start, _RUNS, _MOST_ROWS * start)


def main() -> bool:
    jobs = [(name, method) for name in STARTS | UNEVEN for method in METHODS]
    needed = dict(zip(jobs, in_parallel(rows_needed, jobs), strict=True))
    ratios = {
        name: needed[name, "auto"] / min(needed[name, "chi2"], needed[name, "cmh"])
        for name in STARTS | UNEVEN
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
        math.exp(np.mean([math.log(ratios[name]) for name in names]))
        for names in (MAIN, FURTHER, UNEVEN)
    ]
    print(
        f"Geometric mean of the ratios: {means[0]:.2f} over the first eight, {means[1]:.2f} "
        f"over the next six, {means[2]:.2f} over the last seven.\n"
    )
    return max(ratios.values()) <= 1.3 and means[0] <= 0.65
