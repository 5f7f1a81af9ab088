"""`streamcit demo`: two spurious associations, how to rule out each, and two real effects."""

import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamcit.api import ci_test
from streamcit.cli.output import Output, progress_bar

_USERS = 1_500
_COUNTRIES = np.array(["BR", "DE", "FR", "GB", "IN", "JP", "MX", "NG", "US", "ZA"])
_DEVICES = np.array(["desktop", "phone", "tablet"])
_WITH_BOTH = {"z": ["country", "device"], "unit": "user_id"}
_QUESTIONS: tuple[tuple[str, str, dict[str, Any]], ...] = (
    (
        "Each user got a theme at random, and it changes nothing. But users have many rows, and a\n"
        "test that takes rows as independent raises a false alarm.",
        "theme",
        {},
    ),
    ("Name the unit, and the alarm is gone.", "theme", {"unit": "user_id"}),
    ("Users who see the banner click more. Is it the banner?", "banner", {"unit": "user_id"}),
    (
        "Both follow country and device. Hold those fixed, and the link is gone.",
        "banner",
        _WITH_BOTH,
    ),
    ("The variant does change clicks.", "variant", _WITH_BOTH),
    (
        "But are its pages slower? A load time is a measurement, so it gets means and percentiles.",
        "variant",
        {**_WITH_BOTH, "numeric": "load_ms"},
    ),
)


def run_demo() -> None:
    output, log = Output(), click_log()
    with tempfile.TemporaryDirectory(prefix="streamcit-") as folder:
        path = Path(folder, "clicks.parquet")
        pq.write_table(log, path)
        click.echo(f"Wrote a simulated log of {len(log):,} page views by {_USERS:,} users.")
        for story, x, options in _QUESTIONS:
            y = options.get("numeric", "clicked")
            command = f"streamcit test {path.name} -x {x} -y {y}"
            command += f" -z {','.join(options['z'])}" if "z" in options else ""
            command += "".join(f" --{k} {options[k]}" for k in ("unit", "numeric") if k in options)
            click.echo(f"\n\n{story}\n$ {command}\n")
            with progress_bar() as progress:
                result = ci_test(path, x, y, top=0, progress=progress, **options)
            output.result(result)


def click_log() -> pa.Table:
    """Simulate page views by users who differ in activity. Only the variant has any effect."""
    rng = np.random.RandomState(2)  # RandomState gives the same numbers in every numpy version.
    user = np.repeat(np.arange(_USERS), 1 + rng.poisson(rng.lognormal(2.8, 0.9, _USERS)))
    country, theme, variant = (rng.randint(count, size=_USERS)[user] for count in (10, 2, 2))
    device = rng.randint(len(_DEVICES), size=len(user))
    usual = np.linspace(0.04, 0.12, len(_COUNTRIES))[country] * np.array([1.4, 0.7, 1.0])[device]
    propensity = rng.gamma(1.5, 1 / 1.5, _USERS)[user]
    return pa.table(
        {
            "user_id": user,
            "country": _COUNTRIES[country],
            "device": _DEVICES[device],
            "theme": np.array(["light", "dark"])[theme],
            "banner": rng.rand(len(user)) < 4 * usual,
            "variant": np.array(["A", "B"])[variant],
            "clicked": rng.rand(len(user)) < usual * propensity * (1 + 0.35 * variant),
            "load_ms": rng.lognormal(5.5 + 0.1 * device + 0.04 * variant, 0.6).round(1),
        }
    )
