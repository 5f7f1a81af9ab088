"""Rows needed for 80% power, and how often the intervals cover the truth."""

import math

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.tables import Sample, rows_for_power
from streamcit.simulation.scenarios import Tables, world
from streamcit.stats.effect import effect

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
_COVERAGE_RUNS = 400


def rows_needed(job: tuple[str, str]) -> float:
    name, method = job
    rng = np.random.default_rng(1)

    def rejects(rows: int) -> bool:
        return Sample.of(world(name, rng, rows).counts(rng, rows)).rejects(method)

    return rows_for_power(rejects, STARTS[name], _RUNS, _MOST_ROWS * STARTS[name])


def true_effect(source: Tables, rows: np.ndarray) -> float:
    """From the definition in docs/method.md, for strata of these sizes."""
    weight = rows * (rows >= 4)
    ginis, selves = [], []
    for p in (source.tables.sum(axis=2), source.tables.sum(axis=1)):
        ginis.append(1 - (p**2).sum(axis=1))
        selves.append((p**2).sum(axis=1) - 2 * (p**3).sum(axis=1) + (p**2).sum(axis=1) ** 2)
    scale = math.sqrt(
        math.prod(
            weight @ own / (weight @ gini**2) for own, gini in zip(selves, ginis, strict=True)
        )
    )
    squared = ((source.tables - source.products) ** 2).sum(axis=(1, 2))
    return math.sqrt(weight @ squared / (weight @ (ginis[0] * ginis[1]) * scale))


def coverage(job: tuple[str, int], runs: int = _COVERAGE_RUNS) -> tuple[float, float]:
    name, rows = job
    rng, covered = np.random.default_rng(2), np.zeros(2)
    for _ in range(runs):
        source = world(name, rng, rows)
        counts = source.counts(rng, rows)
        sample = Sample.of(counts)
        design = sample.design("plain")
        found = effect(sample.summary(design).effect, rows, design.l1, design.l2, 0.05)
        low, high = found.interval
        covered += (
            low <= true_effect(source, counts.sum(axis=(1, 2))) <= high,
            source.truth.distance <= found.distance_bound,
        )
    return tuple(covered / runs)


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

    multiples = (1, 10, 300)
    sizes = [(name, multiple * rows) for name, rows in STARTS.items() for multiple in multiples]
    covered = np.reshape(in_parallel(coverage, sizes), (len(STARTS), len(multiples), 2))
    print_table(
        ["scenario", "rows", *(f"effect, {k}× rows" for k in multiples), "distance, least"],
        (
            [name, f"{rows:,}", *(f"{v:.1%}" for v in own[:, 0]), f"{own[:, 1].min():.1%}"]
            for (name, rows), own in zip(STARTS.items(), covered, strict=True)
        ),
    )
    return max(ratios[name] for name in MAIN) <= 1.4 and means[0] <= 0.65 and covered.min() >= 0.93
