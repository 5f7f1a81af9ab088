"""What the default calibration costs beside `moments`, and how its p-value moves with the seed."""

import math
import time
from dataclasses import replace

import numpy as np

import streamcit
from benchmarks.common import print_table
from benchmarks.tables import Sample
from streamcit.stats.independence.decision import decide

# Rows; then levels and Zipf exponent for each of X, Y and Z. A chance stands for a flag.
INPUTS = {
    "1M rows, 20,000 × 20,000 Zipf levels, no Z": (10**6, (20_000, 1.1), (20_000, 1.1), (1, 0)),
    "1M rows, 2,000 Zipf levels, Y at 1%, 100 strata": (10**6, (2_000, 1.1), 0.01, (100, 0)),
    "1M rows, 500 Zipf levels, Y at 0.3%, 200,000 Zipf strata": (
        10**6,
        (500, 1.1),
        0.003,
        (200_000, 1),
    ),
    "300 rows, 5 × 5 Zipf, 10 strata": (300, (5, 1.5), (5, 1.5), (10, 0)),
    "2,000 rows, 10 × 10 Zipf, no Z": (2_000, (10, 2), (10, 2), (1, 0)),
    "100 rows, 4 × 4 Zipf, no Z": (100, (4, 1), (4, 1), (1, 0)),
    "600 rows, 30 Zipf levels, Y at 5%, 2 strata": (600, (30, 1), 0.05, (2, 0)),
    "1M rows, 100 × 100 Zipf, 100 strata": (10**6, (100, 1.5), (100, 1.5), (100, 0)),
    "200,000 rows, 16 × 16 Zipf, 3,000 Zipf strata": (200_000, (16, 2), (16, 2), (3_000, 1)),
    "2M rows, X and Y at 0.2%, 5,000 strata": (2 * 10**6, 0.002, 0.002, (5_000, 0)),
}
_SEEDED = [name for name, shape in INPUTS.items() if shape[0] <= 2_000]
_SEEDS = 20


def _column(rng: np.random.Generator, rows: int, law: tuple[int, float] | float) -> np.ndarray:
    chances = [1 - law, law] if isinstance(law, float) else np.arange(1.0, law[0] + 1) ** -law[1]
    return rng.choice(len(chances), rows, p=chances / np.sum(chances))


def null_data(name: str, seed: int = 0) -> dict[str, np.ndarray]:
    rng, (rows, *laws) = np.random.default_rng(seed), INPUTS[name]
    return {column: _column(rng, rows, law) for column, law in zip("xyz", laws, strict=True)}


def cpu_seconds(name: str) -> tuple[float, float, float]:
    """Of `moments`, of the default, and of the default with alpha at the p-value, which draws."""
    data = null_data(name)

    def seconds(**options: object) -> float:
        start = time.process_time()
        streamcit.ci_test(data, "x", "y", "z", workers=1, **options)
        return time.process_time() - start

    alpha = min(streamcit.ci_test(data, "x", "y", "z").pvalue, 0.9)
    choices = {"calibration": "moments"}, {}, {"alpha": alpha}
    return tuple(min(seconds(**options) for _ in range(2)) for options in choices)


def near(name: str, method: str, target: float) -> Sample:
    """Data whose p-value is close to the target: ever more rows of Y copy X, at random."""
    best, least = None, math.inf
    for seed in range(12):
        data = null_data(name, seed)
        shape = [data[column].max() + 1 for column in "zxy"]
        for copied in range(len(data["x"])):
            data["y"][copied] = data["x"][copied] % shape[2]
            counts = np.zeros(shape, np.int64)
            np.add.at(counts, (data["z"], data["x"], data["y"]), 1)
            sample = Sample.of(counts)
            gap = sample.decide(method, alpha=1e-15).log_pvalue - math.log(target)
            if abs(gap) < least:
                best, least = sample, abs(gap)
            if gap < 0.1:
                break
        if least < (0.1 if target > 1e-3 else 1):
            break
    return best


def spread(name: str, method: str, target: float) -> tuple[float, float]:
    """The mean and the standard deviation of the p-value over seeds, with alpha at the target."""
    sample = near(name, method, target)
    design = sample.design(method, target)
    summary = sample.summary(design)
    pvalues = [
        math.exp(decide(summary, replace(design, seed=seed), sample).log_pvalue)
        for seed in range(_SEEDS)
    ]
    return float(np.mean(pvalues)), float(np.std(np.subtract(pvalues, pvalues[0]), ddof=1))


def main() -> bool:
    seconds = {name: cpu_seconds(name) for name in INPUTS}
    print_table(
        ["CPU seconds", "`moments`", "default", "default, with p at alpha", "allowed"],
        ([name, *(f"{v:.2f}" for v in (*own, 2 * own[0] + 0.3))] for name, own in seconds.items()),
    )
    cases = [(method, target) for target in (0.05, 1e-7) for method in ("auto", "chi2")]
    spreads = {name: [spread(name, *case) for case in cases] for name in _SEEDED}
    print_table(
        ["p-value ± its deviation over seeds", *(f"{m} near {target:g}" for m, target in cases)],
        ([name, *(f"{p:.2g} ± {sd:.2g}" for p, sd in own)] for name, own in spreads.items()),
    )
    is_cheap = all(max(own[1:]) <= 2 * own[0] + 0.3 for own in seconds.values())
    return is_cheap and all(sd < 0.05 / 20 for own in spreads.values() for _, sd in own)
