"""A 7-day window: false alarms in 200 quiet days, and the days from a change to the alarm."""

import math
import statistics
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.tables import Sample
from streamcit.simulation.scenarios import world
from streamcit.state.alarm.looks import Finding, History
from streamcit.stats.independence.decision import decide

_QUIET_DAYS, _WINDOW, _LAST_DAY = 200, 7, 30
_ROWS_A_DAY = 5_000
_SHAPES = (("same", 20), ("flip", 100))
_POWERS = (0.99, 0.8)
_QUIET_RUNS, _RUNS, _POWER_RUNS = 50, 100, 300
_NEAR = math.log(10)


def _log_pvalue(counts: np.ndarray, level: float) -> float:
    """The default test's. Far from the level, the quick calibration by moments stands in."""
    sample = Sample.of(counts)
    design = replace(sample.design(), calibration="moments")
    quick = decide(sample.summary(design), design, sample).log_pvalue
    return sample.decide().log_pvalue if abs(quick - math.log(level)) < _NEAR else quick


def _after(history: History, days: list[np.ndarray]) -> History:
    """A state's look at the end of a day, without its files: the same test and the same rule."""
    window = range(max(len(days) - _WINDOW, 0), len(days))
    planned = history.plan_look(len(window) * _ROWS_A_DAY, 0.05, window[-1])
    starts = planned.span_starts(window, 1)
    logs = (_log_pvalue(np.sum(days[k:], axis=0), planned.level / len(starts)) for k in starts)
    return history.after(
        planned, [Finding.of(log / math.log(10), True, len(starts)) for log in logs]
    )


def _days(shape: tuple[str, int], seed: int, effects: list[float]) -> list[np.ndarray]:
    """The same strata every day, with that day's effect."""
    name, strata = shape
    worlds: dict[float, Any] = {
        effect: world(name, np.random.default_rng(seed), _ROWS_A_DAY, strata=strata, effect=effect)
        for effect in set(effects)
    }
    rng = np.random.default_rng([seed, 1])
    return [worlds[effect].counts(rng, _ROWS_A_DAY) for effect in effects]


def _effect_for(job: tuple[tuple[str, int], float]) -> float:
    """The effect that one day's rows show with this power, by bisection."""
    (shape, power), low, high = job, 0.0, 0.256
    for _ in range(7):
        effect = (low + high) / 2
        days = (_days(shape, seed, [effect])[0] for seed in range(_POWER_RUNS))
        is_enough = np.mean([_log_pvalue(day, 0.05) <= math.log(0.05) for day in days]) >= power
        low, high = (low, effect) if is_enough else (effect, high)
    return high


def _quiet_run(job: tuple[tuple[str, int], int]) -> bool:
    days, history = _days(*job, [0.0] * _QUIET_DAYS), History()
    for day in range(1, _QUIET_DAYS + 1):
        history = _after(history, days[:day])
    return history.alarm


def _delay(job: tuple[tuple[str, int], int, float]) -> float:
    """The quiet days spend their alpha, which does not depend on their rows."""
    shape, seed, effect = job
    days, history = _days(shape, seed, [0.0] * _QUIET_DAYS + [effect] * _LAST_DAY), History()
    for day in range(_QUIET_DAYS):
        rows = min(day + 1, _WINDOW) * _ROWS_A_DAY
        history = history.after(history.plan_look(rows, 0.05, day), [Finding(0.0)])
    for delay in range(1, _LAST_DAY + 1):
        if (history := _after(history, days[: _QUIET_DAYS + delay])).alarm:
            return delay
    return math.inf


def main() -> bool:
    cases = [(shape, power) for shape in _SHAPES for power in _POWERS]
    effects = in_parallel(_effect_for, cases)
    jobs = [
        (c[0], 10_000 + k, e) for c, e in zip(cases, effects, strict=True) for k in range(_RUNS)
    ]
    delays = np.sort(np.reshape(in_parallel(_delay, jobs), (len(cases), _RUNS)))
    medians = list(map(statistics.median, delays))
    print_table(
        ["scenario", "strata", "one day's power", "effect", "median days", "9 in 10 within"],
        (
            [*shape, f"{power:.0%}", f"{effect:.3f}", f"{median:g}", f"{own[_RUNS * 9 // 10]:g}"]
            for (shape, power), effect, median, own in zip(
                cases, effects, medians, delays, strict=True
            )
        ),
    )
    quiet = in_parallel(_quiet_run, [(s, 20_000 + k) for s in _SHAPES for k in range(_QUIET_RUNS)])
    print_table(
        ["quiet runs of 200 days", "ever alarmed", "at most"],
        [[len(quiet), f"{sum(quiet)} ({np.mean(quiet):.1%})", "5%"]],
    )
    is_soon = all(m <= 3 for (_, power), m in zip(cases, medians, strict=True) if power == 0.99)
    return is_soon and bool(np.mean(quiet) <= 0.05)
