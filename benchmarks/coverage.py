"""How often the effect interval and the distance bound cover the truth."""

import math

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.power import STARTS
from benchmarks.tables import Sample
from streamcit.simulation.scenarios import Tables, world
from streamcit.stats.effect import effect

_RUNS = 1_500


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


def coverage(job: tuple[str, int], runs: int = _RUNS) -> tuple[float, float]:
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
    return covered.min() >= 0.93
