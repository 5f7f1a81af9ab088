"""The speed workloads: Parquet logs in which X and Y depend on Z and not on each other."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

ROW_GROUP = 1_000_000
Columns = dict[str, pa.Array]


def _level(rng: np.random.Generator, stratum: np.ndarray, levels: int, salt: int) -> pa.Array:
    success = 0.3 + 0.4 * (stratum * salt % 101) / 100
    return pa.array(sum(rng.random(len(stratum)) < success for _ in range(levels - 1)))


def _outcomes(rng: np.random.Generator, stratum: np.ndarray, l1: int = 2, l2: int = 2) -> Columns:
    return {"x": _level(rng, stratum, l1, 37), "y": _level(rng, stratum, l2, 59)}


def labels(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def uniform(strata: int, step: int = 1) -> Callable[[np.random.Generator, int], Columns]:
    def draw(rng: np.random.Generator, rows: int) -> Columns:
        stratum = rng.integers(strata, size=rows)
        return {"z": pa.array(stratum * step), **_outcomes(rng, stratum)}

    return draw


def _strings(rng: np.random.Generator, rows: int) -> Columns:
    cumulative = np.cumsum(1 / np.arange(1, 1_000_001))
    stratum = np.searchsorted(cumulative, rng.random(rows) * cumulative[-1])
    return {"z": labels("user-", stratum), **_outcomes(rng, stratum, 8, 4)}


def _three_columns(rng: np.random.Generator, rows: int) -> Columns:
    stratum = rng.integers(50 * 400 * 90, size=rows)
    return {
        "country": labels("country-", stratum % 50),
        "campaign": pa.array(stratum // 50 % 400 * 13),
        "day": pa.array((19_700 + stratum // 20_000).astype(np.int32)).cast(pa.date32()),
        **_outcomes(rng, stratum),
    }


@dataclass(frozen=True)
class Workload:
    name: str
    draw: Callable[[np.random.Generator, int], Columns]
    rows: int = 40_000_000
    files: int = 20
    z: tuple[str, ...] = ("z",)

    def write(self, root: Path) -> Path:
        """Write the files unless an earlier run did, and return their folder."""
        folder = root / self.name
        folder.mkdir(parents=True, exist_ok=True)
        for index in range(self.files):
            path = folder / f"part-{index:05}.parquet"
            if not path.exists():
                table = pa.table(self.draw(np.random.default_rng(index), self.rows // self.files))
                unfinished = folder / "_unfinished"
                pq.write_table(table, unfinished, row_group_size=ROW_GROUP, compression="snappy")
                unfinished.rename(path)
        return folder


SPEED = {
    workload.name: workload
    for workload in (
        Workload("dense", uniform(1_000), rows=200_000_000, files=100),
        Workload("sparse", uniform(5_000_000, step=1_000_003)),
        Workload("strings", _strings),
        Workload("three-columns", _three_columns, z=("country", "campaign", "day")),
    )
}
