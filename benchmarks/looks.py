"""False alarms over 200 looks, and the rows until a true alarm."""

import math
import statistics
from collections.abc import Iterator

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.power import rows_needed
from benchmarks.tables import Sample
from streamcit.simulation.scenarios import world
from streamcit.state.alarm.looks import Finding, History

_LOOKS = 200
_NULL_RUNS = 150
_RUNS = 200
_NULLS = {
    "flip at e = 0, 100 strata": ("flip", 100, 2_000),
    "flip at e = 0, 2,000 strata": ("flip", 2_000, 1_000),
}


def _histories(name: str, seed: int, batch: int, **shape: float) -> Iterator[History]:
    """A state's looks, without its files: the same test and the same rule."""
    rng = np.random.default_rng(seed)
    source, history = world(name, rng, batch, **shape), History()
    counts = np.zeros(source.tables.shape, np.int64)
    for look in range(1, _LOOKS + 1):
        counts += source.counts(rng, batch)
        finding = Finding(Sample.of(counts).decide().log_pvalue / math.log(10))
        history = history.after(history.plan_look(look * batch, 0.05), [finding])
        yield history


def _null_run(job: tuple[str, int]) -> tuple[bool, bool]:
    name, strata, batch = _NULLS[job[0]]
    histories = list(_histories(name, job[1], batch, strata=strata, effect=0.0))
    return histories[-1].alarm, any(history.looks[-1]["pvalue"] <= 0.05 for history in histories)


def _rows_to_alarm(job: tuple[str, int]) -> float:
    return next((h.looks[-1]["rows"] for h in _histories(job[0], job[1], 200) if h.alarm), math.inf)


def main() -> bool:
    rates = {
        name: np.mean(in_parallel(_null_run, [(name, k) for k in range(_NULL_RUNS)]), axis=0)
        for name in _NULLS
    }
    print_table(
        ["null", "runs", "ever alarmed", "ever p ≤ 0.05"],
        ([n, _NULL_RUNS, f"{a:.1%}", f"{b:.1%}"] for n, (a, b) in rates.items()),
    )
    names = ("flip", "same")
    single = in_parallel(rows_needed, [(name, "auto") for name in names])
    medians = [
        statistics.median(in_parallel(_rows_to_alarm, [(name, k) for k in range(_RUNS)]))
        for name in names
    ]
    print_table(
        ["scenario", "median rows to alarm", "one test, 80% power", "ratio"],
        (
            [n, f"{m:,.0f}", f"{s:,.0f}", f"{m / s:.2f}"]
            for n, m, s in zip(names, medians, single, strict=True)
        ),
    )
    return max(rate for rate, _ in rates.values()) <= 0.05 and max(np.divide(medians, single)) <= 2
