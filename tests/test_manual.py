"""The docstrings, the messages for each kind of caller, and every snippet of the manual."""

import doctest
import inspect
import os
import pydoc
import re
import shlex
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import streamcit
from examples.local_s3 import s3_environment
from streamcit import adapters, polynomial
from streamcit.cli import run
from streamcit.config import options
from tests.support.logs import QUESTION, log, put

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = [
    target
    for module in (streamcit, adapters, polynomial)
    for name in module.__all__
    if callable(target := getattr(module, name))
    and not (isinstance(target, type) and issubclass(target, Exception))
]
PUBLIC += [streamcit.Monitor.update, streamcit.Monitor.result, streamcit.Monitor.reset]
PUBLIC += [streamcit.Result.table]


@pytest.mark.parametrize("target", PUBLIC, ids=lambda target: target.__qualname__)
def test_help_names_every_parameter_and_its_example_runs(target, tmp_path, monkeypatch):
    text, parameters = pydoc.render_doc(target, renderer=pydoc.plaintext), set()
    function = target.__init__ if isinstance(target, type) else target
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (group,) = typing.get_args(typing.get_type_hints(function)[name])
            parameters |= group.__annotations__.keys()
        elif name != "self" and name[0] != "_":
            parameters.add(name)
    entries = re.findall(r"^[ |]*(\w+(?:, \w+)*)(?: : .*)?$", text, re.MULTILINE)
    assert parameters - {name for entry in entries for name in entry.split(", ")} == set()
    if not isinstance(target, type):
        assert re.search(r"Returns\n *-------", text)
    if hasattr(function, "__wrapped__") or "raise " in inspect.getsource(target):
        assert re.search(r"Raises\n[ |]*------", text)

    monkeypatch.chdir(tmp_path)
    names = dict(vars(sys.modules[target.__module__]))
    example = doctest.DocTestParser().get_doctest(target.__doc__, names, target.__name__, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_the_reference_has_the_options_as_described():
    lines = ["| flag | keyword | meaning |", "|---|---|---|"]
    for keyword, about in options.described(options.StateOptions).items():
        flag = f"`{options.flag_of(keyword, about)} {about.example}`" if about.has_flag else ""
        meaning = about.meaning.replace("*", "\\*")
        lines.append(f"| {flag} | `{keyword}` | {meaning} |")
    table = "\n".join(lines)
    assert f"\n\n{table}\n\n" in (ROOT / "docs/reference.md").read_text(), f"Paste this:\n{table}"


def test_errors_and_advice_name_the_keyword_in_python_and_the_flag_in_the_command(tmp_path, capsys):
    table = log().sort_by("x").append_column("user_id", [[k // 3 for k in range(600)]])
    path = str(put(tmp_path / "log.parquet", table))
    with pytest.raises(streamcit.UsageError, match=r"^min_effect must be"):
        streamcit.ci_test(path, "x", "y", min_effect=2)
    assert run(["test", path, *QUESTION, "--min-effect", "2"]) == 2
    assert "Error: --min-effect must be" in capsys.readouterr().err

    for found in (
        streamcit.ci_test(path, "x", "y"),
        streamcit.screen(path, "x", "y")[0],
        streamcit.Monitor(tmp_path / "state", "x", "y").update(path),
    ):
        assert any(warning.endswith("Give unit='user_id'.") for warning in found.warnings)
    assert run(["status", str(tmp_path / "state")]) == 0
    assert "--unit 'user_id'" in " ".join(capsys.readouterr().err.split())
    for call, keyword in (
        (lambda: streamcit.plan(10, x_levels=0, rows=5), "x_levels"),
        (lambda: streamcit.Monitor(tmp_path / "new", "x", "y", on_missing="no"), "on_missing"),
        (lambda: streamcit.simulate(tmp_path / "new", "flip", rows=-1), "rows"),
        (lambda: adapters.PgmpyTest(table, memory_limit="much"), "memory_limit"),
    ):
        with pytest.raises(streamcit.UsageError, match=f"(?<!-){keyword}"):
            call()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets_run_and_links_lead_somewhere(page, tmp_path, request):
    """Blocks marked `console` or `python` run. Those marked `sh` or `py` need a real cluster."""
    text, folder = page.read_text(), str(Path(sys.executable).parent)
    environment = os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target

    def run_python():
        if code := "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
            if "s3://" in code and page.parent.name == "guides":
                environment.update(s3_environment(request.getfixturevalue("s3_endpoint")))
            subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)

    def run_commands():
        for block in re.findall(r"```console\n(.*?)```", text, re.DOTALL):
            for line, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", block, re.MULTILINE):
                printed = subprocess.check_output(
                    shlex.split(line), cwd=tmp_path, env=environment, text=True
                )
                assert set(shown.splitlines()) <= {"", *printed.splitlines()}, printed

    # Whichever comes first may write what the other reads.
    python_first = text.find("```python") < text.find("```console")
    for step in (run_python, run_commands) if python_first else (run_commands, run_python):
        step()
