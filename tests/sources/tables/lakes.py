"""Tables that change as real ones do, each with its own library's reader as the truth.

Neither library writes deletion vectors or position deletes, and deltalake renames no column. Those
commits are made here from the specifications, and the libraries' readers still judge them.
"""

import base64
import json
import uuid
import zlib
from pathlib import Path
from urllib.parse import unquote

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyroaring import BitMap64

from tests.support.logs import log

_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
_BASE85 = "".join(base64.b85encode(digit.to_bytes(4))[-1:].decode() for digit in range(85))


def z85(content):
    return base64.b85encode(content, pad=True).decode().translate(str.maketrans(_BASE85, _Z85))


def bitmap(positions):
    return (1681511377).to_bytes(4, "little") + BitMap64(positions).serialize()


def framed(positions):
    content = bitmap(positions)
    return len(content).to_bytes(4) + content + zlib.crc32(content).to_bytes(4)


class Lake:
    events = ("append", "overwrite", "delete", "mark_deleted", "optimize", "expire", "rename")

    def __init__(self, seed):
        self.rng, self.spare = np.random.default_rng(seed), "spare"

    def rows(self):
        table = log(200, 6, self.rng.integers(1 << 30), effect=0.2)
        parts = pa.array(self.rng.choice(["a b", "c%"], 200))
        return table.append_column("part", parts).append_column(self.spare, table["y"][::-1])

    def some(self, rows):
        return np.flatnonzero(self.rng.random(rows) < 0.3).tolist() or [0]

    def rename(self):
        old, self.spare = self.spare, self.spare + "r"
        self.rename_columns({old: self.spare})


class DeltaLake(Lake):
    def __init__(self, folder, seed=0, mapping=None):
        super().__init__(seed)
        # A rename needs column mapping, under which deltalake cannot optimize.
        mapping = mapping or ("name", "none")[seed % 2]
        self.events = [
            e for e in self.events if e != ("rename" if mapping == "none" else "optimize")
        ]
        self.root = Path(folder, "delta")
        features = {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": mapping}
        deltalake.write_deltalake(
            self.root, self.rows(), partition_by=["part"], configuration=features
        )

    @property
    def table(self):
        return deltalake.DeltaTable(self.root)

    def read(self):
        rows = pa.table(self.table.scan())
        return rows.cast(pa.schema(self.table.schema().to_arrow()))

    def append(self):
        deltalake.write_deltalake(self.root, self.rows(), mode="append")

    def overwrite(self):
        deltalake.write_deltalake(self.root, self.rows(), mode="overwrite")

    def delete(self):
        self.table.delete(f"z = {self.rng.integers(6)} AND y = 0")

    def optimize(self):
        self.table.optimize.compact()

    def expire(self):
        table = self.table
        table.create_checkpoint()
        checkpoint = table.version()
        table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
        for version in range(checkpoint):
            if (commit := self.root / f"_delta_log/{version:020}.json").exists():
                self._expired = [*self._actions(version + 1)]
                commit.unlink()

    def mark_deleted(self, kind=None):
        live = {row["path"] for row in pa.table(self.table.get_add_actions()).to_pylist()}
        added = {a["add"]["path"]: a["add"] for a in self._actions() if "add" in a}
        old = added[list(filter(live.__contains__, added))[-1]]
        positions = self.some(pq.read_metadata(self.root / unquote(old["path"])).num_rows)
        vector = {"storageType": kind or self.rng.choice(["u", "i"]), "cardinality": len(positions)}
        vector["sizeInBytes"] = len(bitmap(positions))
        if vector["storageType"] == "i":
            vector["pathOrInlineDv"] = z85(bitmap(positions))
        else:
            name = uuid.uuid4()
            (path := self.root / f"ab/deletion_vector_{name}.bin").parent.mkdir(exist_ok=True)
            path.write_bytes(b"\1" + framed([7]) + framed(positions))
            place = "ab" + z85(name.bytes) if vector["storageType"] == "u" else path.as_uri()
            vector |= {"pathOrInlineDv": place, "offset": 1 + len(framed([7]))}
        removal = {key: old[key] for key in ("path", "deletionVector") if old.get(key)}
        self.commit(
            {"remove": removal | {"dataChange": True}},
            {"add": old | {"deletionVector": vector, "dataChange": True}},
        )

    def rename_columns(self, new_names):
        metadata = [a["metaData"] for a in self._actions() if "metaData" in a][-1]
        schema = json.loads(metadata["schemaString"])
        for field in schema["fields"]:
            field["name"] = new_names.get(field["name"], field["name"])
        self.commit({"metaData": metadata | {"schemaString": json.dumps(schema)}})

    def commit(self, *actions):
        path = self.root / f"_delta_log/{self.table.version() + 1:020}.json"
        path.write_text("\n".join(map(json.dumps, actions)))

    _expired = ()

    def _actions(self, before=10**20):
        yield from self._expired
        for commit in sorted(self.root.glob("_delta_log/*.json")):
            if int(commit.stem) < before:
                yield from map(json.loads, commit.read_text().splitlines())


class IcebergLake(Lake):
    def __init__(self, folder, seed=0, warehouse=None, **properties):
        super().__init__(seed)
        self.catalog = SqlCatalog(
            "lake",
            uri=f"sqlite:///{folder}/catalog.db",
            warehouse=warehouse or f"file://{folder}",
            **properties,
        )
        self.catalog.create_namespace("logs")
        self.table = self.catalog.create_table("logs.events", self.rows().schema)
        self.root = self.table.location().removeprefix("file://")
        self.append()

    def read(self):
        return self.table.scan().to_arrow()

    def append(self):
        self.table.append(self.rows())

    def overwrite(self):
        self.table.overwrite(self.rows())

    def delete(self):
        self.table.delete(f"z = {self.rng.integers(6)} AND y = 0")

    def optimize(self):
        self.table.overwrite(self.read().sort_by("z"))

    def expire(self):
        old = [each.snapshot_id for each in self.table.snapshots()[:-1]]
        self.table.maintenance.expire_snapshots().by_ids(old).commit()
        tasks = self.table.scan().plan_files()
        live = {Path(f.file_path).name for task in tasks for f in (task.file, *task.delete_files)}
        for path in Path(self.root, "data").rglob("*.parquet"):
            if path.name not in live:
                path.unlink()

    def mark_deleted(self, kind=None):
        data = next(iter(self.table.scan().plan_files())).file
        positions = self.some(data.record_count)
        path = Path(self.root, "data", uuid.uuid4().hex)
        if (kind := kind or self.rng.choice(["PARQUET", "PUFFIN"])) == "PARQUET":
            paths = ["another file"] + [data.file_path] * len(positions)
            pq.write_table(pa.table({"file_path": paths, "pos": [1, *positions]}), path)
        else:
            blob = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "offset": 4}
            blob |= {"sequence-number": -1, "length": len(framed(positions))}
            blob["properties"] = {"referenced-data-file": data.file_path}
            footer = json.dumps({"blobs": [blob]}).encode()
            ending = len(footer).to_bytes(4, "little") + bytes(4) + b"PFA1"
            path.write_bytes(b"PFA1" + framed(positions) + b"PFA1" + footer + ending)
        self.add_entry(path, DataFileContent.POSITION_DELETES, kind, data.partition)

    def add_entry(self, path, content, kind, partition=()):
        entry = DataFile.from_args(
            content=content,
            file_path=f"file://{path}",
            file_format=FileFormat[kind],
            partition=partition,
            record_count=1,
            file_size_in_bytes=1,
        )
        entry.spec_id = self.table.spec().spec_id
        with self.table.transaction() as change, change.update_snapshot().fast_append() as append:
            append.append_data_file(entry)

    def rename_columns(self, new_names):
        for old, new in new_names.items():
            with self.table.update_schema() as schema:
                schema.rename_column(old, new)
