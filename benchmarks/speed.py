"""Whole-process time beside DuckDB and Polars, which compute a G statistic.

`python -m benchmarks.speed --help` shows how to run a part, or only write the files.
"""

import argparse
import contextlib
import statistics
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.common import DATA, STREAMCIT, measure, print_table
from benchmarks.peers import G_PEERS, UNIT_PEERS
from benchmarks.workloads import SPEED, Workload

# The most time over the faster rival's. Elsewhere it is 1.
TARGETS = {"dense": 1.15, "ads": 0.8, "strings": 0.6, "uuid": 0.6, "users-million": 1.2}
_UNIT_LIMIT = 10**9
_REPEATS = 3


def streamcit_command(path: Path | str, z: tuple[str, ...] = ("z",), *more: str) -> list[str]:
    return [*STREAMCIT, "test", str(path), "-x", "x", "-y", "y", "-z", ",".join(z), "--json", *more]


def workload_command(workload: Workload, path: Path) -> list[str]:
    more = ["--bin", f"{workload.hourly}=1h"] if workload.hourly else []
    more += ["--unit", workload.unit, "--memory-limit", str(_UNIT_LIMIT)] if workload.unit else []
    return streamcit_command(path, workload.z, *more)


def peer_command(peer: str, path: Path | str, z: tuple[str, ...]) -> list[str]:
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


def fastest(peers: Iterable[str], path: Path | str, z: tuple[str, ...]) -> str:
    """Try each form of a query once. One that fails, as for lack of memory, is passed over."""
    seconds = {}
    for peer in peers:
        with contextlib.suppress(subprocess.CalledProcessError):
            seconds[peer] = measure(peer_command(peer, path, z)).seconds
    return min(seconds, key=seconds.__getitem__)


def _row(workload: Workload, given: argparse.Namespace) -> tuple[list[str], bool]:
    path = workload.shrunk(given.shrink).write(DATA)
    keys = tuple(f"{name}=1h" if name == workload.hourly else name for name in workload.z)
    keys += (workload.unit,) if workload.unit else ()
    measure(peer_command("floor", path, keys))  # Fills the page cache.
    engines = UNIT_PEERS if workload.unit else G_PEERS
    rivals = [fastest(forms, path, keys) for forms in engines.values()]
    peers = {peer: peer_command(peer, path, keys) for peer in (*rivals, "floor")}
    found = compare({"streamcit": workload_command(workload, path), **peers}, given.rounds)
    seconds, peak = found["streamcit"]
    ratio = seconds / min(found[peer][0] for peer in rivals)
    times = [f"{seconds:.2f} s, {peak / 1e9:.2f} GB" for seconds, peak in found.values()]
    row = [workload.name, *times, f"{ratio:.2f}", ", ".join(rivals)]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    is_within_memory = not workload.unit or peak <= _UNIT_LIMIT
    return row, ratio <= TARGETS.get(workload.name, 1) and is_within_memory


def main(arguments: Sequence[str] = ()) -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(SPEED)}; by default all")
    parser.add_argument("--rounds", type=int, default=_REPEATS, help="runs to take the median of")
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows by this")
    parser.add_argument("--write-only", action="store_true", help=f"write the files to {DATA}")
    given = parser.parse_args(arguments)
    workloads = [SPEED[name] for name in given.names or SPEED]
    if given.write_only:
        for workload in workloads:
            print(workload.shrunk(given.shrink).write(DATA), flush=True)
        return True
    rows, passed = zip(*(_row(workload, given) for workload in workloads), strict=True)
    print_table(["workload", "streamcit", *G_PEERS, "decoding", "ratio", "fastest forms"], rows)
    return all(passed)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
