"""What a user would write by hand: the G statistic in DuckDB or Polars, and a bare decode.

Each runs as its own process: python benchmarks/peers.py PEER PATH Z...
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

THREADS = 2


def duckdb_g(path: str, z: list[str]) -> float:
    import duckdb

    keys = ", ".join(z)
    reader = "read_csv" if path.endswith(".csv") else "read_parquet"
    query = f"""
        with cells as (select {keys}, x, y, count(*)::double as n from {reader}(?) group by all)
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

    keys = ", ".join(z)
    reader = "read_csv" if path.endswith(".csv") else "read_parquet"

    def entropy(by: str) -> str:
        return f"(select sum(m * ln(m)) from (select sum(n) as m from cells group by {by}))"

    query = f"""
        with cells as materialized (
            select {keys}, x, y, count(*)::double as n from {reader}(?) group by all)
        select 2 * ((select sum(n * ln(n)) from cells) + {entropy(keys)}
            - {entropy(keys + ", x")} - {entropy(keys + ", y")})
    """
    return duckdb.execute(query, [_pattern(path)]).fetchone()[0]


def polars_g(path: str, z: list[str]) -> float:
    import polars as pl

    cells = pl.scan_parquet(_pattern(path)).group_by(*z, "x", "y").len("n")
    n = pl.col("n").cast(pl.Float64)
    ratio = n * n.sum().over(z) / (n.sum().over(*z, "x") * n.sum().over(*z, "y"))
    return cells.select(2 * (n * ratio.log()).sum()).collect().item()


def decode(path: str, z: list[str]) -> float:
    import pyarrow.parquet as pq

    def read(file: Path) -> int:
        parquet = pq.ParquetFile(file)
        return sum(
            parquet.read_row_group(group, [*z, "x", "y"], use_threads=False).num_rows
            for group in range(parquet.num_row_groups)
        )

    with ThreadPoolExecutor(THREADS) as pool:
        return sum(pool.map(read, Path(path).glob("*.parquet")))


def _pattern(path: str) -> str:
    return path if path.endswith(".csv") else f"{path}/*.parquet"


PEERS = {
    "duckdb": duckdb_g,
    "duckdb-margins": duckdb_g_by_margins,
    "polars": polars_g,
    "floor": decode,
}

if __name__ == "__main__":
    print(PEERS[sys.argv[1]](sys.argv[2], sys.argv[3:]))
