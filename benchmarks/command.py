"""Start-up, a large CSV, bytes moved from S3, and screening."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import streamcit
from benchmarks.common import DATA, STREAMCIT, measure, print_table, seconds_of
from benchmarks.peers import G_PEERS
from benchmarks.speed import compare, peer_command, streamcit_command
from benchmarks.workloads import Workload, labels, uniform
from examples.local_s3 import BUCKET, local_s3
from tests.support.logs import put
from tests.support.proxy import proxy

Row = tuple[str, str, float, float]  # what, the figures, the measure, its target


def _start_up() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        streamcit.simulate(folder, "flip", 20_000)
        found = compare({"test": streamcit_command(folder), "help": [*STREAMCIT, "--help"]})
    return [
        ("`--help`, seconds", "", found["help"][0], 0.3),
        ("a small file, seconds", "20,000 rows", found["test"][0], 2),
    ]


def _csv() -> list[Row]:
    path, rng = DATA / "log.csv", np.random.default_rng(0)
    while not path.exists() or path.stat().st_size < 2e9:
        columns = uniform(100_000)(rng, 1_000_000)
        columns["z"] = labels("page-", columns["z"].to_numpy())
        columns["time"] = pa.array(rng.integers(1.7e9, 1.8e9, 10**6)).cast(pa.timestamp("s"))
        columns["user"] = pa.array(rng.integers(10**9, size=10**6))
        columns["price"] = pa.array(rng.integers(10**5, size=10**6) / 100)
        with open(path, "ab") as file:
            options = pyarrow.csv.WriteOptions(include_header=not file.tell(), quoting_style="none")
            pyarrow.csv.write_csv(pa.table(columns), file, options)
    peers = {peer: peer_command(peer, path, ("z",)) for peer in G_PEERS["DuckDB"]}
    found = compare({"own": streamcit_command(path, ("z",), "--memory-limit", "1GB"), **peers}, 3)
    (own, peak), best = found["own"], min(found[peer][0] for peer in peers)
    return [
        ("a 2 GB CSV, time over DuckDB's", f"{own:.1f} s and {best:.1f} s", own / best, 1.5),
        ("the same, peak GB under `--memory-limit 1GB`", "", peak / 1e9, 1),
    ]


def _s3_bytes() -> list[Row]:
    rng = np.random.default_rng(0)
    columns = {f"c{k}": rng.integers(10 ** (1 + k % 5), size=10**6) for k in range(27)} | uniform(
        1_000
    )(rng, 10**6)
    buffer = pa.BufferOutputStream()
    pq.write_table(
        pa.table(dict(sorted(columns.items(), key=lambda _: rng.random()))),
        buffer,
        row_group_size=125_000,
    )
    data = buffer.getvalue()
    metadata = pq.read_metadata(pa.BufferReader(data))
    chunks = [
        metadata.row_group(g).column(k) for g in range(metadata.num_row_groups) for k in range(30)
    ]
    needed = 4 * sum(
        chunk.total_compressed_size for chunk in chunks if chunk.path_in_schema in "xyz"
    )
    with local_s3() as endpoint, proxy(endpoint) as seen:
        for k in range(4):
            put(f"s3://{BUCKET}/wide/{k}.parquet", data.to_pybytes(), {"endpoint_url": endpoint})
        streamcit.ci_test(f"s3://{BUCKET}/wide", "x", "y", "z", storage_options=seen.options)
    figures = f"{seen.bytes / 1e6:.2f} MB moved, {needed / 1e6:.2f} MB needed, "
    figures += f"{4 * data.size / 1e6:.0f} MB stored"
    return [("3 columns of 30 from S3, bytes over their size", figures, seen.bytes / needed, 1.3)]


def _nine_columns(rng: np.random.Generator, rows: int) -> dict[str, pa.Array]:
    columns = {
        name: pa.array(rng.integers(2 + k % 3, size=rows)) for k, name in enumerate("abcdefghi")
    }
    return {"z": labels("page-", rng.integers(5_000, size=rows)), **columns}


def _screening() -> list[Row]:
    path: Path = Workload("screening", _nine_columns, rows=20_000_000, files=10).write(DATA)
    pairs = [(x, y) for x in "abcde" for y in "fghi"]
    together = [*STREAMCIT, "screen", path, "-x", "a,b,c,d,e", "-y", "f,g,h,i", "-z", "z"]
    whole = statistics.median(measure(together).seconds for _ in range(3))
    whole_apart = sum(
        measure([*STREAMCIT, "test", path, "-x", x, "-y", y, "-z", "z"]).seconds for x, y in pairs
    )
    screened = {
        (r.x, r.y): r.pvalue for r in streamcit.screen(path, list("abcde"), list("fghi"), "z")
    }
    warm = statistics.median(
        seconds_of(lambda: streamcit.screen(path, list("abcde"), list("fghi"), "z"))
        for _ in range(3)
    )
    apart: dict[tuple[str, str], float] = {}
    warm_apart = seconds_of(
        lambda: apart.update({pair: streamcit.ci_test(path, *pair, "z").pvalue for pair in pairs})
    )
    return [
        (
            "screening 20 questions, time over 20 commands",
            f"{whole:.1f} s and {whole_apart:.1f} s",
            whole / whole_apart,
            0.5,
        ),
        (
            "the same in a warm process",
            f"{warm:.1f} s and {warm_apart:.1f} s",
            warm / warm_apart,
            0.5,
        ),
        (
            "the same, largest difference in a p-value",
            "",
            max(abs(screened[p] - apart[p]) for p in pairs),
            1e-9,
        ),
    ]


def main() -> bool:
    DATA.mkdir(exist_ok=True)
    rows = [*_start_up(), *_csv(), *_s3_bytes(), *_screening()]
    print_table(
        ["what", "figures", "measured", "at most"], ([a, b, f"{c:.3g}", d] for a, b, c, d in rows)
    )
    return all(measured <= target for *_, measured, target in rows)
