"""What a user would write by hand: the G statistic in DuckDB or Polars, and a bare decode.

Each runs as its own process: python benchmarks/peers.py PEER PATH Z...
A Z written as `ts=1h` is binned by the hour. Rows with a null are left out, as streamcit does.

G can be written with `windows` for the margins, or as a sum of four `entropies`. The form `cells`
only groups the rows, which any test that respects units must do. The unit is then among Z.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

THREADS = 2
G_FORMS = ("entropies", "windows")
_HOUR = 3_600_000_000  # Dividing is faster than date_trunc.


def duckdb_query(form: str, path: str, z: list[str]) -> float:
    import duckdb

    keys, names = ", ".join(_names(z)), [*_names(z), "x", "y"]
    columns = ", ".join(f"epoch_us({k}) // {_HOUR} as {k}" if f"{k}=1h" in z else k for k in names)
    known = " and ".join(f"{name} is not null" for name in names)
    reader = "read_csv" if path.endswith(".csv") else "read_parquet"
    cells = f"select {columns}, count(*)::double as n from {reader}(?) where {known} group by all"

    def entropy(by: str) -> str:
        return f"(select sum(m * ln(m)) from (select sum(n) as m from cells group by {by}))"

    queries = {
        "cells": f"select sum(n * n) from ({cells})",
        "windows": f"""
            select 2 * sum(n * ln(n * total / (r * c))) from (
                select n,
                    sum(n) over (partition by {keys}) as total,
                    sum(n) over (partition by {keys}, x) as r,
                    sum(n) over (partition by {keys}, y) as c
                from ({cells}))""",
        "entropies": f"""
            with cells as materialized ({cells})
            select 2 * ((select sum(n * ln(n)) from cells) + {entropy(keys)}
                - {entropy(keys + ", x")} - {entropy(keys + ", y")})""",
    }
    duckdb.execute("set enable_progress_bar = false")
    return duckdb.execute(queries[form], [_pattern(path)]).fetchone()[0]


def polars_query(form: str, path: str, z: list[str]) -> float:
    import polars as pl

    hours = [pl.col(name).dt.epoch("us") // _HOUR for name in _names(z) if name not in z]
    z, n = _names(z), pl.col("n").cast(pl.Float64)
    scan = pl.scan_csv if path.endswith(".csv") else pl.scan_parquet
    rows = scan(_pattern(path)).select(*z, "x", "y").with_columns(hours)
    # Nulls are dropped faster after the grouping, and the streaming engine is the faster one.
    cells, engine = rows.group_by(*z, "x", "y").len("n").drop_nulls(), "streaming"
    if form == "cells":
        return cells.select((n * n).sum()).collect(engine=engine).item()
    if form == "windows":
        ratio = n * n.sum().over(z) / (n.sum().over(*z, "x") * n.sum().over(*z, "y"))
        return cells.select(2 * (n * ratio.log()).sum()).collect(engine=engine).item()
    cells = cells.collect(engine=engine).lazy()
    margins = [cells.group_by(*z, *more).agg(n.sum()) for more in ([], ["x"], ["y"])]
    sums = [each.select((n * n.log()).sum()) for each in (cells, *margins)]
    both, neither, x, y = (each.item() for each in pl.collect_all(sums, engine=engine))
    return 2 * (both + neither - x - y)


def decode(path: str, z: list[str]) -> float:
    """Only decode the columns. Texts that a file stores as a dictionary stay one."""
    import pyarrow.parquet as pq

    columns = [*_names(z), "x", "y"]

    def read(file: Path) -> int:
        parquet = pq.ParquetFile(file, read_dictionary=_coded_texts(file, columns))
        return sum(
            parquet.read_row_group(group, columns, use_threads=False).num_rows
            for group in range(parquet.num_row_groups)
        )

    with ThreadPoolExecutor(THREADS) as pool:
        return sum(pool.map(read, Path(path).glob("*.parquet")))


def _coded_texts(file: Path, columns: list[str]) -> list[str]:
    """A column whose dictionary overflowed is larger, and is faster to read as plain text."""
    import pyarrow.parquet as pq

    group = pq.read_metadata(file).row_group(0)
    return [
        chunk.path_in_schema
        for chunk in map(group.column, range(group.num_columns))
        if chunk.path_in_schema in columns
        and chunk.physical_type == "BYTE_ARRAY"
        and chunk.total_uncompressed_size < 4 * group.num_rows
    ]


def _names(z: list[str]) -> list[str]:
    return [key.removesuffix("=1h") for key in z]


def _pattern(path: str) -> str:
    return path if path.endswith(".csv") else f"{path}/*.parquet"


def _peers(forms: tuple[str, ...]) -> dict[str, dict[str, partial[float]]]:
    return {
        "DuckDB": {f"duckdb-{form}": partial(duckdb_query, form) for form in forms},
        "Polars": {f"polars-{form}": partial(polars_query, form) for form in forms},
    }


G_PEERS, UNIT_PEERS = _peers(G_FORMS), _peers(("cells",))
PEERS = {"floor": decode} | {
    name: query for own in _peers((*G_FORMS, "cells")).values() for name, query in own.items()
}

if __name__ == "__main__":
    print(PEERS[sys.argv[1]](sys.argv[2], sys.argv[3:]))
