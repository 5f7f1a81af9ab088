"""Parquet logs with a known truth."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamcit.common.checks import number, one_of, whole
from streamcit.counts.encoding.values import as_arrow
from streamcit.errors import UsageError
from streamcit.simulation.scenarios import SCENARIOS, World, world
from streamcit.sources.fs.base import FileSystem
from streamcit.sources.fs.failures import storage_error
from streamcit.sources.fs.storage import Storage
from streamcit.sources.fs.urls import normalise

_ROW_GROUP = 1 << 20
_FILE_ROWS = 4 * _ROW_GROUP
_MOST_CELLS = 40_000_000


def simulate(
    out: str | os.PathLike[str],
    scenario: str,
    rows: int,
    *,
    strata: int | None = None,
    effect: float | None = None,
    files: int | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Write Parquet logs with a known truth. Memory does not grow with `rows`.

    Parameters
    ----------
    out : str or path
        A new folder, or one file if it ends in .parquet; local or remote.
    scenario : str
        One of those in docs/planning.md.
    rows : int
        Each has the columns x, y and z.
    strata, effect : optional
        These replace the scenario's own. An effect of 0 gives a null.
    files : int, optional
        The number of files in a folder. By default it grows with the rows.
    seed : int, default 0
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    dict
        What was written, and the truth: `dependent`, `distance` and `cmi`.

    Raises
    ------
    UsageError
        If an argument is out of range, or `out` is not empty.
    StreamcitError
        If the files cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     simulate(f"{folder}/logs", "confounded", 1_000)["dependent"]
    False
    """
    one_of("scenario", scenario, SCENARIOS)
    rows, seed = whole("rows", rows, 1, 10**13), whole("seed", seed, 0, 2**64 - 1)
    if strata is not None:
        strata = whole("strata", strata, 1, _MOST_CELLS // SCENARIOS[scenario].cells)
    if effect is not None:
        effect = number("effect", effect, lambda value: 0 <= value <= 1, "from 0 to 1")
    url = normalise(out)
    filesystem = Storage(dict(storage_options or {})).of(url)
    count = -(-rows // _FILE_ROWS) if files is None else whole("files", files, 1, rows)
    urls = (
        [url] if url.endswith(".parquet") else [f"{url}/part-{k:05}.parquet" for k in range(count)]
    )
    filesystem.check_reachable(url)
    if filesystem.stat(url) or filesystem.names_in(url):
        raise UsageError(
            f"{url} exists and is not empty. Choose a new folder: nothing is overwritten."
        )
    rng = np.random.default_rng(seed)
    source = world(scenario, rng, rows, strata, effect)
    for k, file_url in enumerate(urls):
        _write(file_url, filesystem, source, rng, (rows + k) // len(urls))
    truth = source.truth
    return {
        "path": url,
        "scenario": scenario,
        "rows": rows,
        "files": len(urls),
        "strata": strata or SCENARIOS[scenario].strata,
        "seed": seed,
        "dependent": truth.distance > 0,
        **truth._asdict(),
    }


def _write(
    url: str, filesystem: FileSystem, source: World, rng: np.random.Generator, rows: int
) -> None:
    schema = pa.schema([(name, pa.int64()) for name in "xyz"])
    try:
        with filesystem.open_for_writing(url) as file, pq.ParquetWriter(file, schema) as writer:
            for start in range(0, rows, _ROW_GROUP):
                columns = source.draw(rng, min(_ROW_GROUP, rows - start))
                writer.write_batch(
                    pa.record_batch([as_arrow(columns[n]) for n in "xyz"], schema=schema)
                )
    except Exception as error:
        raise storage_error(url, error) from error
