"""What the benchmarks share: Markdown output, whole-process timing, and a process pool."""

import compileall
import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("STREAMCIT_COMPILE", "always")  # Only the first run is timed without it.

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("STREAMCIT_BENCHMARK_DATA", Path(__file__).parent / "data"))
STREAMCIT = [sys.executable, "-m", "streamcit"]


class Measured(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


def measure(command: Sequence[Any]) -> Measured:
    """Run a process, and take its wall time and peak resident memory."""
    with tempfile.TemporaryFile("w+") as output:
        # A child inherits the peak of the process that forks it, so a small one does that.
        subprocess.run(
            [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)], stdout=output, check=True
        )
        output.seek(0)
        *lines, last = output.read().splitlines()
    seconds, peak = last.split()
    return Measured(float(seconds), int(peak) * 1024, "\n".join(lines))


_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@contextlib.contextmanager
def revisions() -> Iterator[dict[str, Path]]:
    """The folders that hold this code, and that of the git revision in STREAMCIT_BASELINE."""
    trees = {"now": ROOT}
    with tempfile.TemporaryDirectory() as folder:
        if revision := os.environ.get("STREAMCIT_BASELINE"):
            archive = subprocess.check_output(["git", "archive", revision, "streamcit"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            compileall.compile_dir(folder, quiet=1)
            trees[f"at {revision}"] = Path(folder)
        yield trees


def seconds_of(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_parallel(function: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, items))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for line in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, line)) + " |")
    print(flush=True)
