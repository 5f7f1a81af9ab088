"""How often the effect interval and the distance bound cover the truth."""

import itertools
import math

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.power import STARTS
from benchmarks.tables import Sample
from streamcit.simulation.scenarios import TabulatedWorld, world
from streamcit.stats.effect.size import Effect, effect
from streamcit.stats.effect.sums import EffectSums

_RUNS = 1_500
PHIS = (0.02, 0.1, 0.3, 0.6, 0.8, 0.95)
# Equal 2×2 strata: their number, the rows in each, and the rates of X and of Y.
FLAGS = [
    (1, 3_000, 0.001, 0.001),
    (1, 20_000, 0.001, 0.001),
    (1, 300_000, 0.001, 0.001),
    (20, 5_000, 0.001, 0.001),
    (500, 400, 0.001, 0.001),
    (1, 5_000, 0.01, 0.0095),
    (1, 30, 0.4, 0.4),
    (1, 400, 0.5, 0.5),
    (200, 8, 0.3, 0.3),
]


def true_effect(source: TabulatedWorld, rows: np.ndarray) -> float:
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


def effect_of(counts: np.ndarray) -> Effect:
    sample = Sample.of(counts)
    design = sample.design("plain")
    sums = EffectSums.of(sample.strata, np.ones(len(sample.strata), np.int64), design.alphabets)
    return effect(sums, int(counts.sum()), design.l1, design.l2, 0.05)


def flag_coverage(job: tuple[tuple[int, int, float, float], float], runs: int = _RUNS) -> float:
    (strata, rows, p, q), phi = job
    covariance = phi * math.sqrt(p * (1 - p) * q * (1 - q))
    chances = np.outer([1 - p, p], [1 - q, q]).ravel() + covariance * np.array([1, -1, -1, 1])
    tables = np.random.default_rng(2).multinomial(rows, chances, (runs, strata))
    intervals = (effect_of(counts.reshape(-1, 2, 2)).interval for counts in tables)
    return sum(low <= phi <= high for low, high in intervals) / runs


def coverage(job: tuple[str, int], runs: int = _RUNS) -> tuple[float, float]:
    name, rows = job
    rng, covered = np.random.default_rng(2), np.zeros(2)
    for _ in range(runs):
        source = world(name, rng, rows)
        counts = source.counts(rng, rows)
        found = effect_of(counts)
        low, high = found.interval
        covered += (
            low <= true_effect(source, counts.sum(axis=(1, 2))) <= high,
            source.truth.distance <= found.distance_bound,
        )
    return tuple(covered / runs)


def main() -> bool:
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
    flags = np.reshape(in_parallel(flag_coverage, itertools.product(FLAGS, PHIS)), (-1, len(PHIS)))
    print_table(
        ["strata", "rows in each", "rate of X", "rate of Y", *(f"phi {phi}" for phi in PHIS)],
        (
            [*(f"{v:,}" for v in shape), *(f"{v:.1%}" for v in own)]
            for shape, own in zip(FLAGS, flags, strict=True)
        ),
    )
    return min(covered.min(), flags.min()) >= 0.93
