"""Whole-process time beside DuckDB and Polars, which compute a G statistic."""

import statistics
import sys
from pathlib import Path

from benchmarks.common import DATA, STREAMCIT, measure, print_table
from benchmarks.workloads import SPEED, Workload

TARGETS = {"dense": 1.0, "sparse": 0.33, "strings": 0.6, "three-columns": 0.6}
RIVALS = ("duckdb", "duckdb-margins", "polars")
_REPEATS = 3


def streamcit_command(path: Path | str, z: tuple[str, ...] = ("z",), *more: str) -> list[str]:
    return [*STREAMCIT, "test", str(path), "-x", "x", "-y", "y", "-z", ",".join(z), "--json", *more]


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


def _row(workload: Workload) -> tuple[list[str], bool]:
    path = workload.write(DATA)
    peers = {peer: peer_command(peer, path, workload.z) for peer in (*RIVALS, "floor")}
    # One run each finds the fastest rival, which then takes turns with streamcit.
    once = {peer: measure(peers[peer])[:2] for peer in RIVALS}
    fastest = min(once, key=once.get)
    own = streamcit_command(path, workload.z)
    medians = compare({"streamcit": own, fastest: peers[fastest], "floor": peers["floor"]})
    found = {name: (once | medians)[name] for name in ("streamcit", *peers)}
    ratio = found["streamcit"][0] / found[fastest][0]
    times = [f"{seconds:.2f} s, {peak / 1e9:.1f} GB" for seconds, peak in found.values()]
    ratios = (
        f"{ratio:.2f}",
        f"{TARGETS[workload.name]}",
        f"{found['streamcit'][0] / found['floor'][0]:.1f}",
    )
    print(workload.name, *times, *ratios, sep=" | ", file=sys.stderr, flush=True)
    return [workload.name, *times, *ratios], ratio <= TARGETS[workload.name]


def main() -> bool:
    rows, passed = zip(*map(_row, SPEED.values()), strict=True)
    print_table(["workload", "streamcit", *RIVALS, "floor", "ratio", "target", "to floor"], rows)
    return all(passed)
