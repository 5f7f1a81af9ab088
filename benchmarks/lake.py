"""A windowed state over a year of a living lake, and what fingerprints add to a first load."""

import shutil
import statistics
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamcit
from benchmarks.common import DATA, print_table, seconds_of
from benchmarks.updates import HISTORY
from benchmarks.workloads import Workload, uniform
from streamcit.state.ledger import fingerprints

_DAYS, _KEPT_DAYS, _ROWS_AN_HOUR = 365, 14, 1_000
_DRAW = uniform(200)
_FIRST_LOADS = (HISTORY, Workload("few strata", uniform(100), rows=4 * 10**7, files=20))
_ROUNDS = 3


def _hour(rng: np.random.Generator, hour: int) -> pa.Table:
    milliseconds = (
        1_700_006_400_000 + 3_600_000 * hour + rng.integers(3_600_000, size=_ROWS_AN_HOUR)
    )
    return pa.table({**_DRAW(rng, _ROWS_AN_HOUR), "ts": milliseconds.astype("M8[ms]")})


def _year(folder: Path) -> tuple[list[float], list[int]]:
    """The seconds of each day's update, and the state's bytes after it. An update finds today's 24
    files and yesterday's compaction, every other time with its inputs still beside it."""
    logs, rng, seconds, sizes = folder / "logs", np.random.default_rng(0), [], []
    monitor = streamcit.Monitor(folder / "state", "x", "y", "z", period="ts=1d", window="7d")
    for day in range(_DAYS):
        (today := logs / f"{day:03}").mkdir(parents=True)
        tables = [_hour(rng, 24 * day + hour) for hour in range(24)]
        for hour, table in enumerate(tables):
            pq.write_table(table, today / f"{hour:02}.parquet")
        for past in (day - 2, day - 1) if day % 2 else ():
            for file in (logs / f"{past:03}").glob("??.parquet"):
                file.unlink()
        shutil.rmtree(logs / f"{day - _KEPT_DAYS:03}", ignore_errors=True)
        seconds.append(seconds_of(partial(monitor.update, logs)))
        assert monitor.result().rows == min(day + 1, 7) * 24 * _ROWS_AN_HOUR
        sizes.append(sum(file.stat().st_size for file in folder.glob("state/*/*")))
        pq.write_table(pa.concat_tables(tables).sort_by("z"), today / "day.parquet")
    return seconds, sizes


def _first_load(workload: Workload, folder: Path) -> tuple[float, float]:
    """Median seconds with fingerprints, and with their hashing taken out."""
    source, rng = workload.write(DATA), np.random.default_rng(0)

    def unhashed(_columns: object, size: int, *_rest: object) -> dict[int, object]:
        sample = rng.bytes(8 * fingerprints.BUCKETS)
        return {0: fingerprints.Fingerprint(size, int(rng.integers(2**63)), 0, 0, sample)}

    def load() -> float:
        shutil.rmtree(folder / "load", ignore_errors=True)
        return seconds_of(lambda: streamcit.Monitor(folder / "load", "x", "y", "z").update(source))

    rounds = []
    for _ in range(_ROUNDS):
        with mock.patch.object(fingerprints, "of_groups", unhashed):
            without = load()
        rounds.append((load(), without))
    hashed, plain = map(statistics.median, zip(*rounds, strict=True))
    return hashed, plain


def main() -> bool:
    DATA.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=DATA) as name:
        seconds, sizes = _year(Path(name))
        loads = [_first_load(workload, Path(name)) for workload in _FIRST_LOADS]
    early, late = slice(_DAYS // 12, _DAYS // 6), slice(-_DAYS // 12, None)
    rows = [
        (what, statistics.mean(values[late]) * scale, statistics.mean(values[early]) * scale, 1.2)
        for what, values, scale in (
            ("an update, ms: last month, second month", seconds, 1e3),
            ("the state, kB: last month, second month", sizes, 1e-3),
        )
    ]
    rows += [
        (f"first load of {workload.name}, ms: with fingerprints, without", 1e3 * a, 1e3 * b, 1.15)
        for workload, (a, b) in zip(_FIRST_LOADS, loads, strict=True)
    ]
    print_table(
        ["what", "first", "second", "ratio", "at most"],
        ([what, f"{a:,.0f}", f"{b:,.0f}", f"{a / b:.2f}", most] for what, a, b, most in rows),
    )
    return all(a / b <= most for _, a, b, most in rows)
