"""Small logs, and the comparison of results."""

import io
import subprocess
import sys

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

STREAMCIT = [sys.executable, "-m", "streamcit"]
QUESTION = ["-x", "x", "-y", "y", "-z", "z"]
_STATE_FIELDS = (
    "alarm",
    "files_new",
    "files_pending",
    "looks",
    "updated_at",
    "blocked",
    "events",
    "periods",
    "window",
    "alarm_is_new",
    "alarm_record",
    "rows_watched",
    "newest_row",
    "blind",
    "rows_left_out",
    "pending_files",
)


def log(rows=600, strata=20, seed=0, effect=0.0, levels=(3, 2)):
    rng = np.random.default_rng(seed)
    z = rng.integers(strata, size=rows)
    x = (rng.integers(levels[0], size=rows) * (rng.random(rows) < 0.8) + z) % levels[0]
    y = np.where(rng.random(rows) < effect, x, rng.integers(levels[1], size=rows)) % levels[1]
    return pa.table({"x": x, "y": y, "z": z})


def put(url, data, options=None, **parquet):
    """Write bytes, text or a table as Parquet, to a path or URL."""
    if isinstance(data, pa.Table):
        buffer = io.BytesIO()
        pq.write_table(data, buffer, **parquet)
        data = buffer.getvalue()
    filesystem, path = fsspec.core.url_to_fs(str(url), use_listings_cache=False, **(options or {}))
    if "://" not in str(url):
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
    filesystem.pipe_file(path, data.encode() if isinstance(data, str) else data)
    return url


def run_command(*arguments, **settings):
    return subprocess.run(
        [*STREAMCIT, *map(str, arguments)], capture_output=True, timeout=240, **settings
    )


def assert_same(found, expected, but=()):
    """Equal to rounding, in every field but the warnings and those of a state."""
    found, expected = (r if isinstance(r, dict) else r.to_dict() for r in (found, expected))
    skipped = {"warnings", "notices", *_STATE_FIELDS, *but}
    assert {k: v for k, v in found.items() if k not in skipped} == {
        k: _approximately(v) for k, v in expected.items() if k not in skipped
    }


def _approximately(value):
    if isinstance(value, dict):
        return {key: _approximately(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_approximately(item) for item in value]
    return pytest.approx(value, rel=1e-6, abs=1e-7) if isinstance(value, float) else value
