"""Fill the kernel cache, by running a small test along each of the main code paths."""

import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from streamcit.api import ci_test
from streamcit.common.logs import suppress
from streamcit.errors import StorageError
from streamcit.jit import first_use, store
from streamcit.monitor import Monitor
from streamcit.stats.independence.methods import METHODS


def compile_kernels(shared: bool = False) -> Path:
    """Compile what is not cached yet, and return the cache's folder. Call it in a fresh process.

    With `shared`, the code goes inside the install, where every user finds it.
    """
    folder = store.INSTALL_FOLDER if shared else store.writable_folder()
    if folder is None:
        raise StorageError("No folder can keep the kernels. Name one in NUMBA_CACHE_DIR.")
    store.write_to(folder)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    store.save("probe", b"")
    with tempfile.TemporaryDirectory(prefix="streamcit-") as scratch, first_use.in_mode("always"):
        for exercise in exercises(Path(scratch)):
            if store.failures:
                break
            exercise()
    if store.failures:
        raise StorageError(f"Cannot write the kernels to {folder}: {store.failures[0].strerror}.")
    return folder


def exercises(folder: Path, rows: int = 1_500) -> Iterator[Callable[[], Any]]:
    """Yield small runs that together call the common kernels. Their files go in `folder`."""
    table = _log(rows)
    parquet, csv, lines = (folder / f"log.{suffix}" for suffix in ("parquet", "csv", "jsonl"))
    pq.write_table(table, parquet)
    pa.csv.write_csv(table, csv)
    lines.write_text("\n".join(json.dumps(row, default=str) for row in table.to_pylist()))
    for source in (parquet, csv, lines):
        yield partial(ci_test, source, "variant", "clicked", ["country", "hour"])
        yield partial(ci_test, source, "clicked", "rare", ["session"], nulls="level")
    ask = partial(ci_test, parquet)
    for z in ([], ["hour"], ["user"], ["user", "wide", "session"], ["at", "country"]):
        yield partial(ask, "variant", "rare", z)
    yield partial(ask, "country", "hour", ["clicked"], count="times")
    yield partial(ask, "session", "user", ["hour"], calibration="moments")
    yield partial(ask, "variant", "clicked", ["at"], bins={"at": "1d"}, by="country")
    for unit in ("user", "session"):
        yield partial(ask, "variant", "clicked", ["country"], unit=unit)
    for own in ({}, {"unit": "user"}):
        yield partial(ask, "variant", "times", ["hour"], numeric=["times", "hour"], **own)
    for method in METHODS:
        yield partial(ask, "clicked", "rare", ["hour"], method=method)
    few = table.slice(0, 60)
    yield partial(ci_test, few, "variant", "rare", ["clicked"], calibration="permutation")
    yield partial(ci_test, few, "variant", "rare", method="cmh", calibration="permutation")
    monitor = Monitor(folder / "state", "variant", "clicked", ["country", "user"])
    yield partial(monitor.update, parquet)
    yield partial(monitor.update, few)


def _log(rows: int) -> pa.Table:
    draw = np.random.default_rng(0)
    user, clicked = draw.integers(rows // 4, size=rows), draw.random(rows) < 0.3
    return pa.table(
        {
            "variant": draw.choice(["a", "b", "c"], rows),
            "clicked": clicked,
            "rare": pa.array(
                draw.choice(4, rows, p=[0.9, 0.07, 0.02, 0.01]) + (clicked & (user % 16 == 0)),
                mask=draw.random(rows) < 0.01,
            ),
            "country": draw.choice(["de", "fr", 'Côte d"Ivoire', "us, east"], rows),
            "hour": draw.integers(24, size=rows),
            "user": user * 1_000_003,
            "wide": draw.integers(-(2**62), 2**62, rows // 4)[user],
            "session": [f"{number * 2654435761:032x}" for number in user.tolist()],
            "at": (1_760_000_000_000 + user * 600_001).astype("datetime64[ms]"),
            "times": draw.integers(1, 1_000, rows),
        }
    )
