import datetime
import os
import shutil
import sys
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyiceberg.manifest import DataFileContent
from pyiceberg.types import LongType

from streamcit import DataError, StorageError, ci_test
from tests.sources.tables.lakes import DeltaLake, IcebergLake
from tests.support.logs import assert_same, log, put
from tests.support.proxy import proxy

both = pytest.mark.parametrize("make", [DeltaLake, IcebergLake])


def ask(data, y="y", z=("z", "part"), **options):
    return ci_test(data, "x", y, z, calibration="moments", **options)


def refusal(data, **options):
    with pytest.raises(DataError) as caught:
        ask(data, **options)
    return str(caught.value)


@both
@pytest.mark.parametrize("seed", range(2))
def test_any_history_reads_as_its_library_reads_it(tmp_path, make, seed):
    lake = make(tmp_path, seed)
    for event in ["append", *lake.rng.permutation(lake.events), "mark_deleted"]:
        getattr(lake, event)()
        assert_same(ask(lake.root, lake.spare), ask(lake.read(), lake.spare))


@pytest.mark.parametrize(
    ("make", "kind"),
    [*((DeltaLake, kind) for kind in "uip"), (IcebergLake, "PARQUET"), (IcebergLake, "PUFFIN")],
)
def test_rows_marked_as_deleted_do_not_count(tmp_path, make, kind, client):
    lake = make(tmp_path)
    lake.mark_deleted(kind)
    assert 0 < len(lake.read()) < 200
    assert_same(ask(lake.root, where="z > 1", client=client), ask(lake.read(), where="z > 1"))


def test_deleted_positions_count_across_skipped_row_groups(tmp_path):
    lake = IcebergLake(tmp_path)
    lake.table.transaction().set_properties(
        {"write.parquet.row-group-limit": 16}
    ).commit_transaction()
    lake.optimize()
    lake.mark_deleted()
    assert_same(ask(lake.root, where="z in (1, 4)"), ask(lake.read(), where="z in (1, 4)"))


def test_a_damaged_deletion_vector_is_refused(tmp_path):
    lake = DeltaLake(tmp_path)
    lake.mark_deleted("u")
    (path,) = lake.root.rglob("*.bin")
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    assert "is damaged" in refusal(lake.root)


@pytest.mark.parametrize("make", [DeltaLake, lambda at: DeltaLake(at, mapping="id"), IcebergLake])
def test_columns_that_swapped_names_keep_their_values(tmp_path, make):
    lake = make(tmp_path)
    before = ask(lake.root, "spare")
    for old, new in (("y", "other"), ("spare", "y"), ("other", "spare")):
        lake.rename_columns({old: new})
    assert ask(lake.root, "y").statistic == before.statistic != ask(lake.root, "spare").statistic


def test_a_reused_name_does_not_bring_a_dropped_column_back(tmp_path):
    lake = IcebergLake(tmp_path)
    lake.table.update_schema().delete_column("spare").commit()
    lake.table.update_schema().add_column("spare", LongType()).commit()
    lake.append()
    assert lake.read()["spare"].null_count == 200
    assert_same(ask(lake.root, "spare"), ask(lake.read(), "spare"))


def test_iceberg_files_without_field_ids_follow_the_name_mapping(tmp_path):
    lake = IcebergLake(tmp_path)
    lake.table.add_files([str(put(tmp_path / "outside.parquet", lake.rows()))])
    lake.rename()
    assert_same(ask(lake.root, lake.spare), ask(lake.read(), lake.spare))


def test_iceberg_partitions_of_changing_specs(tmp_path):
    lake = IcebergLake(tmp_path)
    days = pa.array([datetime.date(2026, 1, 1 + k % 2) for k in range(200)])
    rows = lake.rows().append_column("day", days)
    rows = rows.append_column("at", pc.assume_timezone(days.cast(pa.timestamp("us")), "UTC"))
    lake.table.update_schema().union_by_name(rows.schema).commit()
    lake.table.update_spec().add_identity("day").add_identity("at").add_identity("z").commit()
    lake.table.append(rows)
    for where in ("z != 2", "day = 2026-01-02", "at < 2026-01-02"):
        options = {"z": ("z", "day", "at"), "where": where}
        assert_same(ask(lake.root, **options), ask(lake.read(), **options))


def test_iceberg_by_object_by_metadata_and_after_a_move(tmp_path):
    lake = IcebergLake(tmp_path)
    first, at_first = lake.table.metadata_location, ask(lake.read())
    lake.append()
    lake.mark_deleted("PARQUET")
    expected = ask(lake.read())
    assert_same(ask(first), at_first)
    assert_same(ask(lake.table), expected)
    assert_same(ask(shutil.move(lake.root, tmp_path / "moved")), expected)


def test_iceberg_never_guesses_its_current_metadata(tmp_path):
    lake = IcebergLake(tmp_path)
    lake.append()
    current = Path(lake.table.metadata_location.removeprefix("file://"))
    rival = shutil.copy(current, current.with_name(current.name[:6] + "rival.metadata.json"))
    assert "Cannot tell which metadata" in refusal(lake.root)
    rival.unlink()
    lake.catalog.drop_table("logs.events")
    lake.catalog.create_table("logs.events", lake.rows().schema).append(lake.rows())
    assert "several Iceberg tables" in refusal(lake.root)


@pytest.mark.parametrize(
    ("content", "kind", "named"),
    [
        (DataFileContent.EQUALITY_DELETES, "PARQUET", "equality deletes"),
        (DataFileContent.DATA, "AVRO", "AVRO data files"),
    ],
)
def test_iceberg_refusals_name_the_feature(tmp_path, content, kind, named):
    lake = IcebergLake(tmp_path)
    lake.add_entry(tmp_path / "other", content, kind)
    assert f"uses {named}" in refusal(lake.root)


def test_delta_refusals_name_the_feature(tmp_path):
    lake = DeltaLake(tmp_path)
    features = {
        f"{role}Features": ["columnMapping", "timeFolding"] for role in ("reader", "writer")
    }
    lake.commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    assert "timeFolding" in refusal(lake.root)


@both
def test_parts_of_tables_and_empty_tables_are_refused(tmp_path, make):
    lake = make(tmp_path)
    assert "lies inside the" in refusal(f"{lake.root}/*/*.parquet")
    lake.table.delete()
    assert "has no rows" in refusal(lake.root)


def test_hudi_is_refused(tmp_path):
    put(tmp_path / ".hoodie/hoodie.properties", "")
    put(tmp_path / "0.parquet", log())
    assert "Hudi" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("make", "package"), [(DeltaLake, "deltalake"), (IcebergLake, "pyiceberg")]
)
def test_a_missing_library_is_named(tmp_path, make, package, monkeypatch):
    lake = make(tmp_path)
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install {package}" in refusal(lake.root)


def test_a_damaged_log_and_a_panic_are_plain_data_errors(tmp_path, monkeypatch):
    lake = DeltaLake(tmp_path)
    put(lake.root / f"_delta_log/{1:020}.json", '{"add": {"path": 7')
    message = refusal(lake.root)
    assert message.startswith("Cannot read the log") and message.isprintable()

    def panic(*_):
        raise type("PanicException", (BaseException,), {})("index out of bounds")

    monkeypatch.setattr(deltalake, "DeltaTable", panic)
    assert "index out of bounds" in refusal(lake.root)


def upload(folder, url, options):
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        put(f"{url}/{path.relative_to(folder)}", path.read_bytes(), options)


@both
def test_s3_tables_use_our_profile_and_our_outages(tmp_path, s3, make, monkeypatch):
    lake, (url, options) = make(tmp_path), s3
    for event in ("append", "expire", "mark_deleted"):
        getattr(lake, event)()
    upload(lake.root, url, options)
    keys = {name: os.environ[name] for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")}
    profile = put(
        tmp_path / "keys", "\n".join(["[a]", *(f"{k.lower()}={v}" for k, v in keys.items())])
    )
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(profile))
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert_same(ask(url, storage_options=options | {"profile": "a"}), ask(lake.read()))

    def fail_on_the_log(request):
        return "500" if request.path.endswith((".json", ".avro")) else None

    with proxy(options["endpoint_url"], fail_on_the_log) as seen, pytest.raises(StorageError):
        ask(url, storage_options=seen.options | {"profile": "a"})


def test_an_iceberg_object_lends_its_catalogs_endpoint(tmp_path, s3):
    url, options = s3
    properties = {"s3.endpoint": options["endpoint_url"], "s3.region": "us-east-1"}
    properties["py-io-impl"] = "pyiceberg.io.fsspec.FsspecFileIO"
    lake = IcebergLake(tmp_path, warehouse=url, **properties)
    assert_same(ask(lake.table), ask(lake.read()))
