"""The main commands as a new user runs them: with an empty kernel cache, and so as plain Python.

The rest of the suite sets STREAMCIT_COMPILE=always. Here a real process runs the commands with
`needed`, which is the default without its background process, and this process runs them compiled.
"""

import contextlib
import io
import json
import logging
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamcit import cli
from streamcit.cli import demo
from streamcit.jit import store
from tests.jit.fallbacks import unexpected_fallbacks

QUESTION = "-x variant -y clicked -z country"
# In this order, since the last update and the status read the state that the first update makes.
COMMANDS = {
    "parquet": f"test ../monday.parquet {QUESTION} --json",
    "csv": f"test ../monday.csv {QUESTION},plan --json",
    "unit": f"test ../monday.parquet {QUESTION} --unit user --json",
    "by": f"test ../monday.csv {QUESTION} --by plan --json",
    "screen": "screen ../monday.parquet -x variant,plan -y clicked -z country --json",
    "columns": "columns ../monday.csv --json",
    "first update": f"update state ../monday.parquet {QUESTION} --period at=1d --json",
    "second update": "update state ../monday.parquet ../tuesday.parquet --json",
    "status": "status state --json",
    "demo": "demo",
}
DEMO_ROWS = 1_000  # The whole demo would take longer than all the other commands together.


def write_logs(folder, rows=400):
    rng = np.random.default_rng(0)
    for name, day in (("monday", "2026-01-05"), ("tuesday", "2026-01-06")):
        user = rng.integers(rows // 3, size=rows)
        columns = {
            "at": np.datetime64(day, "ms") + rng.integers(86_400_000, size=rows),
            "user": [f"user-{number:020}" for number in user],
            "variant": np.array(["control", "treated"])[user % 2],
            "clicked": rng.random(rows) < 0.2 + 0.1 * (user % 2),
            "country": rng.choice(["de", "fr", 'the "US", east'], rows),
            "plan": rng.integers(2, size=rows),
        }
        pq.write_table(pa.table(columns), folder / f"{name}.parquet")
        pa.csv.write_csv(pa.table(columns), folder / f"{name}.csv")


def run_commands(folder):
    """Run every command with -v in a new folder. Return the status, output and log of each."""
    folder.mkdir()
    outcomes = {}
    short_log = demo.click_log().slice(0, DEMO_ROWS)
    with contextlib.chdir(folder), mock.patch.object(demo, "click_log", lambda: short_log):
        for name, command in COMMANDS.items():
            out, log = io.StringIO(), io.StringIO()
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(log):
                status = cli.run(["-v", *command.split()])
            outcomes[name] = {"status": status, "out": out.getvalue(), "log": log.getvalue()}
    return outcomes


def main(folder):
    """The new user's process."""
    store.INSTALL_FOLDER = folder / "absent"  # `streamcit compile --shared` may have filled it.
    logging.getLogger("streamcit.jit").setLevel(logging.DEBUG)  # This adds to what -v shows.
    print(json.dumps(run_commands(folder / "first")))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_logs(folder := tmp_path_factory.mktemp("first_run"))
    return folder


@pytest.fixture(scope="module")
def first(folder):
    settings = {"NUMBA_CACHE_DIR": str(folder / "cache"), "STREAMCIT_COMPILE": "needed"}
    done = subprocess.run(
        [sys.executable, "-m", __name__, folder],
        cwd=Path(__file__).parents[2],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def compiled(folder):
    return run_commands(folder / "compiled")


def parsed(output, parse_float=float):
    """The JSON without the times at which the state was updated, which differ between runs."""

    def without_clock(fields):
        return {key: value for key, value in fields.items() if key not in ("updated_at", "time")}

    return json.loads(output, object_hook=without_clock, parse_float=parse_float)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_output_is_that_of_compiled_kernels(name, first, compiled):
    found, expected = first[name], compiled[name]
    assert found["status"] == expected["status"] == 0, found["log"] + expected["log"]
    if name == "demo":  # It has no JSON.
        assert found["out"] == expected["out"] != ""
    else:
        to_rounding = parsed(expected["out"], lambda text: pytest.approx(float(text), rel=1e-6))
        assert parsed(found["out"]) == to_rounding


def test_no_twin_raises(first):
    for each in first.values():
        assert not unexpected_fallbacks(each["log"].splitlines())


def test_the_kernels_ran_as_plain_python(first, folder):
    log = "".join(each["log"] for each in first.values())
    assert not re.findall(r"(?:Compiled|Loaded) kernel .*", log)
    assert not list((folder / "cache/streamcit").iterdir())
    ways = set(re.findall(r"as plain Python, by (.*)\.", log))
    assert ways == {"its twin", "its unboxed source", "its source"}
    without_kernels = {name for name, each in first.items() if "plain Python" not in each["log"]}
    assert without_kernels <= {"status"}  # That command only reads a saved result.


if __name__ == "__main__":
    main(Path(sys.argv[1]))
