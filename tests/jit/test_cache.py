"""The kernel cache, in real processes. These tests cover each private numba name that we use."""

import fcntl
import gc
import json
import os
import subprocess
import sys
import time

import pytest

from streamcit.jit import first_use, kernel, store
from streamcit.jit.digest import _DependencyWalker, kernel_digest
from tests.support.logs import QUESTION, assert_same, log, put, run_command

CALLEE = """
from streamcit.jit import subroutine
FACTOR = 3
UNUSED = 1
@subroutine
def scaled(value):
    return FACTOR * value
"""
CALLER = """
import sys
from streamcit.jit import kernel
from toy import callee
@kernel
def total(value):
    return callee.scaled(value) + 1
def main():
    print(total(2), len(total.stats.cache_hits), "numba.np.linalg" in sys.modules)
"""


def run(install, cache, callee=CALLEE, before=""):
    """Return a toy kernel's answer, its cache hits, and whether numba's compiler was set up."""
    for name, source in (("__init__", ""), ("callee", callee), ("caller", CALLER)):
        put(install / f"toy/{name}.py", source)
    program = (
        f"{before}\nimport sys; sys.path.append({str(install)!r}); import toy.caller as c; c.main()"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "STREAMCIT_COMPILE": "always"}
    done = subprocess.run([sys.executable, "-Bc", program], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().strip()


def test_code_is_shared_by_content_and_damage_only_costs_time(tmp_path):
    cache = tmp_path / "cache"
    assert run(tmp_path / "a", cache) == "7 0 True"
    moved_and_edited = "\n\n" + CALLEE.replace("UNUSED = 1", "UNUSED = 2")
    assert run(tmp_path / "b", cache, moved_and_edited) == "7 1 False"
    (path,) = cache.rglob("total-*")
    path.write_bytes(path.read_bytes()[:-100])
    assert run(tmp_path / "a", cache) == "7 0 True"
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert run(tmp_path / "a", cache, CALLEE.replace("= 3", "= 4"), no_room) == "9 0 True"
    assert list(path.parent.iterdir()) == [path]


def test_a_cached_kernel_can_be_compiled_into_another(tmp_path):
    callee = CALLEE.replace("subroutine", "kernel")
    assert run(tmp_path, tmp_path / "cache", callee) == "7 0 True"
    next((tmp_path / "cache").rglob("total-*")).unlink()
    assert run(tmp_path, tmp_path / "cache", callee) == "7 0 True"


@pytest.mark.parametrize(
    ("folder", "mode", "is_used"),
    [("above/cache/streamcit", 0o770, False), ("above", 0o777, False), ("above", 0o1777, True)],
)
def test_a_cache_that_others_can_change_is_not_used(tmp_path, folder, mode, is_used, monkeypatch):
    (cache := tmp_path / "above/cache/streamcit").mkdir(0o700, parents=True)
    (tmp_path / folder).chmod(mode)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache.parent))
    assert (store._first_writable.__wrapped__() == cache) == is_used


def test_no_digest_depends_on_the_process():
    import streamcit.compiling  # noqa: F401

    first_uses = [each for each in gc.get_objects() if type(each) is first_use.FirstUse]
    assert len(first_uses) > 20
    for each in first_uses:
        description = _DependencyWalker({"streamcit"}).describe(each._dispatcher)
        assert not [part for part in description if " at 0x" in part]
    assert len({kernel_digest(each._dispatcher).sha256 for each in first_uses}) > 20


def test_kernels_are_compiled_without_reference_counts():
    @kernel
    def allocates(size):
        return len([size] * size)

    with first_use.in_mode("always"), pytest.raises(Exception, match="NRT"):
        allocates(3)


def test_a_first_run_compiles_nothing_and_leaves_that_to_the_background(tmp_path):
    cache = tmp_path / "cache/streamcit"
    # The path is relative, and the background process runs in another folder.
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "STREAMCIT_COMPILE": "auto"}
    arguments = "test", put(tmp_path / "log.csv", log().to_pandas().to_csv()), *QUESTION, "--json"
    first = run_command(*arguments, env=environment, cwd=tmp_path)
    assert [path.name for path in cache.iterdir()] == ["compiling.lock"], first.stderr
    with open(cache / "compiling.lock") as lock:
        deadline = time.monotonic() + 200
        while len(list(cache.iterdir())) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.1)
        os.unlink(lock.name)  # The background process then stops after its current kernel.
        fcntl.flock(lock, fcntl.LOCK_EX)
    assert_same(json.loads(first.stdout), json.loads(run_command(*arguments).stdout))


def test_compile_says_where_the_code_is_or_why_it_cannot_be_kept(tmp_path):
    done = run_command("compile")
    assert done.returncode == 0, done.stderr
    assert str(store.writable_folder()).encode() in done.stdout
    program = "import sys, pathlib, streamcit.cli as cli, streamcit.jit.store as store\n"
    program += "store.INSTALL_FOLDER = pathlib.Path(sys.argv.pop()); cli.main()"
    below_a_file = put(tmp_path / "file", "") / "kernels"
    command = [sys.executable, "-c", program, "compile", "--shared", below_a_file]
    refused = subprocess.run(command, capture_output=True)
    assert refused.returncode == 3 and b"Cannot write the kernels" in refused.stderr
