import gzip
import json
import os
import shutil
from pathlib import Path

import deltalake
import fsspec
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcit import DataError, Monitor, StateError, StorageError, UsageError, ci_test, merge
from streamcit.analysis.reducers import independence
from streamcit.state import evaluation, transaction
from streamcit.state.intake import files
from streamcit.state.storage import increments, scores
from tests.state.lake import rows_of
from tests.support.logs import assert_same, log, put

XYZ = ("x", "y", "z")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


STEPS = st.tuples(
    st.sampled_from(["file", "file", "batch", "batch", "repeat", "merge"]),
    st.sampled_from([1, 5, 30, 1_500]),
    st.sampled_from([(3, 2), (3, 2), (3, 2), (4, 3)]),
)


@pytest.mark.parametrize("method", ["auto", "split", "g"])
@settings(max_examples=12)
@given(
    steps=st.lists(STEPS, min_size=3, max_size=10),
    strata=st.sampled_from([4, 400]),
    shard_cells=st.sampled_from([150, 10**6]),
)
def test_any_history_gives_the_one_off_result(tmp_path_factory, method, steps, strata, shard_cells):
    folder = tmp_path_factory.mktemp("history")
    state, tables = folder / "state", [log(3_000, strata, 99, effect=0.05)]
    last = put(folder / "logs/first.parquet", tables[0]), None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(increments, "_SHARD_CELLS", shard_cells)
        patch.setattr(scores, "_CELLS_SEARCHED_BY_A_TASK", 2 * shard_cells)
        patch.setattr(evaluation, "SPARE_LEADERS", 1)
        Monitor(state, *XYZ, method=method).update(last[0])
        for k, (kind, rows, levels) in enumerate(steps):
            table = log(rows, strata + 3, k, levels=levels)
            tables += [table] * (kind != "repeat")
            if kind == "merge":
                Monitor(folder / f"other-{k}", *XYZ, method=method).update(table)
                found, state = (
                    merge(folder / f"merged-{k}", [folder / f"other-{k}", state]),
                    folder / f"merged-{k}",
                )
            else:
                if kind != "repeat":
                    last = (
                        (table, k)
                        if kind == "batch"
                        else (put(folder / f"logs/{k}.parquet", table).parent, None)
                    )
                found = Monitor(state).update(last[0], batch_id=last[1])
        expected = ci_test(pa.concat_tables(tables), *XYZ, method=method)
        assert_same(found, expected)
        assert_same(Monitor(state).result(), expected)


def test_only_new_files_are_read_however_the_path_is_spelled(tmp_path, monkeypatch):
    monitor = Monitor(tmp_path / "logs/state", *XYZ)  # Inside the log folder.
    put(tmp_path / "logs/b.parquet", log(100))
    assert monitor.update(tmp_path / "logs").files_new == 1
    before = contents(tmp_path)
    (tmp_path / "link").symlink_to(tmp_path / "logs")
    monkeypatch.chdir(tmp_path)
    for spelling in (
        "logs/",
        "./logs/../logs",
        "link",
        f"file://{tmp_path}/logs",
        "logs/**",
        "link/b.parquet",
    ):
        found = monitor.update(spelling)
        assert (found.files_new, found.rows) == (0, 100)
    assert contents(tmp_path) == before
    os.utime(put(tmp_path / "logs/a-late.parquet", log(50)), (0, 0))
    assert monitor.update("logs").rows == ci_test("logs", *XYZ).rows == 150
    shutil.move(tmp_path / "logs/state", tmp_path / "moved")
    shutil.rmtree(tmp_path / "logs")
    assert Monitor("moved").result().rows == 150
    with pytest.raises(StorageError, match="disappeared"):
        monitor.result()


def test_a_small_update_rescores_and_writes_little(tmp_path, monkeypatch):
    monitor = Monitor(tmp_path, *XYZ)
    monitor.update(log(400_000, 100_000))
    before, scored, summarise = contents(tmp_path), [], independence.summarise
    monkeypatch.setattr(
        independence,
        "summarise",
        lambda strata, *rest: scored.append(len(strata)) or summarise(strata, *rest),
    )
    monitor.update(log(50, 100_000, seed=1))
    written = sum(len(data) for path, data in contents(tmp_path).items() if path not in before)
    # Each touched stratum is scored before, after, and with the new rows alone.
    assert sum(scored) <= 150 and written < sum(map(len, before.values())) / 20
    monitor.update(pa.table({"x": [7], "y": [0], "z": [0]}))  # A new level changes every weight.
    assert sum(scored) > 90_000


def test_compaction_bounds_the_files(place):
    url, options = place
    monitor = Monitor(f"{url}/state", *XYZ, calibration="moments", storage_options=options)
    for k in range(40):
        found = monitor.update(log(30, 2_000, k), batch_id=k)
    assert found.rows == 1_200 and len(monitor._store.sizes()) <= 24
    assert monitor.update(log(30), batch_id=3).rows == 1_200


def test_a_long_load_commits_as_it_goes_and_resumes(tmp_path, monkeypatch):
    for k in range(5):
        put(tmp_path / f"logs/{k}.parquet", log(100, seed=k))
    monkeypatch.setattr(files, "_STEP_BYTES", (1, 1))
    with_counts = transaction.Transaction.with_counts

    def fail_on_the_third(self, draft, *rest):
        if draft.number == 2:
            raise KeyboardInterrupt
        return with_counts(self, draft, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(transaction.Transaction, "with_counts", fail_on_the_third)
        Monitor(tmp_path / "state", *XYZ, bins={"z": 4}).update(tmp_path / "logs")
    assert Monitor(tmp_path / "state").result().rows == 200
    found = Monitor(tmp_path / "state").update(tmp_path / "logs")
    assert (found.files_new, len(found.looks)) == (3, 1)
    assert_same(found, ci_test(tmp_path / "logs", *XYZ, bins={"z": 4}))
    assert Monitor(tmp_path / "state").update(log(500, 1_000)).strata == 4  # The edges are fixed.


@pytest.mark.parametrize("name", ["b.parquet", "b", "b.csv", "b.csv.gz", "b.jsonl"])
def test_a_half_written_file_is_pending(name, tmp_path):
    frame = log(100).to_pandas()
    whole = {
        "csv": frame.to_csv().encode(),
        "gz": gzip.compress(frame.to_csv().encode()),
        "jsonl": frame.to_json(orient="records", lines=True).encode(),
    }.get(name.rpartition(".")[2], frame.to_parquet())
    put(tmp_path / "logs/a.parquet", log(10))
    monitor = Monitor(tmp_path / "state", *XYZ)
    for part in (b"", whole[:2], whole[:-7]):
        put(tmp_path / "logs" / name, part)
        found = monitor.update(tmp_path / "logs")
        assert (found.rows, found.files_pending, monitor.result().files_pending) == (10, 1, 1)
    put(tmp_path / "logs" / name, whole)
    found = monitor.update(tmp_path / "logs")
    assert (found.rows, found.files_new, found.files_pending) == (110, 1, 0)


@pytest.mark.parametrize("change", ["removed", "changed"])
def test_a_counted_file_that_is_gone_or_changed(change, place):
    url, options = place
    for seed, name in enumerate(("logs/a", "logs/b", "elsewhere/c")):
        put(f"{url}/{name}.parquet", log(100, seed=seed), options)
    monitors = [
        Monitor(f"{url}/{name}", *XYZ, storage_options=options) for name in ("keep", "rebuild")
    ]
    for monitor in monitors:
        monitor.update([f"{url}/logs", f"{url}/elsewhere"])
    put(f"{url}/logs/a.parquet", log(30), options)
    if change == "removed":
        filesystem, path = fsspec.url_to_fs(f"{url}/logs/a.parquet", **(options or {}))
        filesystem.rm(path)
    put(f"{url}/logs/new.parquet", log(7), options)
    with pytest.raises(DataError, match=f"a.parquet was counted, but has since been {change}"):
        monitors[0].update(f"{url}/logs/new.parquet")
    assert monitors[0].result().rows == 300
    assert monitors[0].update(f"{url}/logs", on_missing="keep").rows == 307
    assert monitors[0].update(f"{url}/logs").rows == 307
    rebuilt = monitors[1].update(f"{url}/logs", on_missing="rebuild")
    assert_same(
        rebuilt, ci_test([f"{url}/logs", f"{url}/elsewhere"], *XYZ, storage_options=options)
    )
    assert len(rebuilt.looks) == 2


@pytest.mark.parametrize("period", [None, "ts=1d"])
def test_a_rebuild_never_loses_batches(tmp_path, period):
    monitor, batches = Monitor(tmp_path / "state", *XYZ, period=period), []
    for seed in range(6):  # Enough for their counts to be compacted.
        batches.append(rows_of(0, 50, seed))
        monitor.update(batches[-1])
        monitor.update(put(tmp_path / f"logs/{seed}.parquet", rows_of(0, 40, 10 + seed)))
    merge(tmp_path / "merged", [tmp_path / "state"])
    shutil.rmtree(tmp_path / "logs")
    put(tmp_path / "logs/0.parquet", rewritten := rows_of(0, 30, 99))
    for state in ("state", "merged"):
        found = Monitor(tmp_path / state).update(tmp_path / "logs", on_missing="rebuild")
        assert_same(found, ci_test(pa.concat_tables([*batches, rewritten]), *XYZ))


def test_batches_of_an_earlier_release_refuse_a_rebuild(stored, tmp_path):
    rows = {"x": ["a"], "y": [1], "day": ["mon"], "id": [1]}
    Monitor(stored).update(put(tmp_path / "a.parquet", pa.table(rows)))
    with pytest.raises(StateError, match="would lose"):
        changed = put(tmp_path / "a.parquet", pa.table(rows | {"id": [2]}))
        Monitor(stored).update(changed, on_missing="rebuild")


def test_an_optimised_delta_table_is_not_counted_twice(tmp_path):
    monitor = Monitor(tmp_path / "state", *XYZ)
    for k in range(2):
        deltalake.write_deltalake(tmp_path / "table", log(100, seed=k), mode="append")
        assert monitor.update(tmp_path / "table").files_new == 1
    deltalake.DeltaTable(tmp_path / "table").optimize.compact()
    found = monitor.update(tmp_path / "table")
    assert (found.rows, found.files_new, len(found.looks)) == (200, 0, 2)


def test_types_must_agree_across_updates(tmp_path):
    monitor = Monitor(tmp_path, *XYZ)
    monitor.update(log())
    with pytest.raises(DataError, match="as_text='z'"):
        monitor.update({"x": [0], "y": [0], "z": ["a"]})


def test_on_a_cluster(place, client):
    url, options = place
    monitor = Monitor(f"{url}/state", *XYZ, storage_options=options, client=client)
    for k, rows in enumerate([20_000, 40, 40, 40, 40, 40]):
        put(f"{url}/logs/{k}.parquet", log(rows, 3_000, k), options)
        found = monitor.update(f"{url}/logs")
    assert_same(found, ci_test(f"{url}/logs", *XYZ, storage_options=options))


def test_workers_must_see_the_state(tmp_path, client):
    with pytest.raises(UsageError, match="cannot see the state"):
        Monitor(f"memory://{tmp_path.name}", *XYZ, client=client).update(
            put(tmp_path / "a.parquet", log())
        )


def test_merge_refuses_overlaps_and_other_questions(tmp_path):
    for name, options in {"a": {}, "b": {}, "c": {"nulls": "level"}}.items():
        Monitor(tmp_path / name, *XYZ, **options).update(log(), batch_id="same")
    for inputs, words in (
        ("ab", "overlap"),
        ("aa", "overlap"),
        ("ac", "another question"),
        ("ad", "no state"),
    ):
        with pytest.raises(StateError, match=words):
            merge(tmp_path / "out", [tmp_path / name for name in inputs])
    with pytest.raises(StateError, match="exists already"):
        merge(tmp_path / "a", [tmp_path / "b"])
    assert not (tmp_path / "out").exists()


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "version-1", tmp_path / "state")


def test_a_version_1_state_opens_whole(stored):
    batches = [
        {"x": ["a", "b", None] * 4, "y": [0.5, 1, 1] * 4, "day": ["mon"] * 12, "id": [k] * 12}
        for k in range(3)
    ]
    options = {"z": ["id", "day"], "where": "id < 9", "nulls": "level"}
    tables = list(map(pa.table, batches))
    assert_same(
        Monitor(stored).result(), ci_test(pa.concat_tables(tables[:2]), "x", "y", **options)
    )
    assert Monitor(stored).update(tables[1], batch_id=1).rows == 24
    found = Monitor(stored, "x", "y", **options).update(pa.concat_tables(tables[::2]), batch_id=2)
    assert_same(found, ci_test(pa.concat_tables([*tables, tables[0]]), "x", "y", **options))
    assert [look["rows"] for look in found.looks] == [12, 24, 48]


def newest(state, kind):
    return max(state.glob(f"_streamcit/*-{kind}*"))


def rewrite(path, change):
    path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (
            lambda s: rewrite(
                newest(s, "commit"),
                lambda b: json.dumps(json.loads(b) | {"format_version": 4}).encode(),
            ),
            "format version 4",
        ),
        (lambda s: rewrite(newest(s, "commit"), lambda b: b[:-20]), "cannot be read"),
        (
            lambda s: rewrite(
                newest(s, "commit"), lambda b: b.replace(b'"rows_dropped": 0', b'"rows_dropped": 1')
            ),
            "checksum",
        ),
        (lambda s: newest(s, "counts").unlink(), "is missing"),
        (lambda s: rewrite(newest(s, "ledger"), lambda b: b[:-1]), "wrong size"),
        (
            lambda s: rewrite(
                newest(s, "counts"), lambda b: b[:500] + bytes([b[500] ^ 1]) + b[501:]
            ),
            "checksum",
        ),
        (
            lambda s: [path.unlink() for path in s.glob("_streamcit/*.json")],
            "commit files are missing",
        ),
    ],
)
def test_a_newer_or_damaged_state_is_refused_and_left_alone(stored, damage, words):
    damage(stored)
    before = contents(stored)
    with pytest.raises(StateError, match=words):
        Monitor(stored).update({"x": ["a"], "y": [1], "day": ["mon"], "id": [1]})
    assert contents(stored) == before


def test_another_question_is_refused(stored, tmp_path):
    for arguments in (
        {"x": "x", "y": "y"},
        {"y": "other"},
        {"z": "id"},
        {"alpha": 0.01},
        {"where": "id < 8"},
        {"nulls": "drop"},
        {"unit": "id"},  # These are newer than the state.
        {"period": "day=1d"},
        {"window": "7d"},
        {"min_lift": "5%"},
        {"by": "other"},
    ):
        with pytest.raises(StateError, match="another question"):
            Monitor(stored, **arguments)
    assert (
        len(Monitor(stored, "x", "y", ["day", "id"], where="id<9", top=1).result().top_strata) == 1
    )
    with pytest.raises(StateError, match="not an empty folder"):
        Monitor(tmp_path, *XYZ)
    with pytest.raises(StateError, match="no state"):
        Monitor(tmp_path / "absent")
