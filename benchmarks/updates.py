"""The cost of an update beside that of a full test, inside a warm process."""

import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamcit
from benchmarks.common import DATA, print_table, seconds_of
from benchmarks.workloads import Workload, uniform

HISTORY = Workload("history", uniform(1_000_000, step=1_000_003), rows=10**8, files=50)


def main() -> bool:
    source, rng = HISTORY.write(DATA), np.random.default_rng(10**6)
    with tempfile.TemporaryDirectory(dir=DATA) as name:
        folder = Path(name)
        (folder / "new").mkdir()
        sources = [source, folder / "new"]

        def timed_update(state: str, rows: int) -> float:
            file = folder / f"new/{rng.integers(10**15)}.parquet"
            pq.write_table(pa.table(HISTORY.draw(rng, rows)), file)
            return seconds_of(lambda: streamcit.Monitor(folder / state).update(sources))

        load = seconds_of(lambda: streamcit.Monitor(folder / "base", "x", "y", "z").update(sources))
        rounds = []
        for _ in range(5):
            times = [seconds_of(lambda: streamcit.ci_test(source, "x", "y", "z"))]
            for rows in (1_000_000, 1_000):
                shutil.copytree(folder / "base", folder / "copy")
                times.append(timed_update("copy", rows))
                for used in ("copy", "new"):
                    shutil.rmtree(folder / used)
                (folder / "new").mkdir()
            rounds.append(times)
        full, percent, thousand = map(statistics.median, zip(*rounds, strict=True))
        series = [timed_update("base", 1_000) for _ in range(1_008)]
        files = len(list((folder / "base").rglob("*.*")))
    early, late = statistics.mean(series[1:18]), statistics.mean(series[991:])
    rows = [
        ("adding 1%", percent, "a full test", full, 1 / 5),
        ("adding 1,000 rows", thousand, "a full test", full, 1 / 20),
        ("updates 992 to 1,008, mean", late, "updates 2 to 18", early, 2),
    ]
    print_table(
        ["what", "time", "against", "time", "ratio", "at most"],
        (
            [what, f"{a * 1e3:,.0f} ms", other, f"{b * 1e3:,.0f} ms", f"{a / b:.3f}", target]
            for what, a, other, b, target in rows
        ),
    )
    print(
        f"The first load took {load:.1f} s. All 1,008 updates averaged "
        f"{statistics.mean(series) * 1e3:.0f} ms, and left {files} files.\n"
    )
    return all(a / b <= target for _, a, _, b, target in rows)
