import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest

import streamcit
from streamcit.cli import run
from streamcit.jit import background
from tests.support.logs import QUESTION, STREAMCIT, log, put, run_command
from tests.support.proxy import proxy


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put(tmp_path / "null.parquet", log())
    put(tmp_path / "linked.parquet", log(effect=0.5))

    def call(*arguments):
        status = run([part for a in arguments for part in (a.split() if isinstance(a, str) else a)])
        return status, *capsys.readouterr()

    return call


def test_json_is_the_result_and_check_sets_the_status(command):
    for name, status in (("null.parquet", 0), ("linked.parquet", 1)):
        found = command("test", name, QUESTION, "--json --check --top 2 --alpha 0.01")
        expected = streamcit.ci_test(name, "x", "y", "z", top=2, alpha=0.01).to_dict()
        assert (found[0], json.loads(found[1]), found[2]) == (status, expected, "")
    assert command("test linked.parquet", QUESTION)[0] == 0


def test_no_evidence_never_reads_as_independent(command):
    _, out, _ = command("test null.parquet", QUESTION)
    headline, rates, _, _, caution, *_ = out.splitlines()  # X has two levels beside the baseline.
    assert headline == "No evidence that x and y are related given z." and rates.startswith("Rate")
    assert caution.startswith("This does not prove independence")
    assert all(word in out for word in ("p-value", "600 counted", "20 seen"))


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("test absent -x x -y y", 2, "No such file"),
        ("test null.parquet -x xx -y y", 2, "Did you mean 'x'?"),
        ("test null.parquet -x x -y x", 2, "same column"),
        ("test null.parquet -x x -y y -z z,y", 2, "among z"),
        ("test null.parquet -x x -x z -y y", 2, "screen"),
        ("test null.parquet -x x", 2, "-y"),
        ("test null.parquet -x x -y y --alpha 1.5", 2, "between 0 and 1"),
        ("test null.parquet -x x -y y --alpha nan", 2, "between 0 and 1"),
        ("test null.parquet -x x -y y --method flatened", 2, "Did you mean 'flattened'?"),
        ("test null.parquet -x x -y y --calibration asymptotic", 2, "chi2, g, cmh or trend"),
        ("test null.parquet -x x -y y --memory-limit lots", 2, "2GB"),
        ("test null.parquet -x x -y y --bin w=3", 2, "not x, y or among z"),
        ("test null.parquet -x x -y y --report null.parquet", 2, ".html"),
        ("test s3://logs/a -x x -y y", 3, "Cannot reach"),
        ("status absent", 2, "no state"),
        ("watch state absent -x x -y y", 2, "No such file"),
        ("plan --strata 10", 2, "exactly one"),
        ("simulate . --scenario flip --rows 10", 2, "nothing is overwritten"),
    ],
)
def test_errors_are_short_and_name_the_cause(command, arguments, status, words):
    found, out, err = command(arguments)
    assert (found, out) == (status, "") and words in err and "Traceback" not in err


def test_debug_shows_the_traceback(command):
    assert "Traceback" in command("test absent -x x -y y --debug")[2]


def test_data_cannot_drive_the_terminal(command):
    label = "\x1b]0;title\x07[red]:smile:"
    put(
        "odd.parquet", pa.table({"x": [0, 1] * 10, "y": [0, 1] * 10, "z": [label] * 18 + ["b"] * 2})
    )
    for arguments in (
        ["test odd.parquet", QUESTION],
        ["columns odd.parquet"],
        ["test odd.parquet -x x -y", [label]],
    ):
        shown = "".join(command(*arguments)[1:])
        assert "\x1b" not in shown and r"\x1b]0;title\x07[red]:smile:" in shown


def test_a_state_from_creation_to_merge(command):
    assert (
        json.loads(command("update a null.parquet --json --check", QUESTION)[1])["files_new"] == 1
    )
    assert command("update b linked.parquet --check", QUESTION)[0] == 1
    assert json.loads(command("merge both a b --json")[1])["rows"] == 1_200
    status, out, _ = command("status b --check")
    assert status == 1 and "RAISED at 600 rows" in out and "History of looks" in out


def test_columns_screen_plan_and_simulate(command):
    put("log.csv", "id;price;day;note\n007;1,5;2026-01-31;NA\n8;2;2026-02-01;a\n8;2;2026-02-01;\n")
    columns = json.loads(command("columns log.csv --json")[1])["columns"]
    assert [(c["name"], c["type"], c["nulls"], c["distinct"]) for c in columns] == [
        ("id", "text", 0, 2),
        ("price", "number", 0, 2),
        ("day", "date or time", 0, 2),
        ("note", "text", 2, 1),
    ]
    status, out, _ = command("screen linked.parquet -x x,z -y y --adjust holm --check")
    assert status == 1 and re.search(r"2 questions.*Holm(.|\n)* x +y +dependent", out)
    assert "Theorem 1.1" in command("plan --strata 1e6 --epsilon 0.1")[1]
    assert "dependent given z" in command("simulate made --scenario same --rows 20,000")[1]
    assert command("test made --check", QUESTION)[0] == 1


@pytest.mark.parametrize(("source", "status"), [("null.parquet", 0), ("absent.parquet", 2)])
def test_verbose_shows_the_start_of_the_background_compile(source, status, command, monkeypatch):
    monkeypatch.setattr(background, "start", lambda: background._log.info("Started compiling."))
    found = command("-v test", source, QUESTION)
    assert found[0] == status and found[2].count("Started compiling.") == 1


def test_help_imports_nothing_heavy():
    code = "import sys; from streamcit.cli import run; run(['test', '--help']); print(*sys.modules)"
    modules = (
        subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split()
    )
    assert not {"numpy", "pyarrow", "numba", "dask", "rich"} & set(modules)


def test_a_test_needs_no_dataframe_library(tmp_path):
    for name in ("pandas", "polars", "duckdb", "matplotlib"):
        put(tmp_path / f"{name}.py", f"raise ModuleNotFoundError({name!r})")
    sources = put(tmp_path / "a.parquet", log()), put(tmp_path / "b.csv", "x,y,z\n1,NA,true\n")
    done = run_command("test", *sources, *QUESTION, "--where", "x < 2", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_a_terminal_gets_a_progress_bar(tmp_path):
    leader, follower = pty.openpty()
    with subprocess.Popen(
        [*STREAMCIT, "test", put(tmp_path / "a.parquet", log()), *QUESTION, "--json"],
        stdout=subprocess.PIPE,
        stderr=follower,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(follower)
        shown = b""
        with open(leader, "rb", buffering=0) as terminal, pytest.raises(OSError):
            while True:
                shown += terminal.read(4096)
        assert json.load(process.stdout)["rows"] == 600 and b"100%" in shown


def test_it_runs_where_nothing_is_writable(tmp_path):
    """Even root cannot make a folder below a file, so no cache can be kept."""
    blocked = str(put(tmp_path / "file", b""))
    shutil.copytree(
        Path(streamcit.__file__).parent,
        tmp_path / "streamcit",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    code = f"import tempfile; tempfile.tempdir = {blocked!r}; "
    code += "import streamcit.counts.encoding.keys as k; print(k.Texts.of([b'-12']).values())"
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    assert (
        subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment)
        == b"[-12]\n"
    )
    assert not list(tmp_path.rglob("__pycache__"))


def test_standard_input_with_a_batch_id(tmp_path):
    for _ in range(2):
        done = run_command(
            "update", tmp_path, "-", *QUESTION, "--batch-id", "b", "--json", input=b"x,y,z\n1,1,1\n"
        )
        assert json.loads(done.stdout)["rows"] == 1


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_watch_outlives_an_outage_and_stops_cleanly(s3, stop):
    url, options = s3
    put(f"{url}/logs/0.parquet", log(100), options)
    outage = []
    with proxy(options["endpoint_url"], lambda _: "503" if outage else None) as seen:
        arguments = ["watch", f"{url}/state", f"{url}/logs", *QUESTION, "--every", "0.1s", "--json"]
        environment = os.environ | {"AWS_ENDPOINT_URL": seen.options["endpoint_url"]}
        with subprocess.Popen(
            [*STREAMCIT, *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment,
        ) as watch:
            try:
                assert json.loads(watch.stdout.readline())["rows"] == 100
                if stop == signal.SIGTERM:
                    outage.append(True)
                    assert b"Trying again" in watch.stderr.readline()
                    outage.clear()
                put(f"{url}/logs/1.parquet", log(50), options)
                assert json.loads(watch.stdout.readline())["rows"] == 150
                watch.send_signal(stop)
                assert watch.wait(60) == 0 and b"Traceback" not in watch.stderr.read()
            finally:
                watch.kill()
