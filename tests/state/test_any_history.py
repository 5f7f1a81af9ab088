"""Whatever happens to the files, an update gives the one-off result of the true rows, or stops."""

import os
import shutil
import tempfile

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from streamcit import DataError
from tests.state.lake import Lake, assert_counts, rows_of

EXAMPLES = int(os.environ.get("STREAMCIT_HISTORIES", "5"))
PICK, ROWS = st.integers(0, 999), st.sampled_from([60, 150, 400])


def chosen(items, pick):
    return sorted(items)[pick % len(items)]


class History(RuleBasedStateMachine):
    """Three things are left out, since no reader could tell them from something else: rows that
    expire before an update has seen them; a compaction that has deleted an input which no update
    has seen, while it has left others; and a small backfill of the oldest day, which looks like
    retention beside late rows."""

    def __init__(self, period):
        super().__init__()
        self.period, self.lake = period, Lake(tempfile.mkdtemp(), period=period)
        self.oldest, self.today, self.serial = 0, 2, 0
        self.unseen = set()  # days with rows that no update has seen
        self.may_stop = False
        for day in range(3):
            self.lake.append(day)
        self.update()

    def day(self, pick):
        return chosen(range(self.oldest, self.today + 1), pick)

    def parquet(self, day):
        return [name for name in self.lake.of_day(day) if name.endswith(".parquet")]

    @rule(is_next_day=st.booleans(), rows=ROWS)
    def append(self, is_next_day, rows):
        self.today += is_next_day
        self.lake.append(self.today, rows)
        self.unseen.add(self.today)

    @rule(pick=PICK, rows=ROWS)
    def late_rows(self, pick, rows):
        self.lake.append(self.day(pick), rows)
        self.unseen.add(self.day(pick))

    @rule(pick=PICK, skipped=st.integers(0, 1), outputs=st.integers(1, 2), at_once=st.booleans())
    def compact(self, pick, skipped, outputs, at_once):
        day = self.day(pick)
        if day in self.unseen and not at_once:
            self.update()
        self.lake.tidy()
        if names := self.parquet(day)[skipped:]:
            self.lake.compact(names, outputs)
            self.may_stop |= day in self.unseen and not self.period
        if at_once:
            self.lake.tidy()

    @precondition(lambda self: self.lake.leftovers)
    @rule()
    def delete_a_compacted_file(self):
        self.lake.tidy(1)

    @precondition(lambda self: self.oldest < self.today)
    @rule()
    def retention(self):
        self.lake.tidy()
        if self.oldest in self.unseen:
            self.update()
        self.lake.expire(self.oldest)
        self.oldest += 1
        self.may_stop |= not self.period

    @rule(pick=PICK, rows=ROWS)
    def backfill(self, pick, rows):
        self.lake.tidy()
        old_rows = sum(len(self.lake.files[name]) for name in self.lake.of_day(self.day(pick)))
        self.lake.backfill(self.day(pick), max(rows, old_rows))
        self.unseen.add(self.day(pick))
        self.may_stop |= not self.period

    @rule(pick=PICK, only_touches=st.booleans())
    def move(self, pick, only_touches):
        name = chosen(self.lake.files, pick)
        self.serial += 1
        if only_touches:
            os.utime(self.lake.root / name)
        elif name.endswith(".parquet"):
            self.lake.move(name, f"{name[:3]}/moved-{self.serial}.parquet")

    @rule()
    def remount(self):
        self.serial += 1
        before, self.lake.root = self.lake.root, self.lake.folder / f"mount-{self.serial}"
        shutil.move(before, self.lake.root)

    @rule(rows=ROWS, then=st.sampled_from(["nothing", "rotate", "compress"]))
    def write_to_a_log(self, rows, then):
        self.serial += 1
        name = f"{self.today:03}/app.csv"
        self.lake.log_to(name, rows_of(self.today, rows, 1_000 + self.serial))
        self.unseen.add(self.today)
        if then != "nothing":
            self.lake.rotate(name, then == "compress")

    @rule()
    def update(self):
        try:
            found = self.lake.update()
        except DataError as error:
            assert self.may_stop and "on_missing" in str(error)
            assert self.lake.monitor.result().blocked == str(error)
            self.lake.expired.clear()  # A rebuild gives those up.
            found = self.lake.update(on_missing="rebuild")
        assert_counts(found, self.lake.truth)
        assert found.blocked is None and not found.files_pending
        self.unseen, self.may_stop = set(), False

    def teardown(self):
        try:
            self.update()
        finally:
            shutil.rmtree(self.lake.folder)


@pytest.mark.parametrize("period", [None, "ts=1d", "day=1d"])
def test_any_history_of_a_lake(period):
    run_state_machine_as_test(
        lambda: History(period),
        settings=settings(max_examples=EXAMPLES, stateful_step_count=25, phases=[Phase.generate]),
    )
