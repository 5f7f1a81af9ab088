"""A whole process with an empty kernel cache, beside a later one with a full cache."""

import contextlib
import os
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.common import STREAMCIT, measure, print_table
from benchmarks.workers import workers
from benchmarks.workloads import hexadecimal, zipf

_SMALL, _LARGE = 50_000, 10_000_000
_MOST_RATIO = 4
_FLAGS = "variant", "clicked"


def _log(rows: int) -> pa.Table:
    draw = np.random.default_rng(0)
    countries = pa.array([f"country {k}" for k in range(40)])
    return pa.table(
        {
            "variant": pa.array(["control", "treated"]).take(draw.integers(2, size=rows)),
            "clicked": draw.random(rows) < 0.1,
            "country": countries.take(draw.zipf(1.5, rows) % 40),
            "hour": draw.integers(24, size=rows),
            "user": draw.integers(rows // 5, size=rows),
            "session": hexadecimal(draw.integers(rows // 3, size=rows)),
            "plan": draw.integers(5, size=rows),
            "stars": draw.integers(4, size=rows),
            "shop": draw.integers(2_000, size=rows),
            "ad": zipf(draw, 300, rows),
        }
    )


@contextlib.contextmanager
def _empty_cache() -> Iterator[None]:
    # "needed" is the default less its background process, which would disturb the next timing.
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache, STREAMCIT_COMPILE="needed"),
    ):
        yield


def _seconds(command: list[Any], on_worker: bool) -> float:
    """A worker is new for each run, and its own start is not timed."""
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(workers(1)).scheduler_address if on_worker else None
        return measure([*command, *(["--scheduler", address] if address else [])]).seconds


def main() -> bool:
    lines, is_fine = [], True
    with tempfile.TemporaryDirectory() as folder:
        csv, parquet, large = (Path(folder, name) for name in ("a.csv", "a.parquet", "b.parquet"))
        pa.csv.write_csv(_log(_SMALL), csv)
        pq.write_table(_log(_SMALL), parquet)
        pq.write_table(_log(_LARGE).select([*_FLAGS, "country", "hour"]), large)
        for path, (x, y), z, on_worker in (
            (csv, _FLAGS, "country,hour", False),
            (csv, _FLAGS, "session", False),
            (parquet, _FLAGS, "country,hour", False),
            (parquet, _FLAGS, "user", False),
            (parquet, ("plan", "stars"), "country,hour", False),
            (parquet, ("plan", "stars"), "shop", False),
            (parquet, ("ad", "clicked"), "country", False),
            (parquet, ("ad", "plan"), "shop", False),
            (large, _FLAGS, "country,hour", False),
            (parquet, _FLAGS, "country,hour", True),
        ):
            command = [*STREAMCIT, "test", path, "-x", x, "-y", y, "-z", z]
            measure(command)  # It fills the usual cache.
            repeats = 1 if on_worker else 3
            later = statistics.median(_seconds(command, on_worker) for _ in range(repeats))
            with _empty_cache():
                first = _seconds(command, on_worker)
            rows = _LARGE if path == large else _SMALL
            place = "a new worker" if on_worker else "local"
            times = f"{first:.1f} s", f"{later:.1f} s", f"{first / later:.1f}"
            lines.append([path.suffix[1:], f"{rows:,}", f"{x} × {y}", z, place, *times])
            is_fine &= path == large or on_worker or first <= _MOST_RATIO * later
    print_table(["file", "rows", "X × Y", "Z", "where", "first", "later", "ratio"], lines)
    return is_fine
