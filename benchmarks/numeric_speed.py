"""A numeric Y in 1,000 strata against DuckDB, and the cost of one --derive."""

import statistics
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import DATA, STREAMCIT, measure, print_table

_FILES, _ROWS, _REPEATS = 10, 4_000_000, 3
_QUERY = """
import duckdb, sys
rows = duckdb.read_parquet(sys.argv[1] + "/*.parquet")
duckdb.sql(
    "SELECT z, x, count(*), avg(y), approx_quantile(y, [0.5, 0.9, 0.99]) FROM rows GROUP BY ALL"
).fetchall()
"""


def main() -> bool:
    folder, rng = DATA / "latency", np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    for path in (folder / f"{k}.parquet" for k in range(_FILES)):
        if not path.exists():
            x, z = rng.integers(2, size=_ROWS), rng.integers(1_000, size=_ROWS)
            status = rng.choice([200, 404, 500], _ROWS, p=[0.95, 0.03, 0.02])
            columns = {"x": x, "z": z, "y": rng.lognormal(4.6 + z / 2_000, 1), "status": status}
            pq.write_table(pa.table(columns), path)
    test = [*STREAMCIT, "test", folder, "-x", "x", "-z", "z", "--memory-limit", "1GB", "-y"]
    commands = {
        "DuckDB: counts, means and approximate quantiles": [sys.executable, "-c", _QUERY, folder],
        "`--numeric y`": [*test, "y", "--numeric", "y"],
        "the same, with `--derive 'v=y / 1000'`": [
            *test,
            "v",
            "--numeric",
            "v",
            "--derive",
            "v=y / 1000",
        ],
        "`-y status`": [*test, "status"],
        "the same, with `--derive 'v=status >= 500'`": [*test, "v", "--derive", "v=status >= 500"],
    }
    runs = [[measure(command) for command in commands.values()] for _ in range(_REPEATS + 1)]
    found = [
        (statistics.median(each.seconds for each in own), max(each.peak_bytes for each in own))
        for own in zip(*runs[1:], strict=True)
    ]
    rows = (
        (n, f"{s:.2f}", f"{peak / 1e6:,.0f}") for n, (s, peak) in zip(commands, found, strict=True)
    )
    print_table(("40 million rows", "seconds", "peak MB"), rows)
    return found[1][0] <= found[0][0] and found[1][1] <= 1e9
