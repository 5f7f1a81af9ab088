"""A state's caches depend on the code that computes them, and on nothing else."""

import ast
import io
import shutil
import sys
import threading
import tokenize
from pathlib import Path

import pytest

import streamcit
from streamcit import Monitor
from streamcit.state.storage import code_digest as digests
from streamcit.state.storage.manifest import Manifest
from tests.state.lake import QUESTION, rows_of

PACKAGE = Path(streamcit.__file__).parent
# These fetch the counts, match options and names, or run the work. They compute no figure.
PLUMBING = {
    "common/checks.py",
    "common/logs.py",
    "execution/engine.py",
    "execution/local/engine.py",
    "sources/columns/names.py",
    "state/storage/increments.py",
    "state/storage/manifest.py",
    "state/storage/store.py",
}


@pytest.mark.parametrize(
    ("name", "addition", "changes"),
    [
        ("report/page.py", "x = 1", False),
        ("sources/fs/s3.py", "x = 1", False),
        ("stats/null/calibrate.py", '\n# "A comment.\n"""A docstring."""', False),
        ("stats/null/calibrate.py", "x = 1", True),
        ("analysis/advice.py", 'x = "# a text"', True),
    ],
)
def test_only_the_computing_code_changes_the_key(name, addition, changes, tmp_path, monkeypatch):
    copy = shutil.copytree(PACKAGE, tmp_path / "p", ignore=shutil.ignore_patterns("__pycache__"))
    before = digests.code_digest()
    monkeypatch.setattr(digests, "_PACKAGE", copy)
    (copy / name).write_text((copy / name).read_text() + addition + "\n")
    assert (digests.code_digest.__wrapped__() != before) == changes


def test_removing_the_prose_leaves_every_statement():
    def tokens(source, skipped_lines=()):
        found = tokenize.tokenize(io.BytesIO(source).readline)
        kept = (each for each in found if each.type != tokenize.COMMENT and each.string.strip())
        return [each.string for each in kept if each.start[0] not in skipped_lines]

    for path in digests.computing_files():
        source = path.read_bytes()
        alone = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Expr)]
        texts = [node.value for node in alone if isinstance(node.value, ast.Constant)]
        docstrings = {node.lineno for node in texts if isinstance(node.value, str)}
        assert tokens(digests.without_prose(source)) == tokens(source, docstrings), path


def test_a_rescoring_runs_no_other_code(tmp_path, monkeypatch):
    options = {"period": "ts=1d", "by": "z", "min_lift": 0.01}
    Monitor(tmp_path, **QUESTION | options).update(rows_of(0, 400, 0))
    monitor, ran = Monitor(tmp_path), set()
    monkeypatch.setattr(Manifest, "has_current_result", False)

    def trace(frame, event, _):
        caller = frame.f_back and frame.f_back.f_code.co_filename
        if event == "call" and caller:
            ran.add((Path(caller), Path(frame.f_code.co_filename)))

    threading.setprofile(trace)
    sys.setprofile(trace)
    try:
        assert monitor.result().segments
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    listed = set(digests.computing_files())
    called = {callee for caller, callee in ran if caller in listed and PACKAGE in callee.parents}
    assert len(called & listed) > 20
    assert {
        str(path.relative_to(PACKAGE)) for path in called - listed if "jit" not in path.parts
    } <= PLUMBING
