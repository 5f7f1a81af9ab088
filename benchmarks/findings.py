"""Single strata, segments, --direction and each sentence: their power, and how often they err."""

import math
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.panels import Cities, Panel, Users
from benchmarks.rates import Trial
from streamcit import Monitor, Result

_RUNS, _ALPHA = 600, 0.05
Source = Callable[[np.random.Generator], Panel]


@dataclass(frozen=True)
class Tables:
    """A Trial as a panel, in which each cell is a row with a count."""

    trial: Trial

    def __call__(self, rng: np.random.Generator) -> Panel:
        counts = self.trial.draw(rng)
        z, x, y = cells = np.nonzero(counts)
        return Panel(z, z, x, y, counts[cells])


def tables(*arguments: Any, **options: Any) -> Tables:
    return Tables(Trial(*arguments, **{"shares": (0.5, 0.5)} | options))


def low_rate_stratum(rng: np.random.Generator) -> Panel:
    """Users of five rows. A stratum at 1% is raised 2.2 times, beside four at 25%."""
    user = np.repeat(np.arange(5 * 1_600), 5)
    z, x = user % 5, rng.integers(2, size=user[-1] + 1)[user]
    keen = rng.gamma(6, 1 / 6, user[-1] + 1)[user]
    y = rng.random(len(user)) < keen * np.where(z, 0.25, 0.01 * (1 + 1.2 * x))
    return Panel(z, user, x, y.astype(np.int64))


def any_finding(result: Result) -> bool:
    strata = any(each["adjusted_pvalue"] <= _ALPHA for each in result.top_strata)
    segments = any(each["verdict"] == "dependent" for each in result.segments or ())
    assert result.verdict == "dependent" or not (strata or segments)
    return result.verdict == "dependent"


def segments_differ(result: Result) -> bool:
    return (result.segments_differ_pvalue is not None) and result.segments_differ_pvalue <= _ALPHA


@dataclass(frozen=True)
class Says:
    words: str

    def __call__(self, result: Result) -> bool:
        return self.words in str(result)


@dataclass(frozen=True)
class Case:
    source: Source
    happens: Callable[[Result], bool]
    options: dict[str, Any]

    def share(self, runs: int = _RUNS, seed: int = 0) -> float:
        rng = np.random.default_rng(seed)
        options = {"baseline": 0, "outcome": 1} | self.options
        return float(np.mean([self.happens(self.source(rng).test(**options)) for _ in range(runs)]))


def case(source: Source, happens: Callable[[Result], bool], **options: Any) -> Case:
    return Case(source, happens, options)


_BY_USER = {"unit": "user"}
_ONE_OF_200 = tables(200, (600, 600), (0.1, 0.1), (1.8, *[0.0] * 199))
_FLAT, _THIN = tables(60, (600, 600), (0.05, 0.3)), tables(1_500, (2, 12), (0.05, 0.4))
_RARE = tables(60, (3_000, 3_000), (0.001, 0.001), shares=(0.1, 0.1))
_COMMON_LIFT = tables(60, (600, 600), (0.05, 0.3), (0.12,))
_CONFOUNDED = tables(10, (1_000, 1_000), (0.05, 0.4), shares=(0.2, 0.8))
_HIGHER, _DAYS = {"direction": "higher"}, Cities(arms=(0, 1) * 6, days=6, rows=1_000, lift=0.3)

POWER = {
    "one stratum of 200, at 28% against 10%": case(_ONE_OF_200, any_finding),
    "the same, with a direction": case(_ONE_OF_200, any_finding, **_HIGHER),
    "users; a stratum at 1% is raised 2.2 times": case(low_rate_stratum, any_finding, **_BY_USER),
}
NULLS = {
    "60 strata": case(_FLAT, any_finding),
    "60 strata in 6 segments": case(_FLAT, any_finding, segments=6),
    "thin strata in 20 segments": case(_THIN, any_finding, segments=20),
    "rare events in 6 segments": case(_RARE, any_finding, segments=6),
    "4 arms in 6 segments": case(
        tables(60, (600, 600), (0.05, 0.3), arms=4), any_finding, segments=6
    ),
    "users in 6 segments": case(Users(1_000, 60), any_finding, segments=6, **_BY_USER),
    "30 pairs in 3 segments": case(Cities(30), any_finding, segments=3, **_BY_USER),
}
DIRECTIONS = {
    "60 strata": case(_FLAT, any_finding, **_HIGHER),
    "one table": case(tables(1, (2_000, 2_000), (0.1, 0.1)), any_finding, **_HIGHER),
    "thin strata in 20 segments": case(_THIN, any_finding, segments=20, **_HIGHER),
    "rare events, higher": case(_RARE, any_finding, **_HIGHER),
    "rare events, lower": case(_RARE, any_finding, direction="lower"),
    "4 arms": case(tables(60, (600, 600), (0.05, 0.3), arms=4), any_finding, **_HIGHER),
    "half of the strata are better": case(
        tables(60, (600, 600), (0.05, 0.3), (0.0, -0.5)), any_finding, segments=6, **_HIGHER
    ),
    "users": case(Users(1_000, 60), any_finding, **_HIGHER, **_BY_USER),
    "users in arms of 95:5, lower": case(
        Users(1_000, 10, arm_share=0.05), any_finding, direction="lower", **_BY_USER
    ),
    "users in 4 arms": case(Users(1_000, 10, arms=4), any_finding, **_HIGHER, **_BY_USER),
    "8 pairs": case(Cities(8), any_finding, **_HIGHER, **_BY_USER),
}
EQUAL_LIFTS = {
    **{
        f"{count} segments{name}": case(
            tables(2 * count, (rows, rows), rates, (0.3,), shares=shares),
            segments_differ,
            segments=count,
            method="cmh",
            calibration="moments",
        )
        for name, rows, rates, shares in (
            ("", 1_000, (0.05, 0.5), (0.3, 0.7)),
            (", rare events", 3_000, (0.001, 0.001), (0.5, 0.5)),
            (", rare events, arms of 9:1", 8_000, (0.001, 0.002), (0.1, 0.1)),
        )
        for count in (2, 6, 200)
    },
    "6 segments of thin strata": case(
        tables(1_500, (2, 6), (0.05, 0.5), (0.5,)), segments_differ, segments=6, method="cmh"
    ),
    **{
        f"{count} segments, users": case(
            Users(3_000, 200, lift=0.3), segments_differ, segments=count, **_BY_USER
        )
        for count in (2, 6, 200)
    },
    "6 segments, users, rare events": case(
        Users(3_000, 60, rate=0.005, lift=0.3), segments_differ, segments=6, **_BY_USER
    ),
    "6 days of 12 cities": case(_DAYS, segments_differ, segments=6, **_BY_USER),
    "3 segments of 5 pairs": case(Cities(15, lift=0.3), segments_differ, segments=3, **_BY_USER),
}
_REVERSES, _SIGNS, _HIDES = map(Says, ("reverses the", "signs vary", "average hides the dep"))
_EXPLAINS = Says("most or all of that gap")
# Each sentence, in data where it is false.
SENTENCES = {
    "reverses; the gap only vanishes": case(_CONFOUNDED, _REVERSES),
    "reverses; the same with 4 arms": case(
        tables(10, (1_000, 1_000), (0.05, 0.4), shares=(0.2, 0.8), arms=4), _REVERSES
    ),
    "reverses; the same with users": case(
        Users(strata=10, arm_follows_country=True), _REVERSES, **_BY_USER
    ),
    "explains; Z explains a third": case(
        tables(10, (300, 300), (0.15, 0.25), (0.25,), shares=(0.2, 0.8)), _EXPLAINS
    ),
    "explains; there is no raw gap": case(_FLAT, _EXPLAINS),
    "signs vary; no effect": case(_FLAT, _SIGNS, method="cmh"),
    "signs vary; lifts of 0 and 60%": case(tables(60, (600, 600), (0.05, 0.3), (0, 0.6)), _SIGNS),
    "signs vary; one stratum of 200": case(_ONE_OF_200, _SIGNS),
    "signs vary; users with one lift": case(Users(1_000, 60, lift=0.4), _SIGNS, **_BY_USER),
    "hides; one weak lift": case(tables(60, (600, 600), (0.05, 0.3), (0.04,)), _HIDES, segments=6),
    "hides; one small table": case(tables(1, (30, 30), (0.2, 0.2), (2.0,)), _HIDES),
    "the lift differs; one lift": case(_COMMON_LIFT, Says("The lift differs"), segments=6),
    "a single stratum; no effect": case(_FLAT, Says("in a single stratum")),
    "a rising trend; no effect": case(
        tables(20, (300, 300), (0.05, 0.3), arms=4), Says("trend is rising"), method="trend"
    ),
}


def alarm_share(lift: float, runs: int = 100, updates: int = 12) -> float:
    """Of states with a direction, in which the canary's share of the rows grows past a half."""
    rng, raised = np.random.default_rng(0), 0
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as folder:
            monitor = Monitor(folder, "x", "y", "z", count="n", workers=1, **_HIGHER)
            for share in np.linspace(0.2, 0.95, updates):
                batch = tables(6, (500, 500), (0.05, 0.2), (lift,), shares=(share, share))(rng)
                result = monitor.update(batch.columns())
            raised += result.alarm
    return raised / runs


def _share(named: tuple[str, Case]) -> float:
    return named[1].share(seed=zlib.crc32(named[0].encode()))


def _table(header: tuple[str, str], cases: dict[str, Case]) -> list[float]:
    shares = in_parallel(_share, cases.items())
    print_table(header, ((name, f"{share:.1%}") for name, share in zip(cases, shares, strict=True)))
    return shares


def main() -> bool:
    power = _table(("effect", "found"), POWER)
    errors = _table(("null", "any finding"), NULLS)
    errors += _table(("null, with --direction", "any finding"), DIRECTIONS)
    errors += _table(("one lift of 30% or more", "segments differ"), EQUAL_LIFTS)
    errors += _table(("sentence; the truth", "printed"), SENTENCES)
    lifts = {"equal": 0.0, "better": -0.5, "worse": 0.3}
    alarms = dict(zip(lifts, in_parallel(alarm_share, lifts.values()), strict=True))
    print_table(("the canary is", "alarms"), ((k, f"{v:.1%}") for k, v in alarms.items()))
    # A test of exactly this size lands above alpha in half of all simulations.
    most = _ALPHA + 2.5 * math.sqrt(_ALPHA * (1 - _ALPHA) / _RUNS)
    return min(power) >= 0.85 and max(*errors, alarms["equal"], alarms["better"]) <= most
