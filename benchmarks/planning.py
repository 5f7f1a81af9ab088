"""The rows that `plan` gives beside the rows needed, and how those grow with the strata."""

import itertools
import math
import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import streamcit
from benchmarks.common import in_parallel, print_table
from benchmarks.tables import Sample, rows_for_power
from streamcit.simulation.scenarios import SCENARIOS, Shape, TabulatedWorld, world
from streamcit.stats.tables.strata import Strata, starts_of

STRATA = (100, 1_000, 10_000, 100_000, 1_000_000)
FAMILIES = ("paper-1-no", "paper-2-no", "paper-3-no", "flip")
# The paper's first two families cannot be further than 0.03 from independence.
CASES = [
    (family, n, d)
    for d in (0.01, 0.05, 0.2)
    for n in STRATA
    for family in FAMILIES
    if d < 0.03 or family in FAMILIES[2:]
]
PLOT = Path(__file__).parents[1] / "docs" / "images" / "rows-needed.png"
_LIGHT_DISTANCE = 0.03
_FLIP_DISTANCE = 0.3665  # of the flip scenario at an effect of 1


def _at_distance(
    family: str, rng: np.random.Generator, strata: int, distance: float, rows: int
) -> TabulatedWorld:
    """The family, with its parameter set so that its true distance is the one asked for."""
    light = distance / (_LIGHT_DISTANCE - distance) if distance < _LIGHT_DISTANCE else math.nan
    heavy = min(rows / strata, 0.5)
    effect = {
        "paper-1-no": light * heavy * strata / rows / (1 - heavy),
        "paper-2-no": light * (1 + strata / (2 * rows)) * 2,
        "paper-3-no": 2 * distance,
        "flip": distance / _FLIP_DISTANCE,
    }[family]
    return SCENARIOS[family].build(Shape(rng, strata, effect, rows))


def _runs(strata: int) -> int:
    return 180 if strata <= 10_000 else 90 if strata <= 100_000 else 36


def _trial(case: tuple[str, int, float], rng: np.random.Generator, rows: int) -> bool:
    family, strata, distance = case
    return Sample.of(_at_distance(family, rng, strata, distance, rows).counts(rng, rows)).rejects()


def rows_needed(case: tuple[str, int, float]) -> float:
    _, strata, distance = case
    start = math.sqrt(strata) / distance**2 + 0.3 * strata**0.8 / math.sqrt(distance)
    return rows_for_power(partial(_trial, case, np.random.default_rng(3)), start, _runs(strata))


def planned_power(case: tuple[str, int, float]) -> float:
    family, strata, distance = case
    rng, planned = np.random.default_rng(5), streamcit.plan(strata, epsilon=distance).rows
    assert (
        abs(_at_distance(family, rng, strata, distance, planned).truth.distance / distance - 1)
        < 0.25
    )
    return np.mean([_trial(case, rng, planned) for _ in range(_runs(strata) // 3)])


def _cube_rows(size: int) -> float:
    rng = np.random.default_rng(4)

    def rejects(rows: int) -> bool:
        drawn = world("paper-cube-no", rng, rows, size).draw(rng, rows)
        columns = [drawn["z"], *(np.unique(drawn[name], return_inverse=True)[1] for name in "xy")]
        shape = [column.max() + 1 for column in columns]
        cells, n = np.unique(np.ravel_multi_index(columns, shape), return_counts=True)
        z, x, y = map(np.ascontiguousarray, np.unravel_index(cells, shape))
        starts = starts_of(np.unique(z, return_counts=True)[1])
        return Sample(Strata(starts, x, y, n)).rejects()

    return rows_for_power(rejects, 14 * size**1.75, 60)


def _exponent(sizes: tuple[int, ...], rows: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(rows), 1)[0])


def main() -> bool:
    found = dict(zip(CASES, in_parallel(rows_needed, CASES), strict=True))
    powers = dict(zip(CASES, in_parallel(planned_power, CASES), strict=True))
    rows, is_fine = [], True
    for distance, strata in itertools.product((0.01, 0.05, 0.2), STRATA):
        own = [(family, strata, distance) for family in FAMILIES]
        planned = streamcit.plan(strata, epsilon=distance).rows
        power, hardest = min(powers.get(c, 1) for c in own), max(found.get(c, 0) for c in own)
        needed = (f"{float(f'{found[c]:.2g}'):,.0f}" if c in found else "–" for c in own)
        rows.append(
            [
                distance,
                f"{strata:,}",
                *needed,
                f"{planned:,}",
                f"{planned / hardest:.1f}",
                f"{power:.0%}",
            ]
        )
        is_fine &= power >= 0.8 and planned <= 4 * hardest
    print_table(["distance", "strata", *FAMILIES, "planned", "over hardest", "least power"], rows)

    sides = (16, 32, 64)
    series = [
        (
            "third family, distance 0.01",
            STRATA[:4],
            [found["paper-3-no", n, 0.01] for n in STRATA[:4]],
            "1/2",
        ),
        (
            "third family, distance 0.2",
            STRATA[2:],
            [found["paper-3-no", n, 0.2] for n in STRATA[2:]],
            "6/7 at most",
        ),
        (
            "first family, distance 0.01",
            STRATA[2:],
            [found["paper-1-no", n, 0.01] for n in STRATA[2:]],
            "1/2 to 7/8",
        ),
        ("n × n × n family", sides, in_parallel(_cube_rows, sides), "7/4"),
    ]
    print_table(
        ["instances", "strata", "fitted exponent", "the paper's"],
        (
            [name, f"{n[0]:,} to {n[-1]:,}", f"{_exponent(n, m):.2f}", paper]
            for name, n, m, paper in series
        ),
    )
    planned = (streamcit.plan(n, 2 * n, n, epsilon=1 / 8).rows for n in sides)
    ratios = ", ".join(
        f"{own / needed:.1f}" for own, needed in zip(planned, series[-1][2], strict=True)
    )
    print(f"Planned over needed rows on the n × n × n family, at n = {sides}: {ratios}.\n")
    axes = Figure(figsize=(7.5, 4.8), layout="constrained").add_subplot(xscale="log", yscale="log")
    for name, sizes, needed, paper in series:
        axes.plot(
            sizes,
            needed,
            marker="o",
            label=f"{name}: {_exponent(sizes, needed):.2f} (paper: {paper})",
        )
    axes.plot([1e3, 1e6], [1e3, 1e6], color="grey", linestyle=":", label="one row for each stratum")
    axes.set(
        xlabel="strata, n",
        ylabel="rows for 80% power",
        title="Rows needed, with the fitted exponent of n",
        ylim=(3e2, 3e9),
    )
    axes.legend(frameon=False, loc="upper left")
    axes.figure.savefig(PLOT, dpi=100)
    print(f"Wrote {PLOT.name}.", file=sys.stderr)
    return is_fine
