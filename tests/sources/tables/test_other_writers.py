"""Tables as other writers and catalogs leave them."""

import datetime
import json
import threading
import uuid
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFileContent
from pyiceberg.typedef import Record

from streamcit import ci_test
from tests.sources.reader import read
from tests.sources.tables.lakes import DeltaLake, IcebergLake
from tests.sources.tables.test_reading import ask, refusal, upload
from tests.support.logs import assert_same, log, put
from tests.support.proxy import proxy


def test_iceberg_numbers_that_start_again_are_refused(tmp_path):
    lake = IcebergLake(tmp_path)
    for _ in range(4):
        lake.append()
    for number, path in enumerate(sorted(Path(lake.root).glob("metadata/*.json")), 1):
        last = path.rename(path.with_name(f"v{number}.metadata.json"))
    assert ask(lake.root).rows == 1_000
    lake.table = lake.catalog.register_table("logs.again", f"file://{last}")
    lake.overwrite()
    assert "Cannot tell which metadata" in refusal(lake.root)
    assert ask(lake.table).rows == 200


@pytest.mark.parametrize(
    ("kind", "values", "stored"),
    [
        (pa.float32(), [0.1, -2.5], None),
        (pa.float64(), [0.1, 1e300], None),
        (pa.binary(), [b"a", b"\xff"], None),
        (pa.binary(2), [b"ab", b"\xff\0"], None),
        (pa.time64("us"), [datetime.time(0, 0, 1), datetime.time(0, 0, 0, 5)], [10**6, 5]),
    ],
)
def test_an_identity_partition_that_files_lack_has_the_manifests_value(
    tmp_path, kind, values, stored
):
    lake = IcebergLake(tmp_path)
    lake.table.delete()
    lake.table.update_schema().union_by_name(pa.schema({"key": kind})).commit()
    lake.table.update_spec().add_identity("key").commit()
    schema, parts = lake.table.schema().select("x", "y", "z").as_arrow(), []
    for k, value in enumerate(values):
        rows = log(200, 6, k).cast(schema)
        path = put(Path(lake.root, f"data/{k}.parquet"), rows)
        lake.add_entry(path, DataFileContent.DATA, "PARQUET", Record((stored or values)[k]))
        parts.append(rows.append_column("key", pa.array([value] * 200, kind)))
    assert_same(ask(lake.root, z="key"), ask(pa.concat_tables(parts), z="key"))


def test_a_delta_partition_overrides_a_column_of_the_file(tmp_path):
    rows = log(50).append_column("day", pa.array(["monday"] * 50))
    deltalake.write_deltalake(tmp_path, rows, partition_by=["day"])
    (path,) = tmp_path.glob("day=*/*.parquet")
    put(path, rows.set_column(3, "day", pa.array([f"monday {k}" for k in range(50)])))
    assert read(tmp_path, "day", where="day = monday").rows == ["monday"] * 50


def test_a_folder_with_two_logs_is_warned_of(tmp_path):
    lake = IcebergLake(tmp_path)
    deltalake.write_deltalake(lake.root, lake.rows())
    lake.append()
    assert "two_table_logs" in [notice["code"] for notice in ask(lake.root).to_dict()["notices"]]
    assert ask(lake.table.metadata_location).rows == 400


def test_iceberg_in_a_store_that_forbids_listing(tmp_path, s3):
    url, options = s3
    properties = {"s3.endpoint": options["endpoint_url"], "s3.region": "us-east-1"}
    properties["py-io-impl"] = "pyiceberg.io.fsspec.FsspecFileIO"
    lake = IcebergLake(tmp_path, warehouse=url, **properties)

    def forbid(request):
        return "403 AccessDenied" if "list-type" in request.path else None

    with proxy(options["endpoint_url"], forbid) as seen:
        for source in (lake.table, lake.table.metadata_location):
            assert_same(ask(source, storage_options=seen.options), ask(lake.read()))


@pytest.mark.parametrize("kind", ["variant", "geometry(srid:4326)"])
def test_an_iceberg_column_of_a_new_type_leaves_the_others_readable(tmp_path, kind):
    lake = IcebergLake(tmp_path)
    expected, path = ask(lake.read()), Path(lake.table.metadata_location.removeprefix("file://"))
    metadata = json.loads(path.read_text())
    metadata["schemas"][-1]["fields"].append(
        {"id": 9, "name": "v", "type": kind, "required": False}
    )
    path.write_text(json.dumps(metadata))
    assert_same(ask(lake.root), expected)


@pytest.mark.parametrize(
    ("kind", "feature"), [("variant", "variantShredding"), ("geometry(OGC:CRS84)", "geospatial")]
)
def test_a_delta_column_of_a_new_type_leaves_the_others_readable(tmp_path, kind, feature):
    lake = DeltaLake(tmp_path, mapping="none")
    expected = ask(lake.read())
    actions = {name: action for each in lake._actions() for name, action in each.items()}
    schema = json.loads(actions["metaData"]["schemaString"])
    schema["fields"].append({"name": "v", "type": kind, "nullable": True, "metadata": {}})
    for side in ("readerFeatures", "writerFeatures"):
        actions["protocol"][side].append(feature)
    metadata = actions["metaData"] | {"schemaString": json.dumps(schema)}
    lake.commit({"protocol": actions["protocol"]}, {"metaData": metadata})
    assert_same(ask(lake.root), expected)


def test_a_delta_checkpoint_of_zero_bytes_is_passed_over(tmp_path):
    lake = DeltaLake(tmp_path)
    lake.append()
    expected = ask(lake.read())
    put(lake.root / f"_delta_log/{1:020}.checkpoint.parquet", b"")
    assert_same(ask(lake.root), expected)


def test_only_the_current_checkpoints_sidecars_are_fetched(tmp_path, s3):
    (url, options), lake = s3, DeltaLake(tmp_path, mapping="none")
    expected, folder = ask(lake.read()), lake.root / "_delta_log"
    actions = {name: action for each in lake._actions() for name, action in each.items()}
    lake.table.create_checkpoint()
    (classic,) = folder.glob("*.checkpoint.parquet")
    for name in ("old", "current"):
        sidecar = put(folder / f"_sidecars/{name}.parquet", pq.read_table(classic, columns=["add"]))
    for side in ("readerFeatures", "writerFeatures"):
        actions["protocol"][side].append("v2Checkpoint")
    entry = {"path": sidecar.name, "sizeInBytes": sidecar.stat().st_size, "modificationTime": 0}
    lines = [{name: actions[name]} for name in ("protocol", "metaData")]
    lines += [{"checkpointMetadata": {"version": 0}}, {"sidecar": entry}]
    for path in folder.glob("*"):
        if path.is_file():
            path.unlink()
    put(folder / f"{0:020}.checkpoint.{uuid.uuid4()}.json", "\n".join(map(json.dumps, lines)))
    upload(lake.root, url, options)
    asked = []
    with proxy(options["endpoint_url"], lambda request: asked.append(request.path)) as seen:
        assert_same(ask(url, storage_options=seen.options), expected)
    assert [path.rpartition("/")[2] for path in asked if "_sidecars/" in path] == [sidecar.name]


def test_files_outside_the_root_are_looked_up_together(tmp_path, s3):
    url, options = s3
    for seed in range(4):
        deltalake.write_deltalake(tmp_path, log(seed=seed), mode="append")
    for path in tmp_path.glob("*.parquet"):
        put(f"{url}/outside/{path.name}", path.read_bytes(), options)
    for commit in tmp_path.glob("_delta_log/*.json"):
        moved = commit.read_text().replace('"path":"', f'"path":"{url}/outside/')
        put(f"{url}/table/_delta_log/{commit.name}", moved, options)
    meeting = threading.Barrier(4, timeout=20)

    def wait_for_the_others(request):
        if request.command == "HEAD" and "/outside/" in request.path:
            meeting.wait()

    with proxy(options["endpoint_url"], before=wait_for_the_others) as seen:
        assert ci_test(f"{url}/table", "x", "y", storage_options=seen.options).rows == 2_400
    assert not meeting.broken
