"""--unit against tests that know the design, and how often its verdict and interval agree."""

import zlib
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from benchmarks.common import in_parallel, print_table
from benchmarks.panels import Cities, Panel, Users
from benchmarks.units import with_units

_RUNS, _DRAWS, _ALPHA = 1_500, 999, 0.05


def _by_unit(panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's arm, rows and events."""
    n = np.ones(len(panel.x)) if panel.n is None else panel.n
    rows, events, arms = (np.bincount(panel.user, n * each) for each in (1, panel.y, panel.x))
    return np.round(arms / rows).astype(np.int64), rows, events


def paired_t(panel: Panel, rng: np.random.Generator) -> float:
    arms, rows, events = _by_unit(panel)
    return stats.ttest_rel(*((events / rows)[arms == arm] for arm in (0, 1))).pvalue


def randomisation(panel: Panel, rng: np.random.Generator, by_row: bool = True) -> float:
    """Deal the arms to the units again. The statistic is Pearson's, of the arms' pooled rates."""
    arms, rows, events = _by_unit(panel)
    if not by_row:
        rows, events = np.ones_like(rows), events / rows
    dealt = np.vstack([arms, rng.permuted(np.tile(arms, (_DRAWS, 1)), axis=1)])
    residuals = events - rows * events.sum() / rows.sum()
    masks = (dealt == arm for arm in range(arms.max() + 1))
    statistics = sum((mask @ residuals) ** 2 / (mask @ rows) for mask in masks)
    return float(np.mean(statistics >= statistics[0] * (1 - 1e-12)))


def randomisation_of_means(panel: Panel, rng: np.random.Generator) -> float:
    return randomisation(panel, rng, by_row=False)


_NAMES = {
    paired_t: "the paired t test",
    randomisation: "randomisation, of rates per row",
    randomisation_of_means: "randomisation, of the units' mean rates",
}
_UNEVEN = Cities(arms=(0, 1) * 15, size_spread=1, lift=0.26)
# Each with the rival, and the most units that we may need for each of its.
POWER = {
    "8 pairs": (Cities(8, lift=0.3), paired_t, 1.25),
    "15 pairs": (Cities(15, lift=0.2), paired_t, 1.25),
    "50 pairs": (Cities(50, lift=0.1), paired_t, 1.25),
    "12 cities": (Cities(arms=(0, 1) * 6, lift=0.34), randomisation, 1.25),
    "30 uneven cities": (_UNEVEN, randomisation, 1.25),
    "the same": (_UNEVEN, randomisation_of_means, None),
    "24 cities in 4 arms": (Cities(arms=(0, 1, 2, 3) * 6, lift=0.36), randomisation, 1.25),
    "60 cities in 6 arms": (Cities(arms=tuple(range(6)) * 10, lift=0.26), randomisation, 1.25),
    "1,000 users in 4 arms": (Users(1_000, 1, lift=0.6, arms=4), randomisation, 1.25),
    "1,000 users in 6 arms": (Users(1_000, 1, lift=0.7, arms=6), randomisation, 1.25),
}
AGREEMENT = {
    "12 cities": Cities(arms=(0, 1) * 6, lift=0.22),
    "30 uneven cities": Cities(arms=(0, 1) * 15, size_spread=1, lift=0.18),
    "40 users": Users(40, 1, lift=1.5),
    "2,000 users": Users(2_000, 1, lift=0.17),
    "2,000 users, arms of 95:5": Users(2_000, 1, lift=0.4, arm_share=0.05),
}


def _powers(name: str, runs: int = _RUNS) -> np.ndarray:
    source, rival, _ = POWER[name]
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    panels = (source(rng) for _ in range(runs))
    return np.mean([[test(p, rng) <= _ALPHA for test in (with_units, rival)] for p in panels], 0)


def units_ratio(own: float, rival: float) -> float:
    """The ratio of the units needed, if a test's normal score grows with their root."""
    critical = special.ndtri(1 - _ALPHA / 2)
    return float(((critical + special.ndtri(rival)) / (critical + special.ndtri(own))) ** 2)


def agreement(source: Callable[[np.random.Generator], Panel], runs: int = 400) -> np.ndarray:
    """The shares of runs that are dependent, that agree, and whose interval covers the lift."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        result = source(rng).test(unit="user", baseline=0, top=0)
        for rate in result.rates:
            (low, high), is_found = rate["ratio_interval"], result.verdict == "dependent"
            high = np.inf if high is None else high
            found.append((is_found, is_found != (low <= 1 <= high), low <= 1 + source.lift <= high))
    return np.mean(found, axis=0)


def main() -> bool:
    rows, holds = [], True
    for name, (own, other) in zip(POWER, in_parallel(_powers, POWER), strict=True):
        (_, rival, most), ratio = POWER[name], units_ratio(own, other)
        holds &= most is None or ratio <= most
        rows.append((name, f"{own:.0%}", _NAMES[rival], f"{other:.0%}", f"{ratio:.2f}"))
    print_table(("design", "power", "against", "its power", "ratio of units"), rows)
    shares = in_parallel(agreement, AGREEMENT.values())
    rows = [(n, *(f"{v:.1%}" for v in own)) for n, own in zip(AGREEMENT, shares, strict=True)]
    print_table(("design", "dependent", "the interval agrees", "it covers the lift"), rows)
    return bool(holds) and min(own[1] for own in shares) >= 0.95
