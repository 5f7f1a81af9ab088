"""Whole-process time beside DuckDB and Polars, which compute a G statistic.

`python -m benchmarks.speed --help` shows how to run a part, or only write the files.
"""

import argparse
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import DATA, STREAMCIT, measure, print_table
from benchmarks.workloads import SPEED, Workload

TARGETS = {
    "dense": 0.8,
    "sparse": 0.33,
    "strings": 0.6,
    "three-columns": 0.6,
    "web": 0.9,
    "ads": 0.7,
    "uuid": 0.5,
    "ids": 0.45,
    "pages": 0.7,
    "sensors": 0.7,
} | {name: 1.0 for name, workload in SPEED.items() if workload.unit}
_OTHER_RIVALS = ("duckdb", "polars")
_UNIT_LIMIT = 10**9
_REPEATS = 3


def streamcit_command(path: Path | str, z: tuple[str, ...] = ("z",), *more: str) -> list[str]:
    return [*STREAMCIT, "test", str(path), "-x", "x", "-y", "y", "-z", ",".join(z), "--json", *more]


def workload_command(workload: Workload, path: Path) -> list[str]:
    more = ["--bin", f"{workload.hourly}=1h"] if workload.hourly else []
    more += ["--unit", workload.unit, "--memory-limit", str(_UNIT_LIMIT)] if workload.unit else []
    return streamcit_command(path, workload.z, *more)


def peer_command(peer: str, path: Path, z: tuple[str, ...]) -> list[str]:
    return [sys.executable, str(Path(__file__).with_name("peers.py")), peer, str(path), *z]


def compare(
    commands: dict[str, list[str]], repeats: int = _REPEATS
) -> dict[str, tuple[float, int]]:
    """Median seconds and peak bytes. The commands take turns, so that drift hits all alike."""
    measure(next(iter(commands.values())))  # Fills the kernel cache and the page cache.
    rounds = [
        {name: measure(command) for name, command in commands.items()} for _ in range(repeats)
    ]
    return {
        name: (
            statistics.median(r[name].seconds for r in rounds),
            max(r[name].peak_bytes for r in rounds),
        )
        for name in commands
    }


def _row(workload: Workload, given: argparse.Namespace) -> tuple[list[str], bool]:
    path = workload.shrunk(given.shrink).write(DATA)
    keys = tuple(f"{name}=1h" if name == workload.hourly else name for name in workload.z)
    keys += (workload.unit,) if workload.unit else ()
    duckdb = "duckdb-cells" if workload.unit else "duckdb-margins"
    others = _OTHER_RIVALS if given.every_rival and not workload.unit else ()
    peers = {peer: peer_command(peer, path, keys) for peer in (duckdb, "floor", *others)}
    found = compare({"streamcit": workload_command(workload, path), **peers}, given.rounds)
    (seconds, peak), target = found["streamcit"], TARGETS[workload.name]
    ratio = seconds / found[duckdb][0]
    times = [f"{seconds:.2f} s, {peak / 1e9:.2f} GB" for seconds, peak in found.values()]
    ratios = [f"{ratio:.2f}", f"{target}", f"{seconds / found['floor'][0]:.1f}"]
    row = [workload.name, *times[:3], *ratios, *times[3:]]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row, ratio <= target and (not workload.unit or peak <= _UNIT_LIMIT)


def main(arguments: Sequence[str] = ()) -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(SPEED)}; by default all")
    parser.add_argument("--rounds", type=int, default=_REPEATS, help="runs to take the median of")
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows by this")
    parser.add_argument("--every-rival", action="store_true", help="add a window query and Polars")
    parser.add_argument("--write-only", action="store_true", help=f"write the files to {DATA}")
    given = parser.parse_args(arguments)
    workloads = [SPEED[name] for name in given.names or SPEED]
    if given.write_only:
        for workload in workloads:
            print(workload.shrunk(given.shrink).write(DATA), flush=True)
        return True
    rows, passed = zip(*(_row(workload, given) for workload in workloads), strict=True)
    header = ["workload", "streamcit", "DuckDB", "floor", "ratio", "target", "to floor"]
    print_table(header + (["DuckDB, windows", "Polars"] if given.every_rival else []), rows)
    return all(passed)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
