"""`streamcit demo`: one pair that only looks related, and one that is."""

import tempfile
from pathlib import Path

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamcit.api import ci_test
from streamcit.cli.output import Output, progress_bar
from streamcit.simulation.scenarios import Tables, world

_ROWS = 200_000
_COUNTRIES = np.array(["BR", "DE", "FR", "GB", "IN", "JP", "MX", "NG", "US", "ZA"])
_DEVICES = np.array(["desktop", "phone", "tablet"])
_HOURS = 24
_QUESTIONS: tuple[tuple[str, str, list[str]], ...] = (
    ("Users who see the banner click more. Is it the banner?", "banner", []),
    (
        "Both follow country, device and hour. Hold those fixed, and the link is gone.",
        "banner",
        ["country", "device", "hour"],
    ),
    (
        "The variant does change clicks: up in some strata, and down in others.",
        "variant",
        ["country", "device", "hour"],
    ),
)


def run_demo() -> None:
    output = Output()
    with tempfile.TemporaryDirectory(prefix="streamcit-") as folder:
        path = Path(folder, "clicks.parquet")
        pq.write_table(_click_log(), path)
        click.echo(f"Wrote a simulated log of {_ROWS:,} page views, as Parquet.")
        click.echo("The first run compiles kernels, which takes about half a minute.")
        for story, x, z in _QUESTIONS:
            command = f"streamcit test {path.name} -x {x} -y clicked" + (
                f" -z {','.join(z)}" if z else ""
            )
            click.echo(f"\n\n{story}\n$ {command}\n")
            with progress_bar() as progress:
                result = ci_test(path, x, "clicked", z, top=3 if z else 0, progress=progress)
            output.result(result)


def _click_log() -> pa.Table:
    rng = np.random.default_rng(2)
    shape = len(_COUNTRIES), len(_DEVICES), _HOURS
    source = world("flip", rng, _ROWS, strata=int(np.prod(shape)), effect=0.15)
    assert isinstance(source, Tables)
    rows = source.draw(rng, _ROWS)
    country, device, hour = np.unravel_index(rows["z"], shape)
    click_rate = source.tables[:, :, 1].sum(axis=1)
    return pa.table(
        {
            "country": _COUNTRIES[country],
            "device": _DEVICES[device],
            "hour": hour,
            "banner": rng.random(_ROWS) < click_rate[rows["z"]],
            "variant": np.array(["A", "B"])[rows["x"]],
            "clicked": rows["y"] == 1,
        }
    )
