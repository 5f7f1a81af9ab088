import contextlib
import itertools
import random
import shutil
import time
from pathlib import Path

import pyarrow as pa
import pytest

from streamcit import ConflictError, Monitor, StorageError, ci_test
from streamcit.sources.fs.local import LocalFileSystem
from streamcit.state.evaluation import Evaluation
from streamcit.state.storage import commits
from streamcit.state.storage.manifest import read_manifest
from streamcit.state.storage.store import Store, commit_name, commit_numbers
from streamcit.state.transaction import Transaction
from tests.state import miscounted
from tests.state.lake import Lake
from tests.support.logs import assert_same, log, put
from tests.support.proxy import proxy
from tests.support.writers import QUESTION, run_job, start_writers


def one_off(tables):
    return ci_test(pa.concat_tables(tables), **QUESTION)


def fail_a_write(patch, failing, lands):
    """Give the counter of writes."""
    writes = itertools.count()

    def faulty(write):
        def attempt(*arguments, **keywords):
            fails = next(writes) == failing
            outcome = write(*arguments, **keywords) if lands or not fails else None
            if fails:
                raise StorageError("injected")
            return outcome

        return attempt

    for name in ("write", "create", "delete"):
        patch.setattr(Store, name, faulty(getattr(Store, name)))
    for name in ("write", "delete"):  # On a disk, `create` takes these steps too.
        patch.setattr(LocalFileSystem, name, faulty(getattr(LocalFileSystem, name)))
    return writes


def test_sigkill_at_fifty_random_moments(place, tmp_path):
    state, options = f"{place[0]}/state", place[1]
    monitor, rng = Monitor(state, **QUESTION, storage_options=options), random.Random(0)
    tables, kills, seconds = [], 0, None
    while kills < 50:
        counted = 40 * len(tables)
        for _ in range(2):
            tables.append(log(40, 500, len(tables)))
            put(tmp_path / f"logs/{len(tables)}.parquet", tables[-1])
        (writer,) = start_writers(state, options, [[(tmp_path / "logs", None)]])
        start = time.monotonic()
        writer.join(
            seconds and rng.uniform(0, seconds)
        )  # The first writer gives the time to draw from.
        seconds = seconds or time.monotonic() - start
        writer.kill()
        writer.join()
        assert writer.exitcode in (0, -9)
        kills += writer.exitcode == -9
        seconds *= 1.02 if writer.exitcode else 0.9
        assert monitor.result().rows in (counted, counted + 40, counted + 80)
        assert_same(monitor.update(tmp_path / "logs"), one_off(tables))


@pytest.mark.parametrize("lands", [False, True], ids=["before the write", "after the write"])
def test_a_failure_at_each_write_of_a_commit(place, lands, monkeypatch):
    url, options = place
    tables = [log(40, 500, k) for k in range(5)]  # The fifth update compacts, too.
    for failing in itertools.count():
        monitor = Monitor(f"{url}/{failing}", **QUESTION, storage_options=options)
        for k in range(4):
            monitor.update(tables[k], batch_id=k)
        with monkeypatch.context() as patch:
            writes = fail_a_write(patch, failing, lands)
            try:
                monitor.update(tables[4], batch_id=4)
            except StorageError:
                assert monitor.result().rows in (160, 200)
        assert_same(monitor.update(tables[4], batch_id=4), one_off(tables))
        if next(writes) <= failing:
            break
    assert failing >= 6


def test_four_writers_lose_nothing_and_double_nothing(place, tmp_path):
    state, options = f"{place[0]}/state", place[1]
    files, batches = [log(40, 500, k) for k in range(6)], [log(25, 500, 100 + k) for k in range(17)]
    for k, table in enumerate(files):
        put(tmp_path / f"logs/{k}.parquet", table)
    jobs = [
        [(tmp_path / "logs", None), (batches[16], "shared"), *((b, None) for b in batches[k:16:4])]
        for k in range(4)
    ]
    writers = start_writers(state, options, jobs)
    reader, seen = Monitor(state, **QUESTION, storage_options=options), [0]
    while any(writer.is_alive() for writer in writers):
        seen.append(reader.result().rows)
        time.sleep(0.01)
    assert [writer.exitcode for writer in writers] == [0] * 4 and seen == sorted(seen)
    assert_same(reader.result(), one_off(files + batches))


@pytest.mark.parametrize("other_commits", [1, 6])  # Six free the slow writer's commit number again.
@pytest.mark.parametrize(
    "moment", [(Evaluation, "with_result"), (Transaction, "compacted")], ids=lambda m: m[1]
)
def test_a_slow_writer_is_overtaken(place, other_commits, moment, monkeypatch):
    monitor = Monitor(f"{place[0]}/state", **QUESTION, storage_options=place[1])
    tables = [log(40, 500, k) for k in range(other_commits + 2)]
    monitor.update(tables[0])
    step = getattr(*moment)

    def let_another_writer_in(*arguments):
        monkeypatch.undo()
        for table in tables[2:]:
            monitor.update(table)
        return step(*arguments)

    monkeypatch.setattr(*moment, let_another_writer_in)
    assert_same(monitor.update(tables[1]), one_off(tables))


def test_a_writer_that_always_loses_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(commits, "_ATTEMPTS", 2)
    monkeypatch.setattr(Store, "create", lambda *_: False)
    with pytest.raises(ConflictError, match="Nothing was lost"):
        Monitor(tmp_path, **QUESTION).update(log())


def test_a_commit_whose_reply_is_lost_counts_once(s3):
    url, options = s3
    lost = []

    def lose_first_reply(request):
        if request.command == "PUT" and "commit" in request.path and not lost:
            lost.append(request.path)
            return "lost reply"

    with proxy(options["endpoint_url"], lose_first_reply) as seen:
        assert Monitor(url, **QUESTION, storage_options=seen.options).update(log(40)).rows == 40
    assert lost


def test_a_store_that_ignores_conditions_is_refused(s3):
    url, options = s3
    with (
        proxy(options["endpoint_url"], lambda r: "200" if r.command == "PUT" else None) as seen,
        pytest.raises(StorageError, match="ignores conditional writes"),
    ):
        Monitor(url, **QUESTION, storage_options=seen.options).update(log())


class Change:
    """A state before a commit of one kind, and what may be seen before and after that."""

    def __init__(self, kind, folder, options):
        self.kind, self.options, self.logs = kind, options, folder / "lake/logs"
        self.template = folder / "lake/state"
        if kind == "migration":
            shutil.copytree(Path(__file__).parent / "version-1", self.template)
            table = {"x": ["a", "b"], "y": [1.0, 0.5], "day": ["tue"] * 2, "id": [1, 2]}
            put(self.logs / "new.parquet", pa.table(table))
        elif kind == "migration of version 2":  # It also proves the copies, and counts again.
            miscounted.restored("copies", folder / "lake")
        else:
            lake = Lake(folder / "lake", period="ts=1d", window="3d")
            for day in range(3):
                lake.append(day, 80, effect=0.9 * (day == 2))
            assert lake.update().alarm
            if kind == "recount":
                lake.backfill(2, 50)
            elif kind == "window expiry":
                lake.append(4, 50)
        self.job = ("reset", None) if kind == "reset" else (self.logs, None)
        done = self.copied(str(folder / "undisturbed"))
        self.before = self.seen(done)
        run_job(done, *self.job)
        self.after = self.seen(done)
        assert self.before[:2] != self.after[:2]

    def copied(self, url):
        for path in self.template.glob("*/*"):
            options = self.options if "://" in url else {}
            put(f"{url}/_streamcit/{path.name}", path.read_bytes(), options)
        return Monitor(url, storage_options=self.options, workers=1)

    @staticmethod
    def seen(monitor):
        found = monitor.result()
        return found.rows, found.alarm, pytest.approx(found.statistic), len(found.looks)

    def finish(self, monitor):
        """The state is whole, the work can be done again, and nothing is left lying about."""
        assert self.seen(monitor) in (self.before, self.after)
        run_job(monitor, *self.job)
        monitor.update(self.logs)
        assert self.seen(monitor) == self.after
        store = monitor._store
        numbers = commit_numbers(store.sizes())
        named = {blob.name for n in numbers for blob in read_manifest(store, n).blobs()}
        assert len(numbers) <= 2 and store.sizes().keys() == named | set(map(commit_name, numbers))


@pytest.fixture(params=["recount", "window expiry", "reset", "migration", "migration of version 2"])
def change(request, place, tmp_path):
    return Change(request.param, tmp_path, place[1])


def test_a_change_is_killed_at_each_write(change, place):
    for step in itertools.count():
        monitor = change.copied(url := f"{place[0]}/killed-{step}")
        (writer,) = start_writers(url, place[1], [[change.job]], killed_at=step)
        writer.join()
        change.finish(monitor)
        if writer.exitcode != -9:
            break
    assert writer.exitcode == 0 and step >= 2


@pytest.mark.parametrize("lands", [False, True], ids=["before the write", "after the write"])
def test_a_change_fails_at_each_write(change, place, lands, monkeypatch):
    for failing in itertools.count():
        monitor = change.copied(f"{place[0]}/failed-{failing}")
        with monkeypatch.context() as patch, contextlib.suppress(StorageError):
            writes = fail_a_write(patch, failing, lands)
            run_job(monitor, *change.job)
        change.finish(monitor)
        if next(writes) <= failing:
            break
    assert failing >= 2


def test_writers_race_to_make_a_change(change, place):
    monitor = change.copied(url := f"{place[0]}/raced")
    writers = start_writers(url, place[1], [[change.job, (change.logs, None)]] * 3)
    while any(writer.is_alive() for writer in writers):
        assert change.seen(monitor) in (change.before, change.after)
        time.sleep(0.02)
    assert [writer.exitcode for writer in writers] == [0] * 3
    change.finish(monitor)


def test_an_update_without_news_removes_what_a_killed_one_left(place, tmp_path):
    monitor = Monitor(url := f"{place[0]}/state", **QUESTION, storage_options=place[1])
    logs = put(tmp_path / "logs/a.parquet", log()).parent
    monitor.update(logs)
    before = monitor._store.sizes().keys()
    (writer,) = start_writers(url, place[1], [[(log(seed=1), None)]], killed_at=2)
    writer.join()
    left = monitor._store.sizes().keys() - before
    assert len(monitor.update(logs).looks) == 1
    assert len(left) == 2 and not left & monitor._store.sizes().keys()


def test_updates_without_news_do_not_starve_a_slow_writer(tmp_path, monkeypatch):
    monitor = Monitor(tmp_path / "state", **QUESTION)
    logs = put(tmp_path / "logs/a.parquet", log()).parent
    monitor.update(logs)
    tries, compacted = [], Transaction.compacted

    def let_a_sweep_in(*arguments):
        tries.append(monitor.update(logs))
        return compacted(*arguments)

    monkeypatch.setattr(Transaction, "compacted", let_a_sweep_in)
    assert monitor.update(log(seed=1)).rows == 1_200 and len(tries) == 2
