"""Follow a folder as hourly files arrive. From hour 6 on, X starts to affect Y."""

import tempfile
from pathlib import Path

import streamcit


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        logs = Path(folder, "logs")
        monitor = streamcit.Monitor(Path(folder, "state"), x="x", y="y", z=["z"])
        for hour in range(12):
            effect = 0.0 if hour < 6 else 0.08
            streamcit.simulate(
                logs / f"{hour:02}.parquet", "same", 10_000, effect=effect, seed=hour
            )
            result = monitor.update(logs)  # Reads only the new file.
            print(
                f"hour {hour:2}: {result.rows:7,} rows, p = {result.pvalue:.2g}, alarm: "
                f"{result.alarm}"
            )


if __name__ == "__main__":
    main()
