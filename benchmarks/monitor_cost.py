"""What updates cost, in a warm process. With STREAMCIT_BASELINE, beside another revision.

Each revision runs this file as a script, on states that it has made itself.
"""

import contextlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

# The files, the rows in each, the strata, and the state's options.
SHAPES = {
    "1e6 strata": (100, 400_000, 1_000_000, {}),
    "100 strata": (100, 400_000, 100, {}),
    "100 strata, 10 days": (100, 400_000, 100, {"period": "ts=1d"}),
    "3,000 small files, a window": (3_000, 1_000, 100, {"period": "ts=1d", "window": "7d"}),
}
STAGES = {"first load": 5, "no new files": 41, "1% more": 21}  # and their rounds
_START_MS, _TEN_DAYS_MS = 1_767_225_600_000, 864_000_000


def _table(number: int, files: int, rows: int, strata: int) -> pa.Table:
    rng, length = np.random.default_rng(number), _TEN_DAYS_MS // files
    times = _START_MS + min(number, files - 1) * length + np.sort(rng.integers(length, size=rows))
    return pa.table(
        {
            "x": rng.integers(2, size=rows),
            "y": rng.random(rows) < 0.1,
            "z": rng.integers(strata, size=rows),
            "ts": times.astype("M8[ms]"),
            "latency": rng.lognormal(size=rows),
            "path": pa.array([f"/page/{k}" for k in range(500)]).take(rng.integers(500, size=rows)),
        }
    )


def _serve(folder: Path, options: dict) -> None:
    """Time each stage that is named on standard input."""
    import streamcit

    own = Path(tempfile.mkdtemp(dir=folder))

    def update(state: str, *sources: str) -> float:
        start = time.perf_counter()
        monitor = streamcit.Monitor(own / state, "x", "y", "z", **options)
        monitor.update([folder / source for source in sources])
        return time.perf_counter() - start

    for sources in (["more"], ["more", "warm"]):  # These load the kernels.
        update("warming", *sources)
    for stage in map(str.strip, sys.stdin):
        if stage == "first load":
            shutil.rmtree(own / "state", ignore_errors=True)
        if stage == "1% more":
            shutil.rmtree(own / "copy", ignore_errors=True)
            shutil.copytree(own / "state", own / "copy")
            os.sync()
            print(update("copy", "logs", "more"), flush=True)
        else:
            print(update("state", "logs"), flush=True)


def _in_turns(trees: Iterable[Path], folder: str, options: dict) -> Iterator[np.ndarray]:
    """For each stage, the seconds by round and revision. Taking turns evens out noise."""
    command = [sys.executable, "-P", __file__, folder, json.dumps(options)]
    with contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        servers = [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(tree)}, **pipes)
            )
            for tree in trees
        ]
        for stage, rounds in STAGES.items():
            seconds = np.empty((rounds, len(servers)))
            for place in np.ndindex(seconds.shape):
                print(stage, file=servers[place[1]].stdin)
                seconds[place] = float(servers[place[1]].stdout.readline())
            yield seconds


def _proof(folder: Path) -> list[tuple[str, float]]:
    """Ten files of 400,000 rows and six columns are compacted into one, beside themselves."""
    import streamcit

    def update(state: str, **options: str) -> float:
        start = time.perf_counter()
        streamcit.Monitor(folder / state, "x", "y", "z", **options).update(folder / "proof")
        return time.perf_counter() - start

    (folder / "proof").mkdir()
    tables = [_table(number, 100, 400_000, 100) for number in range(10)]
    rounds = []
    for k in range(3):
        for number, table in enumerate(tables):
            pq.write_table(table, folder / f"proof/{number}.parquet")
        load = update(f"proof-{k}")
        pq.write_table(pa.concat_tables(tables), compacted := folder / "proof/all.parquet")
        beside = update(f"proof-{k}")
        compacted.rename(aside := folder / "aside")
        update(f"moved-{k}")
        shutil.rmtree(folder / "proof")
        (folder / "proof").mkdir()
        aside.rename(compacted)
        rounds.append((load, beside, update(f"moved-{k}")))
        compacted.unlink()
    names = "counting the ten files", "their compaction beside them", "the same after they are gone"
    return list(zip(names, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def main() -> bool:
    from benchmarks.common import DATA, print_table, revisions

    DATA.mkdir(exist_ok=True)
    table, ratios = [], []
    with revisions() as trees:
        for name, (files, *shape, options) in SHAPES.items():
            with tempfile.TemporaryDirectory(dir=DATA) as folder:
                extra = max(files // 100, 1)
                parts = ["logs"] * files + ["more"] * extra + ["warm"]
                for number, part in enumerate(parts):
                    Path(folder, part).mkdir(exist_ok=True)
                    path = f"{folder}/{part}/{number:05}.parquet"
                    pq.write_table(_table(number, files, *shape), path)
                stages = list(_in_turns(trees.values(), folder, options))
            for stage, seconds in zip(STAGES, stages, strict=True):
                ratios.append(np.median(seconds[:, 0] / seconds[:, -1]))
                shown = [f"{1e3 * each:,.0f} ms" for each in np.median(seconds, axis=0)]
                table.append([name, stage, *shown, *[f"{ratios[-1]:.2f}"] * (len(trees) > 1)])
        print_table(["logs", "update", *trees, *["ratio"] * (len(trees) > 1)], table)
    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        print_table(["update", "time"], ([a, f"{b:.2f} s"] for a, b in _proof(Path(folder))))
    return max(ratios) <= 1.1


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), json.loads(sys.argv[2]))
