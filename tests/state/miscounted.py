"""Logs that release 747076d counted wrongly. version-2-miscounted/ has the states that it made of
them, with the logs under /logs."""

import json
import os
import shutil
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa

QUESTION = {"x": "build", "y": "failed", "period": "ts=1d", "workers": 1}
OPTIONS = {"copies": {}, "doubled": {"period": "day=1d", "z": "page"}, "emptied": {"window": "3d"}}


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{','.join(map(str, row))}\n" for row in rows))
    os.utime(path, (10**9, 10**9))


def requests(day, count=300):
    draws = np.random.RandomState(day).randint([60, 2, 2, 200], size=(count, 4))
    rows = [(f"2025-04-{day:02} 10:{minute:02}", *rest) for minute, *rest in draws.tolist()]
    return [("ts", "build", "failed", "page"), *rows]


def steps(kind, logs):
    """Write the logs. An update follows each yield."""
    if kind == "copies":  # Healthy hosts were taken for copies of each other.
        for host in range(20):
            failures = [] if host % 5 else [host]
            rows = [(f"2025-04-01 10:{k:02}", host, host < 2, k in failures) for k in range(60)]
            write(logs / f"{host}.csv", [("ts", "host", "build", "failed"), *rows])
    elif kind == "doubled":  # The rows of old files were kept beside their new version.
        for version, end in (("old", None), ("new", -3)):
            for day in (1, 2, 3):
                write(logs / f"day=2025-04-0{day}/{version}.csv", requests(day)[:end])
            yield
        for path in list(logs.glob("*/old.csv")):
            path.unlink()
    else:  # One row with a later date emptied the window.
        for day, count in ((1, 300), (2, 300), (20, 1), (3, 300)):
            write(logs / f"{day}.csv", requests(day, count))
            yield
    yield


def restored(kind, folder):
    """Write the logs and the state, whose ledger is changed to name them where they are now."""
    list(steps(kind, folder / "logs"))
    source = Path(__file__).parent / "version-2-miscounted" / kind
    (commit,) = shutil.copytree(source, folder / "state").glob("_streamcit/*.json")
    body = json.loads(commit.read_text())
    for blob in body["ledger"]:
        path = commit.with_name(blob["name"])
        table = pa.ipc.open_file(path.read_bytes()).get_batch(0)
        moved = os.fsencode(folder / "logs") + b"/"
        names = [name.replace(b"/logs/", moved) for name in table["name"].to_pylist()]
        with pa.ipc.new_file(path, table.schema) as writer:
            writer.write_batch(table.set_column(0, "name", pa.array(names, pa.large_binary())))
        blob |= {"size": path.stat().st_size, "crc32": zlib.crc32(path.read_bytes())}
    del body["crc32"]
    commit.write_text(json.dumps(body | {"crc32": zlib.crc32(json.dumps(body).encode())}))
    return folder / "state", folder / "logs"
