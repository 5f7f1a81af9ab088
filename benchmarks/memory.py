"""A billion rows in fixed memory."""

import json

import numpy as np
import pyarrow as pa

from benchmarks.common import DATA, measure, print_table
from benchmarks.speed import streamcit_command
from benchmarks.workloads import SPEED, Workload, uniform

TENTH = Workload("tenth", uniform(12_000_000, step=1_000_003), rows=10**8, files=25)
BILLION = Workload("billion", uniform(120_000_000, step=1_000_003), rows=10**9, files=250)


def _skewed(rng: np.random.Generator, rows: int) -> dict[str, pa.Array]:
    """Half of the rows, and 640,000 cells, lie in one stratum."""
    z = np.where(rng.random(rows) < 0.5, 0, rng.integers(5_000_000, size=rows))
    x, y = rng.integers(np.where(z == 0, 800, 2), size=(2, rows))
    return {"z": pa.array(z), "x": pa.array(x), "y": pa.array(y)}


def main() -> bool:
    runs = [
        (TENTH, 2),
        (BILLION, 2),
        (SPEED["sparse"], 1),
        (SPEED["strings"], 1),
        (Workload("skewed", _skewed), 1),
    ]
    rows, per_row, is_fine = [], [], True
    for workload, gigabytes in runs:
        path = workload.write(DATA)
        free = None if workload is BILLION else json.loads(measure(streamcit_command(path)).output)
        run = measure(streamcit_command(path, ("z",), "--memory-limit", f"{gigabytes}GB"))
        result = json.loads(run.output)
        same = free and all(
            np.isclose(result[k], free[k], rtol=1e-8)
            for k in ("statistic", "pvalue", "strata", "effect_size")
        )
        per_row.append(run.seconds / workload.rows)
        is_fine &= run.peak_bytes < gigabytes * 1e9 and same is not False
        sizes = (
            f"{result['rows']:,}",
            f"{result['strata']:,}",
            f"{gigabytes} GB",
            f"{run.peak_bytes / 1e9:.2f} GB",
        )
        rows.append(
            [
                workload.name,
                *sizes,
                f"{run.seconds:.1f} s",
                f"{per_row[-1] * 1e9:.0f} ns",
                {None: "not run", True: "same", False: "DIFFERENT"}[same],
            ]
        )
    print_table(
        [
            "workload",
            "rows",
            "strata",
            "limit",
            "peak RSS",
            "time",
            "per row",
            "answer without a limit",
        ],
        rows,
    )
    print(f"Time per row at a billion rows, against a tenth: {per_row[1] / per_row[0]:.2f}\n")
    return is_fine and per_row[1] <= 1.5 * per_row[0]
