"""Peak memory under a limit: a billion rows, long keys, and many levels.

`python -m benchmarks.memory NAME...` runs only some of the workloads.
"""

import json
import sys
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from benchmarks.common import DATA, measure, print_table
from benchmarks.speed import streamcit_command
from benchmarks.workers import peaks, workers
from benchmarks.workloads import SPEED, Columns, Draw, Workload, labels, uniform

TENTH = Workload("tenth", uniform(12_000_000, step=1_000_003), rows=10**8, files=25)
BILLION = Workload("billion", uniform(120_000_000, step=1_000_003), rows=10**9, files=250)
_COMPARED = ("statistic", "pvalue", "strata", "effect_size")


def _skewed(rng: np.random.Generator, rows: int) -> Columns:
    """Half of the rows, and 640,000 cells, lie in one stratum."""
    z = np.where(rng.random(rows) < 0.5, 0, rng.integers(5_000_000, size=rows))
    x, y = rng.integers(np.where(z == 0, 800, 2), size=(2, rows))
    return {"z": pa.array(z), "x": pa.array(x), "y": pa.array(y)}


def _long_keys(length: int, rows: int) -> Workload:
    """Five labels of this length, beside ids that have about four rows each."""
    names = pa.array([letter * length for letter in "abcde"])

    def draw(rng: np.random.Generator, count: int) -> Columns:
        columns = uniform(rows // 4)(rng, count)
        codes = pa.array(rng.integers(len(names), size=count, dtype=np.int32))
        return {"label": pa.DictionaryArray.from_arrays(codes, names), **columns}

    name = f"labels-of-{length}-in-{rows // 1000}k"
    return Workload(name, draw, rows, max(rows // 3_000_000, 1), z=("label", "z"))


def _many_levels(levels: int) -> Draw:
    def draw(rng: np.random.Generator, rows: int) -> Columns:
        return uniform(10)(rng, rows) | {"x": labels("item-", rng.integers(levels, size=rows))}

    return draw


LONG_KEYS = [
    _long_keys(length, rows * factor)
    for length, rows in ((5_000, 300_000), (150, 3_000_000))
    for factor in (1, 10)
]
MANY_LEVELS = [
    Workload(f"levels-in-{3 * files}m", _many_levels(800_000), 3_000_000 * files, files)
    for files in (1, 10)
]
_MEGABYTES = [
    (TENTH, 2_000),
    (BILLION, 2_000),
    (SPEED["sparse"], 1_000),
    (SPEED["strings"], 1_000),
    (Workload("skewed", _skewed), 1_000),
    *((workload, 700) for workload in (*LONG_KEYS, *MANY_LEVELS)),
]


def _is_same(first: dict, second: dict) -> bool:
    return all(np.isclose(first[k], second[k], rtol=1e-8) for k in _COMPARED)


def _on_small_workers(command: list[str], expected: dict) -> tuple[str, bool]:
    """The larger peak of two workers of 1 GB. One that dask killed comes back under another id."""
    with workers(2, "1GB") as cluster:
        before = peaks(cluster)
        result = json.loads(measure([*command, "--scheduler", cluster.scheduler_address]).output)
        after = peaks(cluster)
    is_fine = before.keys() == after.keys() and _is_same(result, expected)
    return f"{max(after.values()) / 1e9:.2f} GB" + ("" if is_fine else ", FAILED"), is_fine


def main(names: Sequence[str] = ()) -> bool:
    rows, per_row, is_fine = [], {}, True
    for workload, megabytes in _MEGABYTES:
        if names and workload.name not in names:
            continue
        command = streamcit_command(workload.write(DATA), workload.z)
        free = None if workload is BILLION else json.loads(measure(command).output)
        run = measure([*command, "--memory-limit", f"{megabytes}MB"])
        result = json.loads(run.output)
        same = free and _is_same(result, free)
        per_row[workload.name] = run.seconds / workload.rows
        is_fine &= run.peak_bytes < megabytes * 1e6 and same is not False
        sizes = f"{result['rows']:,}", f"{result['strata']:,}"
        memory = f"{megabytes / 1e3:g} GB", f"{run.peak_bytes / 1e9:.2f} GB"
        times = f"{run.seconds:.1f} s", f"{per_row[workload.name] * 1e9:.0f} ns"
        answer = {None: "not run", True: "same", False: "DIFFERENT"}[same]
        on_workers = "not run"
        if workload in (*LONG_KEYS, *MANY_LEVELS):
            on_workers, survived = _on_small_workers(command, result)
            is_fine &= survived
        rows.append([workload.name, *sizes, *memory, *times, answer, on_workers])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["workload", "rows", "strata", "limit", "peak RSS", "time", "per row"]
    print_table([*header, "answer without a limit", "peak of 1 GB workers"], rows)
    if {TENTH.name, BILLION.name} <= per_row.keys():
        growth = per_row[BILLION.name] / per_row[TENTH.name]
        print(f"Time per row at a billion rows, against a tenth: {growth:.2f}\n")
        is_fine &= growth <= 1.5
    return is_fine


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
