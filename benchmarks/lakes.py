"""A simulated log store for benchmarks/histories.py. It knows its true rows, whatever is done to
its files, and knows nothing of how a state works."""

import itertools
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

DAY = 86_400
STEP = DAY // 4
START = 1_767_225_600  # 2026-01-01
KEPT_DAYS = 6


@dataclass(frozen=True)
class Shape:
    data: str  # "events" at random times, or "health" checks that all hosts make at the same times
    period: str | None  # ts=1d from exact times, or day=1d from the folders
    is_table: bool
    is_replay: bool  # whether the rows are 200 days older than the clock


def day_of(table: pa.Table) -> np.ndarray:
    """Each row's day, as seconds since 1970."""
    return table["day"].cast(pa.int32()).to_numpy().astype(np.int64) * DAY


class Lake:
    def __init__(self, folder: Path, shape: Shape, rng: np.random.Generator) -> None:
        self.root, self.shape, self.rng = folder / "logs", shape, rng
        self.root.mkdir()
        self.time = START
        self.files: dict[str, pa.Table] = {}  # all that exist, with superseded ones
        self.homes: dict[str, int] = {}  # the day by which each is compacted and expired
        self.written: dict[str, int] = {}
        self.expired: list[pa.Table] = []
        self._serial = itertools.count()

    @property
    def clock(self) -> int:
        return self.time + 200 * DAY * self.shape.is_replay

    @property
    def today(self) -> int:
        return (self.time - 1) // DAY * DAY

    def rows(self, start: int, count: int, host: int = -1, harm: float = 0.0) -> pa.Table:
        """Failures are rare, and so many health files are constant."""
        rng = self.rng
        if self.shape.data == "health":
            offsets, user = np.arange(count) * (STEP // count) * 1_000, np.full(count, host)
            canary, region = user % 3 == 0, user % 2
        else:
            offsets, user = (
                np.sort(rng.integers(STEP * 1_000, size=count)),
                rng.integers(90, size=count),
            )
            region = rng.integers(8, size=count)
            canary = rng.random(count) < 0.15 + 0.04 * region
        failed = rng.random(count) < 0.004 * (1 + region) + harm * canary
        times = (1_000 * start + offsets).astype("M8[ms]")
        columns = {"canary": canary, "failed": failed, "region": region, "user": user, "ts": times}
        return pa.table(columns | {"day": times.astype("M8[D]")})

    def fresh_rows(self, harm: float = 0.0) -> list[pa.Table]:
        """Those of the step that has just ended."""
        if self.shape.data == "health":
            return [self.rows(self.time - STEP, 60, host, harm) for host in range(6)]
        return [self.rows(self.time - STEP, int(self.rng.integers(200, 500)), harm=harm)]

    def stray_rows(self, start: int, count: int) -> pa.Table:
        return self.rows(start, count, 100 + next(self._serial))

    def write(self, table: pa.Table, home: int) -> str:
        serial = next(self._serial)
        folder = f"{np.datetime64(home, 's').astype('M8[D]')}"
        stored = table
        if self.shape.period == "day=1d":
            folder, stored = f"day={folder}", table.drop(["day"])
        name = f"{folder}/{serial * 7_919 % 10_007:05}.parquet"  # not in order of age
        (self.root / folder).mkdir(exist_ok=True)
        pq.write_table(stored, self.root / name)
        os.utime(self.root / name, (self.clock, self.clock + serial / 1e3))
        self.files[name], self.homes[name], self.written[name] = table, home, self.clock
        return name

    def remove(self, name: str) -> pa.Table:
        (self.root / name).unlink()
        return self.files.pop(name)

    def of_day(self, day: int) -> list[str]:
        return [name for name in self.files if self.homes[name] == day]

    def expire(self, most: int) -> None:
        """Retention, a few files at a time. A misdated file expires by its age."""
        old = (n for n in self.files if self.homes[n] < self.today - KEPT_DAYS * DAY)
        old = (n for n in old if self.written[n] < self.clock - 2 * DAY)
        for name in sorted(old, key=self.homes.__getitem__)[:most]:
            self.expired.append(self.remove(name))

    def compaction(self, day: int) -> Iterator[None]:
        """It yields wherever an update may see it half-way."""
        if not (names := self.of_day(day)[int(self.rng.integers(2)) :]):
            return
        table = pa.concat_tables(self.files[name] for name in names)
        table = table.take(self.rng.permutation(len(table)))
        if self.rng.random() < 0.5:
            self.write(table[: len(table) // 2], day)
            table = table[len(table) // 2 :]
            yield
        self.write(table, day)
        yield from self._deleting(names)

    def rewrite(self, days: list[int], deletes_first: bool) -> Iterator[None]:
        """Write the days again, without one user's or one host's rows."""
        names = [name for day in days for name in self.of_day(day)]
        user = int(self.rng.integers(90)) if self.shape.data == "events" else 4
        erased = [(self.homes[n], self.files[n].filter(pc.field("user") != user)) for n in names]
        if deletes_first:
            for name in names:
                self.remove(name)
            yield
        for home, table in erased:
            if len(table):
                self.write(table, home)
        if not deletes_first:
            yield from self._deleting(names)

    def _deleting(self, names: list[str]) -> Iterator[None]:
        for part in np.array_split(names, int(self.rng.integers(1, 3))):
            yield
            for name in part.tolist():
                self.remove(name)

    def remount(self) -> None:
        self.root = Path(shutil.move(self.root, self.root.with_name(f"mount-{next(self._serial)}")))


class TableLake(Lake):
    """A Delta table, whose upkeep is atomic. `files` has its rows, but not its real files."""

    def write(self, table: pa.Table, home: int) -> str:
        import deltalake

        stored = table.set_column(4, "ts", table["ts"].cast(pa.timestamp("us")))
        deltalake.write_deltalake(self.root, stored, mode="append", partition_by=["day"])
        name = str(next(self._serial))
        self.files[name], self.homes[name], self.written[name] = table, home, 0
        return name

    def _delete(self, predicate: str, kept: pc.Expression) -> None:
        import deltalake

        deltalake.DeltaTable(self.root).delete(predicate)
        self.files = {name: table.filter(kept) for name, table in self.files.items()}

    def expire(self, most: int) -> None:
        if most and self.time % DAY == 0:
            oldest = np.datetime64(self.today - KEPT_DAYS * DAY, "s").astype("M8[D]")
            self._delete(f"day < '{oldest}'", pc.field("day") >= oldest.item())

    def compaction(self, day: int) -> Iterator[None]:
        import deltalake

        deltalake.DeltaTable(self.root).optimize.compact()
        yield from ()

    def rewrite(self, days: list[int], deletes_first: bool) -> Iterator[None]:
        user = int(self.rng.integers(90 if self.shape.data == "events" else 6))
        self._delete(f"user = {user}", pc.field("user") != user)
        yield from ()

    def remount(self) -> None:
        pass
