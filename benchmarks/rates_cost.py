"""What rates and --by add to the time of a test, on the speed workloads."""

import argparse
import statistics
import sys
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pyarrow as pa

from benchmarks.common import DATA, print_table, seconds_of
from benchmarks.workloads import SPEED, Columns, Draw, Workload
from streamcit import ci_test
from streamcit.analysis.context import Context

_NAMES = ("sparse", "strings", "web", "ads", "uuid", "ids")
_SEGMENTS = 200
_RATES_TARGET, _BY_TARGET = 0.05, 0.20


def _with_segments(draw: Draw, rng: np.random.Generator, rows: int) -> Columns:
    """Add a column that follows from Z, so that the strata stay as they were."""
    columns = draw(rng, rows)
    if pa.types.is_integer(columns["z"].type):
        return columns | {"segment": pa.array(columns["z"].to_numpy() % _SEGMENTS)}
    z = columns["z"].dictionary_encode()
    own = [zlib.crc32(text.encode()) % _SEGMENTS for text in z.dictionary.to_pylist()]
    return columns | {"segment": pa.array(own).take(z.indices)}


def segmented(workload: Workload) -> tuple[Workload, str]:
    """The workload with a Z column of 200 values, and that column."""
    if workload.name.startswith("web"):
        return workload, "country"
    name, draw = f"{workload.name}-segments", partial(_with_segments, workload.draw)
    return replace(workload, name=name, draw=draw, z=("z", "segment")), "segment"


def _seconds(workload: Workload, gives_rates: bool = True, by: str | None = None) -> float:
    path, bins = workload.write(DATA), {workload.hourly: "1h"} if workload.hourly else None
    with mock.patch.object(Context, "gives_rates", gives_rates):
        return seconds_of(lambda: ci_test(path, "x", "y", workload.z, bins=bins, by=by))


def _added(workload: Workload, rounds: int) -> tuple[float, float]:
    """Medians of paired ratios. --by is compared with the same Z, which it would join anyway."""
    wider, column = segmented(workload)
    _seconds(workload), _seconds(wider, by=column)  # These fill the caches.
    rates = [_seconds(workload) / _seconds(workload, gives_rates=False) for _ in range(rounds)]
    by = [_seconds(wider, by=column) / _seconds(wider) for _ in range(rounds)]
    return statistics.median(rates) - 1, statistics.median(by) - 1


def main(arguments: Sequence[str] = ()) -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(_NAMES)}; by default all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows by this")
    given = parser.parse_args(arguments)
    added = {
        name: _added(SPEED[name].shrunk(given.shrink), given.rounds)
        for name in given.names or _NAMES
    }
    print_table(
        ["workload", "rates add", "--by with 200 values adds"],
        ([name, *(f"{share:+.1%}" for share in own)] for name, own in added.items()),
    )
    return all(rates <= _RATES_TARGET and by <= _BY_TARGET for rates, by in added.values())


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
