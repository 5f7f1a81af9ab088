"""Follow a folder that is compacted each night and keeps three days. From day 6, X affects Y."""

import shutil
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import streamcit


def compact(folder: Path) -> None:
    files = sorted(folder.iterdir())
    table = pa.concat_tables(pq.ParquetFile(file).read() for file in files)
    pq.write_table(table.sort_by("z"), folder / "compacted.parquet")
    for file in files:
        file.unlink()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        logs = Path(folder, "logs")
        days = [logs / f"date=2026-03-{day + 1:02}" for day in range(9)]
        monitor = streamcit.Monitor(
            Path(folder, "state"), x="x", y="y", z=["z"], period="date=1d", window="5d"
        )
        for day, today in enumerate(days):
            for half in range(2):
                effect, seed = 0.0 if day < 6 else 0.08, 2 * day + half
                streamcit.simulate(
                    today / f"{half}.parquet", "same", 5_000, effect=effect, seed=seed
                )
            if day >= 1:
                compact(days[day - 1])
            if day >= 3:
                shutil.rmtree(days[day - 3])
            result = monitor.update(logs)
            print(
                f"day {day}: {result.rows:,} rows, p = {result.pvalue:.2g}, alarm: {result.alarm}"
            )
        print(f"after a reset, alarm: {monitor.reset('rolled back').alarm}")


if __name__ == "__main__":
    main()
