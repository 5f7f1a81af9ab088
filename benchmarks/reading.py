"""Reading alone, on one thread: from files to canonical columns.

With STREAMCIT_BASELINE set to a git revision, that revision reads the same files, and it is a
miss to be more than 5% slower.
"""

import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.common import print_table, revisions

ROWS = int(os.environ.get("STREAMCIT_READING_ROWS", 2_000_000))
SMALL_FILES = 500
_ROUNDS = 3

_READER = """
import sys, time
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading

try:
    from streamcit.sources.columns.variables import Variable
    from streamcit.sources.discovery.listing import discover

    labels = lambda name, batch, _, notes: Variable(name, (name,)).labels(batch, notes)
except ImportError:  # The baseline has another layout.
    from streamcit.sources.discovery import discover
    from streamcit.sources.rows import labels

def seconds(source):
    start, reading, notes = time.process_time(), Reading((("arm", "won", "city"),)), Notes()
    for piece in discover([source], reading.storage).files.values():
        for batch in (batch for chunk in piece.chunks(reading) for batch in chunk(notes)):
            for name in reading.columns:
                labels(name, batch, reading, notes)
    return time.process_time() - start

for source in sys.argv[1:]:
    print(min(seconds(source) for _ in range(2)))
"""


def write_inputs(folder: Path) -> dict[str, Path]:
    rng = np.random.default_rng(0)
    table = pa.table(
        {
            "id": rng.integers(10**9, size=ROWS),
            "arm": pa.array(["control", "treatment"]).take(rng.integers(2, size=ROWS)),
            "won": rng.integers(2, size=ROWS),
            "city": pa.array([f"city {k}" for k in range(999)]).take(rng.integers(999, size=ROWS)),
            "amount": rng.integers(10**5, size=ROWS) / 100,
        }
    )
    names = (
        "Parquet",
        "CSV",
        "CSV, quoted",
        "CSV, gzip",
        "JSON Lines",
        "small Parquet",
        "small CSV",
    )
    paths = {name: folder / name for name in names}
    for path in paths.values():
        path.mkdir()
    bare = pa.csv.WriteOptions(quoting_style="none")
    pq.write_table(table, paths["Parquet"] / "0.parquet")
    pa.csv.write_csv(table, paths["CSV"] / "0.csv", bare)
    pa.csv.write_csv(table, paths["CSV, quoted"] / "0.csv")
    (paths["CSV, gzip"] / "0.gz").write_bytes(
        gzip.compress((paths["CSV"] / "0.csv").read_bytes(), 1)
    )
    table[: ROWS // 4].to_pandas().to_json(paths["JSON Lines"] / "0", orient="records", lines=True)
    for k in range(SMALL_FILES):
        part = table.slice(k * ROWS // SMALL_FILES, 1_000)
        pq.write_table(part, paths["small Parquet"] / f"{k}.parquet")
        pa.csv.write_csv(part, paths["small CSV"] / f"{k}.csv", bare)
    return paths


def cpu_seconds(tree: Path, paths: dict[str, Path]) -> list[float]:
    command = [sys.executable, "-c", _READER, *paths.values()]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    output = subprocess.run(command, cwd=tree, env=environment, stdout=subprocess.PIPE, check=True)
    return list(map(float, output.stdout.split()))


def main() -> bool:
    with tempfile.TemporaryDirectory() as folder, revisions() as trees:
        paths = write_inputs(Path(folder))
        # The revisions take turns, so that drift hits both alike.
        rounds = [[cpu_seconds(tree, paths) for tree in trees.values()] for _ in range(_ROUNDS)]
        columns = dict(zip(trees, np.min(rounds, axis=0), strict=True))
    lines = list(zip(paths, *columns.values(), strict=True))
    print_table(
        ["CPU seconds", *columns], ([name, *(f"{s:.3f}" for s in own)] for name, *own in lines)
    )
    return all(own[0] <= 1.05 * own[-1] for _, *own in lines)
