"""What a user would write by hand: the G statistic in DuckDB or Polars, and a bare decode.

Each runs as its own process: python benchmarks/peers.py PEER PATH Z...
A Z written as `ts=1h` is binned by the hour. Rows with a null are left out, as streamcit does.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

THREADS = 2


def duckdb_g(path: str, z: list[str]) -> float:
    import duckdb

    keys = ", ".join(_names(z))
    query = f"""
        with cells as ({_cells(path, z)})
        select 2 * sum(n * ln(n * total / (r * c))) from (
            select n,
                sum(n) over (partition by {keys}) as total,
                sum(n) over (partition by {keys}, x) as r,
                sum(n) over (partition by {keys}, y) as c
            from cells)
    """
    return duckdb.execute(query, [_pattern(path)]).fetchone()[0]


def duckdb_g_by_margins(path: str, z: list[str]) -> float:
    """The same number as a sum of four entropies, which needs no window or join."""
    import duckdb

    keys = ", ".join(_names(z))

    def entropy(by: str) -> str:
        return f"(select sum(m * ln(m)) from (select sum(n) as m from cells group by {by}))"

    query = f"""
        with cells as materialized ({_cells(path, z)})
        select 2 * ((select sum(n * ln(n)) from cells) + {entropy(keys)}
            - {entropy(keys + ", x")} - {entropy(keys + ", y")})
    """
    return duckdb.execute(query, [_pattern(path)]).fetchone()[0]


def duckdb_cells(path: str, z: list[str]) -> float:
    """Only the grouping, which any test that respects units needs. The unit is among `z`."""
    import duckdb

    query = f"select sum(n * n) from ({_cells(path, z)})"
    return duckdb.execute(query, [_pattern(path)]).fetchone()[0]


def polars_g(path: str, z: list[str]) -> float:
    import polars as pl

    hours = [pl.col(name).dt.truncate("1h") for name in _names(z) if name not in z]
    z = _names(z)
    rows = pl.scan_parquet(_pattern(path)).select(*z, "x", "y").with_columns(hours).drop_nulls()
    cells = rows.group_by(*z, "x", "y").len("n")
    n = pl.col("n").cast(pl.Float64)
    ratio = n * n.sum().over(z) / (n.sum().over(*z, "x") * n.sum().over(*z, "y"))
    return cells.select(2 * (n * ratio.log()).sum()).collect().item()


def decode(path: str, z: list[str]) -> float:
    import pyarrow.parquet as pq

    def read(file: Path) -> int:
        parquet = pq.ParquetFile(file)
        return sum(
            parquet.read_row_group(group, [*_names(z), "x", "y"], use_threads=False).num_rows
            for group in range(parquet.num_row_groups)
        )

    with ThreadPoolExecutor(THREADS) as pool:
        return sum(pool.map(read, Path(path).glob("*.parquet")))


def _names(z: list[str]) -> list[str]:
    return [key.removesuffix("=1h") for key in z]


def _cells(path: str, z: list[str]) -> str:
    reader = "read_csv" if path.endswith(".csv") else "read_parquet"
    names = [*_names(z), "x", "y"]
    keys = (f"date_trunc('hour', {k}) as {k}" if f"{k}=1h" in z else k for k in names)
    known = " and ".join(f"{name} is not null" for name in names)
    columns = ", ".join(keys)
    return f"select {columns}, count(*)::double as n from {reader}(?) where {known} group by all"


def _pattern(path: str) -> str:
    return path if path.endswith(".csv") else f"{path}/*.parquet"


PEERS = {
    "duckdb": duckdb_g,
    "duckdb-margins": duckdb_g_by_margins,
    "duckdb-cells": duckdb_cells,
    "polars": polars_g,
    "floor": decode,
}

if __name__ == "__main__":
    print(PEERS[sys.argv[1]](sys.argv[2], sys.argv[3:]))
