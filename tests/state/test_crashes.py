import itertools
import random
import time

import pyarrow as pa
import pytest

from streamcit import ConflictError, Monitor, StorageError, ci_test
from streamcit.state import commits
from streamcit.state.store import Store
from streamcit.state.transaction import Transaction
from tests.support.logs import assert_same, log, put
from tests.support.proxy import proxy
from tests.support.writers import QUESTION, start_writers


def one_off(tables):
    return ci_test(pa.concat_tables(tables), **QUESTION)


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
        writes = itertools.count()

        def faulty(write, failing=failing, writes=writes):
            def attempt(*arguments):
                fails = next(writes) == failing
                outcome = write(*arguments) if lands or not fails else None
                if fails:
                    raise StorageError("injected")
                return outcome

            return attempt

        with monkeypatch.context() as patch:
            for name in ("write", "create", "delete"):
                patch.setattr(Store, name, faulty(getattr(Store, name)))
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


@pytest.mark.parametrize("rival_commits", [1, 6])  # Six free the slow writer's commit number again.
@pytest.mark.parametrize("moment", ["with_result", "compacted"])
def test_a_slow_writer_is_overtaken(place, rival_commits, moment, monkeypatch):
    monitor = Monitor(f"{place[0]}/state", **QUESTION, storage_options=place[1])
    tables = [log(40, 500, k) for k in range(rival_commits + 2)]
    monitor.update(tables[0])
    step = getattr(Transaction, moment)

    def let_the_rival_in(*arguments):
        monkeypatch.undo()
        for table in tables[2:]:
            monitor.update(table)
        return step(*arguments)

    monkeypatch.setattr(Transaction, moment, let_the_rival_in)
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
