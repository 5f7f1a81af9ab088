"""Random histories of a log store, with every update checked against the true rows.

Half of the histories have no effect. In the others one begins at a random step, and is about the
weakest that gives each step's rows p < 1e-12.
"""

import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa

import streamcit
from benchmarks.common import in_parallel, print_table
from benchmarks.lakes import DAY, STEP, Lake, Shape, TableLake, day_of

HISTORIES, STEPS = int(os.environ.get("STREAMCIT_HISTORIES", "300")), 50
QUESTION = {"x": "canary", "y": "failed", "z": "region", "workers": 1}
_SETTLE = 4 * STEP + 60  # A compaction or a rewrite takes at most four steps.
_WINDOW_DAYS = 4


def _seconds(start: str) -> int:
    return int(np.datetime64(start[:-1], "s").astype(np.int64))


class History:
    def __init__(self, folder: Path, seed: int, steps: int) -> None:
        rng = self.rng = np.random.default_rng(seed)
        self.steps, self.tally = steps, Counter[str]()
        period = [None, "ts=1d", "ts=1d", "day=1d", "day=1d"][seed // 2 % 5]
        data = ["events", "health"][rng.integers(2)]
        self.shape = Shape(data, period, rng.random() < 0.15, rng.random() < 0.3)
        self.lake = (TableLake if self.shape.is_table else Lake)(folder, self.shape, rng)
        self.has_window = bool(period) and rng.random() < 0.6
        self.settles = not self.shape.is_table and rng.random() < 0.3
        self.drops = period is None or rng.random() < 0.15
        self.monitor = streamcit.Monitor(
            folder / "state",
            **QUESTION,
            period=period,
            window=f"{_WINDOW_DAYS}d" if self.has_window else None,
            settle=_SETTLE if self.settles else None,
            on_missing="drop" if self.drops else "error",
        )
        self.change_step = int(rng.integers(steps // 3, steps - 9)) if seed % 2 else None
        self.change_time: int | None = None  # from when an update can see the change
        self.updates_since_change = 0
        self.job: Iterator[None] | None = None
        self.job_ended = 0
        self.expired: list[pa.Table] = []  # those whose rows the state should still have
        self.retired, self.first_period = 0, None
        self.was_warned = False  # that files were taken to have expired
        self.events_seen: list[dict] = []

    def run(self) -> Counter[str]:
        with mock.patch("time.time", lambda: self.lake.clock + 1):
            for step in range(self.steps):
                self._step(step)
                if step < 2 or self.rng.random() < 0.8:
                    self._update()
            while self.job:
                self._upkeep()
            self.lake.time += STEP
            found = self._update()
            if self.settles:
                self.lake.time += _SETTLE
                found = self._update()
        kind = "quiet" if self.change_step is None else "changed"
        is_guarded = self.settles or self.shape.is_table or self.shape.period == "ts=1d"
        self.tally[kind] = 1
        if kind == "quiet":
            self.tally["quiet, ends raised"] = int(found.alarm)
            self.tally["guarded"] = int(is_guarded)
            self.tally["guarded, ever raised"] = int(is_guarded and self.tally["raised"] > 0)
        return self.tally

    def _step(self, step: int) -> None:
        lake, rng = self.lake, self.rng
        lake.time += STEP
        is_change = step == self.change_step
        if is_change and self.monitor.result().alarm:
            self.monitor.reset()
        if is_change:
            self.change_time = lake.clock + _SETTLE * self.settles
        fresh = lake.fresh_rows() if self.change_time is None else self._harmful_rows()
        if rng.random() < 0.15:  # a few rows with wrong clocks
            shift = int(rng.choice([2 * STEP, DAY, 3 * DAY, 7 * DAY, 26_000 * DAY, -900 * DAY]))
            strays = lake.stray_rows(lake.time + shift, int(rng.integers(1, 8)))
            if self.shape.period == "day=1d":
                lake.write(strays, int(day_of(strays)[0]))
            else:
                fresh[0] = pa.concat_tables([fresh[0], strays])
        for table in fresh:
            lake.write(table, lake.today)
        if rng.random() < 0.15 and step > 4:  # 3% of yesterday's rows come late
            lake.write(lake.stray_rows(lake.today - STEP, 40), lake.today - DAY)
        is_pending = self.change_step is not None and 0 <= step - self.change_step < 12
        if rng.random() < 0.03 and step > 2 and not is_pending:
            self.monitor.reset()
            self.tally["resets"] += 1
        self._upkeep()

    def _harmful_rows(self) -> list[pa.Table]:
        """With about the weakest effect that gives these rows p < 1e-12."""
        for harm in np.arange(0.1, 1.0, 0.02):
            tables = self.lake.fresh_rows(harm)
            if streamcit.ci_test(pa.concat_tables(tables), **QUESTION).pvalue < 1e-12:
                return tables
        raise AssertionError("No effect is strong enough.")

    def _upkeep(self) -> None:
        lake, rng = self.lake, self.rng
        if self.job is None:
            lake.expire(int(rng.integers(12)))
            days = sorted(
                {lake.homes[name] for name in lake.files}
                & set(range(lake.today - 7 * DAY, lake.today + 1, DAY))
            )
            draw, day = rng.random(), int(rng.choice(days))
            if draw < 0.15:
                self.job = lake.compaction(day)
            elif draw < 0.25:
                self.job = lake.rewrite(days if draw < 0.18 else [day], rng.random() < 0.4)
            elif draw < 0.27:
                lake.remount()
        if self.job is not None and self.settles and self.change_time is not None:
            self.change_time = lake.clock + _SETTLE  # The job makes the change's files young again.
        if self.job is not None and next(self.job, "done") == "done":
            self.job, self.job_ended = None, lake.clock

    def _update(self) -> streamcit.Result:
        found = self.monitor.update(self.lake.root)
        self.tally["updates"] += 1
        self.tally["raised"] += found.alarm_is_new
        self._follow_recounts(found)
        self._retire(found)
        self._check_rows(found)
        self._check_alarm(found)
        return found

    def _follow_recounts(self, found: streamcit.Result) -> None:
        """A recount gives up a period's expired rows, and its event says so."""
        self.expired += [] if self.drops else self.lake.expired
        self.lake.expired = []
        for event in found.events:
            if event["event"] == "recounted" and event not in self.events_seen:
                self._give_up_expired_rows(list(map(_seconds, event.get("periods", ()))))
        self.events_seen = found.events

    def _give_up_expired_rows(self, days: list[int]) -> None:
        kept = [table.filter(~np.isin(day_of(table), days)) for table in self.expired]
        has_lost = sum(map(len, kept)) < sum(map(len, self.expired))
        self.tally["recounts that gave up expired rows"] += has_lost
        self.expired = kept

    def _retire(self, found: streamcit.Result) -> None:
        """Of expired rows that are two windows old, a state keeps only the number."""
        if not (self.has_window and found.periods):
            return
        first = found.periods[0]["start"]
        if first != self.first_period:
            edge = _seconds(first) - _WINDOW_DAYS * DAY
            self.retired += sum((day_of(table) < edge).sum() for table in self.expired)
            self.expired = [table.filter(day_of(table) >= edge) for table in self.expired]
        self.first_period = first

    def _check_rows(self, found: streamcit.Result) -> None:
        lake = self.lake
        young = {each["name"] for each in found.pending_files if each["reason"] == "young"}
        read = [t for name, t in lake.files.items() if str(lake.root / name) not in young]
        held = found.rows + found.rows_dropped + sum(found.rows_left_out.values())
        surplus = held - self.retired - sum(map(len, read + self.expired))
        self.was_warned |= any("expired" in warning for warning in found.warnings)
        is_settling = self.settles and lake.clock <= self.job_ended + _SETTLE
        if self.job or is_settling:
            # The state may keep the rows of files that the job has deleted, and must lose none.
            assert surplus >= 0, "Rows are missing from the books."
            self.tally["updates during a job"] += 1
            return
        if surplus:
            assert surplus > 0 and not self.drops, "The books do not balance."
            assert self.was_warned, f"{surplus} rows were kept in silence."
            self.tally["wrong guesses"] += 1
            found = self.monitor.update(lake.root, on_missing="rebuild")
            self._follow_recounts(found)
            return
        assert not found.rows_left_out["duplicate"] and "overlap" not in found.rows_left_out
        if not read:
            return
        table = pa.concat_tables(read + self.expired)
        if self.has_window:
            days, first = day_of(table), _seconds(found.periods[0]["start"])
            assert first <= max(lake.today - (_WINDOW_DAYS - 1) * DAY, days[days > 1.7e9].min())
            table = table.filter((days >= first) & (days <= lake.clock + 1 + DAY))
        expected = streamcit.ci_test(table, **QUESTION)
        assert found.rows == expected.rows, "The rows differ from those of a one-off test."
        assert np.isclose(found.statistic, expected.statistic, atol=1e-6)
        self.tally["updates equal to a one-off test"] += 1

    def _check_alarm(self, found: streamcit.Result) -> None:
        if found.blind and not found.alarm:
            cause = "period of a reset" if self.shape.period else "no period"
            self.tally[f"exit 2, {cause if 'counted again' in found.blind else 'old periods'}"] += 1
        if self.change_time is None or self.lake.clock < self.change_time:
            return
        self.updates_since_change += 1
        if found.alarm or found.blind or self.updates_since_change == 2:
            self.tally["changes caught"] += bool(found.alarm or found.blind)
            self.change_time = None


def run_history(seed: int, steps: int = STEPS) -> Counter[str]:
    """It raises an AssertionError where a state breaks one of its rules."""
    with tempfile.TemporaryDirectory() as folder:
        return History(Path(folder).resolve(), seed, steps).run()


def _tallied(seed: int) -> Counter[str]:
    try:
        return run_history(seed)
    except Exception as error:
        print(f"History {seed} failed: {error!r}", flush=True)
        return Counter(failed=1)


_SHOWN = {
    "failed": "histories that broke a rule",
    "updates": "updates",
    "updates equal to a one-off test": "updates between jobs, all equal to a one-off test",
    "updates during a job": "updates during a job, none with rows missing from the books",
    "wrong guesses": "deleted files taken for expired, each with a warning",
    "recounts that gave up expired rows": "recounts that gave up expired rows, each with an event",
    "quiet": "histories without an effect",
    "quiet, ends raised": "... that end with the alarm raised",
    "guarded": "... with exact times, --settle or a table",
    "guarded, ever raised": "... of those, that ever raise it",
    "changed": "histories with an effect",
    "changes caught": "... that give the alarm or exit 2 within two updates",
    "resets": "resets",
    "exit 2, no period": "exits 2: recounts after a reset, without periods",
    "exit 2, period of a reset": "exits 2: two recounts in a row of the period of a reset",
    "exit 2, old periods": "exits 2: two updates in a row with mostly rows of unwatched periods",
}


def main() -> bool:
    total = sum(in_parallel(_tallied, range(HISTORIES)), Counter[str]())
    print_table(["what", "count"], ([text, f"{total[key]:,}"] for key, text in _SHOWN.items()))
    return (
        not total["failed"]
        and total["quiet, ends raised"] <= 0.05 * total["quiet"]
        and total["guarded, ever raised"] <= 0.05 * total["guarded"]
        and total["changes caught"] == total["changed"]
    )
