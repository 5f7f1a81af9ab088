"""The speed workloads: Parquet logs in which X and Y depend on Z and not on each other."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

ROW_GROUP = 1_000_000
Columns = dict[str, pa.Array]
Draw = Callable[[np.random.Generator, int], Columns]
_DAY = 86_400 * 10**6  # in microseconds


def _level(rng: np.random.Generator, stratum: np.ndarray, levels: int, salt: int) -> pa.Array:
    success = 0.3 + 0.4 * (stratum * salt % 101) / 100
    return pa.array(sum(rng.random(len(stratum)) < success for _ in range(levels - 1)))


def _outcomes(rng: np.random.Generator, stratum: np.ndarray, l1: int = 2, l2: int = 2) -> Columns:
    return {"x": _level(rng, stratum, l1, 37), "y": _level(rng, stratum, l2, 59)}


def labels(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def uniform(strata: int, step: int = 1) -> Draw:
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


def zipf(rng: np.random.Generator, values: int, rows: int) -> np.ndarray:
    return (values ** rng.random(rows)).astype(np.int64)


def scattered(numbers: np.ndarray, salt: int = 1) -> np.ndarray:
    """Distinct numbers become distinct ids that fill all 64 bits."""
    words = (numbers.astype(np.uint64) + np.uint64(salt)) * np.uint64(0x9E3779B97F4A7C15)
    return ((words ^ words >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)).view(np.int64)


def hexadecimal(numbers: np.ndarray, words: int = 2) -> pa.Array:
    """Ids of 16 characters for each word."""
    ids = np.stack([scattered(numbers, k << 40) for k in range(words)], axis=1)
    buffers = [None, pa.py_buffer(ids.tobytes().hex().encode())]
    return pa.Array.from_buffers(pa.binary(16 * words), len(numbers), buffers).cast(pa.string())


def _named(names: list[str], codes: np.ndarray | pa.Array) -> pa.Array:
    return pa.array(names).take(codes)


def _event(rng: np.random.Generator, stratum: np.ndarray, low: float, high: float) -> pa.Array:
    return pa.array(rng.random(len(stratum)) < low + (high - low) * (stratum * 59 % 101) / 100)


def _web(rng: np.random.Generator, rows: int) -> Columns:
    country, device = zipf(rng, 200, rows), rng.integers(3, size=rows)
    day = 19_700 + rng.bit_generator.seed_seq.entropy  # A file's seed is its number.
    return {
        "country": labels("country-", np.ma.array(country, mask=rng.random(rows) < 0.02)),
        "device": _named(["phone", "desktop", "tablet"], device),
        "ts": pa.array(day * _DAY + rng.integers(_DAY, size=rows), pa.timestamp("us")),
        "x": _named(["control", "blue", "green"], _level(rng, country + device, 3, 37)),
        "y": _event(rng, country, 0.01, 0.03),
    }


def _ads(rng: np.random.Generator, rows: int) -> Columns:
    site = zipf(rng, 200_000, rows)
    return {
        "z": labels("site-", site),
        "x": labels("ad-", (zipf(rng, 500, rows) + site) % 500),
        "y": _event(rng, site, 0.001, 0.005),
    }


def _uuid(rng: np.random.Generator, rows: int) -> Columns:
    user = rng.integers(3_000_000, size=rows)
    arm = _named(["control", "treatment"], _level(rng, user, 2, 37))
    return {"z": hexadecimal(user), "x": arm, "y": _event(rng, user, 0.05, 0.05)}


def _ids(rng: np.random.Generator, rows: int) -> Columns:
    user = rng.integers(2_000_000, size=rows)
    x = (rng.integers(30, size=rows) + user) % 30
    return {"z": pa.array(scattered(user)), "x": pa.array(x), "y": _level(rng, user, 3, 59)}


def _pages(rng: np.random.Generator, rows: int) -> Columns:
    """Long strings of uneven length, in a wide file."""
    page, pages = zipf(rng, 300_000, rows), np.arange(300_000)
    folders = [f"https://shop.example.com/{'catalogue/' * depth}item" for depth in range(1, 9)]
    urls = pc.binary_join_element_wise(_named(folders, pages % 8), hexadecimal(pages), "?id=")
    unread = {f"metric_{k}": pa.array(rng.integers(9, size=rows, dtype=np.int8)) for k in range(30)}
    return {
        "z": urls.take(page),
        "x": labels("browser-", (zipf(rng, 13, rows) + page) % 12),
        "y": pa.array([200, 200, 304, 404, 500], pa.int16()).take(_level(rng, page, 5, 59)),
        **unread,
    }


def _sensors(rng: np.random.Generator, rows: int) -> Columns:
    """Five Z columns of five types, which together pass 64 bits. X is a 64-bit id too."""
    device, shift = zipf(rng, 5_000, rows), rng.integers(90, size=rows)
    stratum = device * 90 + shift
    reading = _event(rng, stratum, 0.1, 0.3).to_numpy(zero_copy_only=False)
    return {
        "device": pa.array(scattered(device)),
        "gateway": pa.array(scattered(device // 20, 7)),
        "model": labels("model-", device % 40),
        "voltage": pa.array((30 + rng.integers(4, size=rows)) / 10, pa.float32()),
        "shift": pa.array(19_700 * _DAY + shift * (_DAY // 3), pa.timestamp("us")),
        "x": pa.array(scattered(_level(rng, stratum, 6, 37).to_numpy())),
        "y": pa.array(reading, mask=rng.random(rows) < 0.01),
    }


def users(strata: int, as_text: bool = False, count: int = 5_000_000) -> Draw:
    """Each user keeps one arm, and has a rate of their own."""

    def draw(rng: np.random.Generator, rows: int) -> Columns:
        user, stratum = rng.integers(count, size=rows), rng.integers(strata, size=rows)
        return {
            "z": pa.array(stratum),
            "user": labels("user-", user) if as_text else pa.array(user),
            "x": pa.array(scattered(user) & 1),
            "y": _event(rng, user, 0.02, 0.18),
        }

    return draw


@dataclass(frozen=True)
class Workload:
    name: str
    draw: Draw
    rows: int = 40_000_000
    files: int = 20
    z: tuple[str, ...] = ("z",)
    compression: str = "snappy"
    hourly: str | None = None  # a Z column to bin by the hour
    unit: str | None = None

    def shrunk(self, factor: int) -> "Workload":
        """Fewer files; and smaller ones, once only two are left."""
        if factor == 1:
            return self
        name, files = f"{self.name}-by-{factor}", max(self.files // factor, 2)
        return replace(self, name=name, rows=self.rows // factor, files=files)

    def write(self, root: Path) -> Path:
        """Write the files unless an earlier run did, and return their folder."""
        folder = root / self.name
        folder.mkdir(parents=True, exist_ok=True)
        for index in range(self.files):
            path = folder / f"part-{index:05}.parquet"
            if not path.exists():
                table = pa.table(self.draw(np.random.default_rng(index), self.rows // self.files))
                unfinished = folder / "_unfinished"
                pq.write_table(
                    table, unfinished, row_group_size=ROW_GROUP, compression=self.compression
                )
                unfinished.rename(path)
        return folder


_SENSOR_COLUMNS = ("device", "gateway", "model", "voltage", "shift")
SPEED = {
    workload.name: workload
    for workload in (
        Workload("dense", uniform(1_000), rows=200_000_000, files=100),
        Workload("sparse", uniform(5_000_000, step=1_000_003)),
        Workload("strings", _strings),
        Workload("three-columns", _three_columns, z=("country", "campaign", "day")),
        Workload("web", _web, z=("country", "device", "ts"), compression="zstd", hourly="ts"),
        Workload("ads", _ads, rows=20_000_000, files=10),
        Workload("uuid", _uuid, rows=20_000_000, files=10, compression="zstd"),
        Workload("ids", _ids),
        Workload("pages", _pages, rows=20_000_000, files=10),
        Workload("sensors", _sensors, z=_SENSOR_COLUMNS),
        Workload("users-1", users(1), unit="user"),
        Workload("users-240", users(240), unit="user"),
        Workload("users-240-text", users(240, as_text=True), unit="user"),
        Workload("users-million", users(1_000_000), unit="user"),
    )
}
