"""15 million distinct keys of 96 bytes on two workers of 1 GB, also when one retires half-way."""

import os
import sys
import time

import numpy as np
from distributed import Client

import streamcit
from benchmarks.common import DATA, print_table
from benchmarks.workers import peaks, workers
from benchmarks.workloads import Columns, Workload, hexadecimal, uniform

_KEYS, _FILES = 15_000_000, 30


def _draw(rng: np.random.Generator, rows: int) -> Columns:
    first = rows * rng.bit_generator.seed_seq.entropy  # A file's seed is its number.
    return uniform(10)(rng, rows) | {"z": hexadecimal(first + np.arange(rows), words=6)}


def _run(path: str, retires_at: tuple[str, float] | None) -> tuple[list[str], bool]:
    with workers(2, "1GB") as cluster, Client(cluster, set_as_default=False) as client:
        first, seen = peaks(cluster), {}
        leaving, retired = min(client.run(os.getpid)), []

        def retire(stage: str, share: float | None) -> None:
            if retires_at and not retired and stage == retires_at[0] and share >= retires_at[1]:
                retired.extend(client.retire_workers([leaving], close_workers=False, remove=False))
                seen.update(peaks(cluster))  # The sender's peak, before its process ends.
                client.retire_workers([leaving])

        start = time.perf_counter()
        result = streamcit.ci_test(path, "x", "y", "z", client=client, progress=retire)
        seconds = time.perf_counter() - start
        seen |= peaks(cluster)
    # A worker that dask killed comes back under another process id.
    is_fine = seen.keys() == first.keys() and result.strata == _KEYS
    is_fine &= bool(retired) == bool(retires_at)
    figures = " and ".join(f"{peak / 1e9:.2f}" for peak in seen.values())
    return [f"{seconds:.0f} s", f"{figures} GB", "yes" if is_fine else "NO"], is_fine


def main() -> bool:
    path = str(Workload("keys-of-96-bytes", _draw, _KEYS, _FILES).write(DATA))
    cases = {
        "both stay": None,
        "one retires half-way through reading": ("Reading", 0.5),
        "one retires after reading": ("Reading", 1.0),
        "one retires half-way through scoring": ("Scoring", 0.5),
    }
    found = {name: _run(path, retires_at) for name, retires_at in cases.items()}
    rows = ([name, *figures] for name, (figures, _) in found.items())
    print_table(["workers", "time", "peak memory", "none killed"], rows)
    return all(is_fine for _, is_fine in found.values())


if __name__ == "__main__":
    sys.exit(not main())
