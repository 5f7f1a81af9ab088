"""Messages name options as flags in the command and as keywords in Python, and carry codes."""

import ast
import json
import pickle
import re
import typing
from pathlib import Path

import pyarrow as pa
import pytest

import streamcit
from streamcit import DataError, Monitor, ci_test, cli
from streamcit.cli.commands import streamcit as command_group
from streamcit.errors import message_of
from streamcit.messages import Code, message
from streamcit.state.storage.manifest import _warnings_from_json
from tests.support.logs import put

PACKAGE = Path(streamcit.__file__).parent
FLAG = re.compile(r"(?<![\w{-])--[a-z]+")
# These speak to the command's users alone: its own output, the log, and a state's history.
COMMAND_ONLY = ("cli/", "messages.py", "config/options.py", "state/intake/decisions.py")
CONTINUOUS = pa.table({"x": [0, 1] * 99, "y": [0, 0, 1] * 66, "z": [k / 7 for k in range(198)]})


@pytest.mark.parametrize(
    ("template", "with_flags", "with_keywords"),
    [
        ("Use {--nulls:level}.", "Use --nulls level.", "Use nulls='level'."),
        ("{--bin:age=10}, or {--bin}", "--bin age=10, or --bin", "bins='age=10', or `bins`"),
        ("{--quote:' '} {--workers:2}", "--quote ' ' --workers 2", "quote=' ' workers=2"),
        ("{--min-lift} (see {-x})", "--min-lift (see -x)", "min_lift (see `x`)"),
        ("{--storage-option:a=true}", "--storage-option a=true", "storage_options={'a': True}"),
        ("{name} {--unit:{name!r}}", "{--by} --unit '{--by}'", "{--by} unit='{--by}'"),
        ("zstd --long", "zstd --long", "zstd --long"),
    ],
)
def test_both_spellings(template, with_flags, with_keywords):
    found = message(template, name="{--by}")
    assert (found.with_flags, found.with_keywords) == (with_flags, with_keywords)


def test_users_text_that_looks_like_a_flag_stays_as_it_is(tmp_path):
    path = put(tmp_path / "a --nulls level {0}.csv", "x,y\n1,2\n")
    with pytest.raises(DataError) as caught:
        ci_test(path, "x", "absent")
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert str(path) in str(error) and str(error).count("missing_columns='null'") == 1
        assert message_of(error).with_flags.count("--missing-columns null") == 1


def test_templates_are_literals_and_name_real_flags():
    commands = command_group.commands.values()
    real = {flag for command in commands for each in command.params for flag in each.opts}
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "message":
                (template,) = node.args
                assert isinstance(template, ast.Constant), path
                assert set(re.findall(r"\{(-[a-z-]+)", template.value)) <= real, path
                message(template.value, **{each.arg: 0 for each in node.keywords})


def test_no_sentence_names_a_flag_outside_a_template():
    for path in PACKAGE.rglob("*.py"):
        if str(path.relative_to(PACKAGE)).startswith(COMMAND_ONLY):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and id(node) not in docstrings:
                is_logged_reason = re.fullmatch(r"--on-missing \w+", str(node.value))
                assert is_logged_reason or not FLAG.search(str(node.value)), (path, node.value)


def test_every_code_is_used_and_documented():
    codes = set(typing.get_args(Code))
    manual = (PACKAGE.parent / "docs/notices.md").read_text()
    assert set(re.findall(r"^\| `(\w+)`", manual, re.MULTILINE)) == codes
    source = "".join(p.read_text() for p in PACKAGE.rglob("*.py") if p.name != "messages.py")
    assert {code for code in codes if f'"{code}"' not in source} <= {"other"}


def test_notices_are_the_warnings_with_codes_from_a_test_and_from_a_state(tmp_path, capsys):
    path, state = put(tmp_path / "log.parquet", CONTINUOUS), tmp_path / "state"
    one_off = ci_test(path, "x", "y", "z")
    assert [each["code"] for each in one_off.notices] == [
        "inconclusive",
        "continuous_column",
        "row_id_strata",
    ]
    assert [each["message"] for each in one_off.notices] == one_off.warnings
    assert "numeric='z'" in one_off.warnings[1] and "`bins`" in one_off.reason
    # The command makes the state, and each reader gets its own spelling from it.
    assert (
        cli.run(["update", str(state), str(path), *["-x", "x", "-y", "y", "-z", "z", "--json"]])
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert "--numeric 'z'" in printed["notices"][1]["message"] and "--bin" in printed["reason"]
    assert Monitor(state).result().notices == one_off.notices


def test_a_blocked_state_gives_each_reader_its_spelling(tmp_path, capsys):
    put(tmp_path / "logs/a.csv", "x,y\n1,2\n")
    monitor = Monitor(tmp_path / "state", "x", "y")
    monitor.update(tmp_path / "logs")
    put(tmp_path / "logs/b.csv", "x\n1\n")
    with pytest.raises(DataError):
        monitor.update(tmp_path / "logs")
    assert "on_bad_file='skip'" in monitor.result().blocked
    cli.run(["status", str(tmp_path / "state"), "--json"])
    assert "--on-bad-file skip" in json.loads(capsys.readouterr().out)["blocked"]
    assert "alias='OLD=NEW'" in "".join(
        monitor.update(tmp_path / "logs", on_bad_file="skip").warnings
    )


def test_a_warning_that_an_earlier_release_stored_gets_its_code():
    stored = {"continuous a b": "One.", "new header": "Two.", "unheard of": "Three."}
    assert {topic: each.code for topic, each in _warnings_from_json(stored).items()} == {
        "continuous_column a b": "continuous_column",
        "new_header": "new_header",
        "unheard of": "other",
    }
