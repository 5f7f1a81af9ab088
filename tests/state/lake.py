"""A folder of logs that lives: it knows its true rows, whatever is done to its files."""

import gzip
import itertools
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit import Monitor, ci_test
from tests.support.logs import assert_same, log, put

QUESTION = {"x": "x", "y": "y", "z": "z", "calibration": "moments", "workers": 1}
FIRST_DAY = np.datetime64("2025-01-01", "ms")


def rows_of(day, rows=300, seed=0, effect=0.0, hours=(0, 24), **shape):
    rng = np.random.default_rng([day, seed])
    offsets = rng.integers(hours[0] * 3_600_000, hours[1] * 3_600_000, rows) + day * 86_400_000
    table = log(rows, seed=[day, seed, 1], effect=effect, **shape)
    table = table.append_column("ts", pa.array(FIRST_DAY + np.sort(offsets)))
    return table.append_column(
        "day", pa.array(np.full(rows, FIRST_DAY + day * 86_400_000, "M8[D]"))
    )


def shuffled(tables, seed=0):
    table = pa.concat_tables(tables)
    return table.take(np.random.default_rng(seed).permutation(len(table)))


def as_csv(table, header=True):
    lines = (",".join(map(str, row.values())) for row in table.to_pylist())
    return "".join(f"{line}\n" for line in [",".join(table.column_names)] * header + [*lines])


def assert_counts(found, tables, **options):
    """The result is that of one test of these rows, and so is each period's count."""
    table = pa.concat_tables(tables)
    assert found.rows + found.rows_dropped == len(table)
    assert_same(found, ci_test(table, **QUESTION | options))
    if found.periods is not None and not found.rows_dropped:
        days = sorted(pc.value_counts(table["day"]).to_pylist(), key=lambda each: each["values"])
        assert [(period["start"], period["rows"]) for period in found.periods] == [
            (f"{each['values']}T00:00:00Z", each["counts"]) for each in days
        ]


class Lake:
    def __init__(self, folder, **options):
        self.folder, self.root = Path(folder), Path(folder, "logs")
        self.root.mkdir(parents=True)
        self.monitor = Monitor(self.folder / "state", **QUESTION | options)
        self.files = {}  # the name and rows of each file that holds true rows
        self.expired = []
        self.leftovers = []  # files that a compaction has yet to delete
        self._serial = itertools.count(1)

    @property
    def truth(self):
        return [*self.expired, *self.files.values()]

    def of_day(self, day):
        return [name for name in self.files if name.startswith(f"{day:03}/")]

    def write(self, day, table, name=None):
        serial = next(self._serial)
        name = name or f"{day:03}/{serial * 7_919 % 1_009:04}.parquet"  # not in order of age
        os.utime(put(self.root / name, table), (serial, serial))
        self.files[name] = table
        return name

    def append(self, day, rows=300, **shape):
        return self.write(day, rows_of(day, rows, next(self._serial), **shape))

    def remove(self, name):
        (self.root / name).unlink()
        return self.files.pop(name, None)

    def compact(self, names, outputs=1):
        """Write the new files. The old ones stay until `tidy`."""
        table = shuffled([self.files.pop(name) for name in names])
        self.leftovers += names
        cuts = np.linspace(0, len(table), outputs + 1).astype(int)
        return [self.write(int(names[0][:3]), table[a:b]) for a, b in itertools.pairwise(cuts)]

    def tidy(self, count=None):
        for name in self.leftovers[:count]:
            self.remove(name)
        del self.leftovers[:count]

    def expire(self, day):
        self.expired += map(self.remove, self.of_day(day))

    def backfill(self, day, rows=500, **shape):
        for name in self.of_day(day):
            self.remove(name)
        return self.append(day, rows, **shape)

    def move(self, name, to):
        (self.root / name).rename(self.root / to)
        self.files[to] = self.files.pop(name)

    def log_to(self, name, table):
        path = self.root / name
        path.parent.mkdir(exist_ok=True)
        with path.open("a") as file:
            file.write(as_csv(table, header=not file.tell()))
        self.files[name] = pa.concat_tables([self.files.get(name, table[:0]), table])

    def rotate(self, name, compresses):
        rotated = f"{name}.{next(self._serial)}"
        self.move(name, rotated)
        if compresses:
            put(self.root / f"{rotated}.gz", gzip.compress((self.root / rotated).read_bytes()))
            self.files[f"{rotated}.gz"] = self.remove(rotated)

    def update(self, **options):
        return self.monitor.update(self.root, **options)

    def check(self, **options):
        found = self.update(**options)
        assert_counts(found, self.truth)
        return found
