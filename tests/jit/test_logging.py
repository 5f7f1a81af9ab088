"""What `jit/` logs about compiling, falling back, and the cache."""

import fcntl
import logging
import re
import subprocess
from unittest import mock

import numpy as np
import pytest

from streamcit.counts.encoding import ranges
from streamcit.jit import background, first_use, interpreter, kernel, numeric_kernel, store
from tests.jit.fallbacks import unexpected_fallbacks

NAME = "tests.jit.test_logging._share"


def _share(values, steps, divisor):
    for k in range(steps):
        values[k % len(values)] += 1
    return values[0] / float(divisor) + 1 // divisor


def _mean(values, count):
    return values[0] / count


def _total(values):
    return values.sum()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch, caplog):
    """An empty kernel cache, in the mode "needed", with the log at INFO."""
    monkeypatch.setattr(store, "_chosen", [tmp_path])
    monkeypatch.setattr(store, "failures", [])
    monkeypatch.setenv(first_use.MODE_VARIABLE, "needed")
    caplog.set_level(logging.INFO, "streamcit")
    return tmp_path


def compile_share():
    """Call a new dispatcher, which has no machine code yet, in the mode "always"."""
    with first_use.in_mode("always"):
        assert kernel(_share)(np.zeros(2), 2, 1) == 2


def compile_reasons(caplog):
    return re.findall(rf"Compiled kernel {NAME} in \d+\.\d\d s, because (.*)\.", caplog.text)


def test_a_compile_is_logged_at_info_and_a_load_at_debug(caplog):
    compile_share()
    assert compile_reasons(caplog) == ["the compile mode is 'always'"]
    caplog.clear()
    caplog.set_level(logging.DEBUG, "streamcit")
    compile_share()
    loaded = "streamcit.jit.cache", logging.DEBUG, f"Loaded kernel {NAME} from the cache."
    assert caplog.record_tuples == [loaded]


def test_plain_python_is_logged_at_debug(caplog):
    caplog.set_level(logging.DEBUG, "streamcit")
    kernel(_share)(np.zeros(2), 2, 1)
    message = f"Ran kernel {NAME} as plain Python, by its source."
    assert caplog.record_tuples == [("streamcit.jit.interpreter", logging.DEBUG, message)]


@pytest.mark.parametrize(
    ("module", "limit"), [(first_use, "_MOST_ARGUMENT_BYTES"), (interpreter, "_MOST_ELEMENTS")]
)
def test_a_compile_for_a_large_input(module, limit, caplog, monkeypatch):
    monkeypatch.setattr(module, limit, 1)
    kernel(_share)(np.zeros(2), 2, 1)
    assert compile_reasons(caplog) == ["its input is too large for plain Python"]


def test_a_compile_after_running_out_of_time(caplog):
    kernel(_share)(np.zeros(2), 10**8, 1)
    assert compile_reasons(caplog) == ["it ran out of time as plain Python"]
    assert len(caplog.messages) == 1


def test_a_compile_after_plain_python_fails(caplog):
    kernel(_share)(np.zeros(2), 2, 0)
    assert caplog.messages[0].startswith(f"Kernel {NAME}: its source raised ZeroDivisionError: ")
    assert compile_reasons(caplog) == ["it failed as plain Python"]


def test_a_twin_that_raises_is_logged_and_one_that_declines_is_not(caplog, monkeypatch):
    share = kernel(_share)
    twin = mock.Mock(side_effect=[NotImplemented, ZeroDivisionError("no luck")])
    monkeypatch.setitem(interpreter.twins, share, twin)
    assert share(np.zeros(2), 2, 1) == share(np.zeros(2), 2, 1) == 2
    message = f"Kernel {NAME}: its twin raised ZeroDivisionError: no luck. A slower way takes over."
    assert caplog.messages == unexpected_fallbacks(caplog.messages) == [message]


def test_only_some_errors_of_the_unboxed_way_are_expected(caplog):
    assert numeric_kernel(_mean)(np.ones(2), 0) == np.inf
    assert "its unboxed source raised ZeroDivisionError" in caplog.text
    assert not unexpected_fallbacks(caplog.messages)
    assert numeric_kernel(_total)(np.ones(2)) == 2  # A memoryview has no `sum`.
    (line,) = unexpected_fallbacks(caplog.messages)
    assert "its unboxed source raised AttributeError" in line


def test_a_damaged_file_is_logged_once(cache, caplog):
    compile_share()
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    caplog.clear()
    share = kernel(_share)
    assert share(np.zeros(2), 2, 1) == share(np.zeros(2), 2, 1) == 2
    damaged = f"Could not use the cached kernel {path}: ValueError: the file is damaged"
    assert caplog.messages == [damaged]
    compile_share()
    assert store.load(path.name) is not None


def test_an_intact_file_that_numba_cannot_load(cache, caplog):
    compile_share()
    (path,) = cache.iterdir()
    store.save(path.name, b"not machine code")
    caplog.clear()
    assert kernel(_share)(np.zeros(2), 2, 1) == 2
    assert caplog.messages[0].startswith(f"Could not load the cached code of kernel {NAME}: ")
    assert compile_reasons(caplog) == ["its cached code could not be loaded"]


def test_a_cache_that_cannot_be_written(cache, caplog):
    store.write_to(cache / "gone")
    compile_share()
    assert f"Could not write to the kernel cache {cache / 'gone'}: FileNotFoundError" in caplog.text
    assert len(store.failures) == 1


def test_folders_that_cannot_keep_the_cache(cache, caplog, monkeypatch):
    below_a_file, shared = cache / "file/kernels", cache / "shared"
    below_a_file.parent.touch()
    shared.mkdir()
    shared.chmod(0o777)
    monkeypatch.setattr(store, "_user_folders", lambda: [below_a_file, shared])
    assert store._first_writable.__wrapped__() is None
    first, second, last = caplog.messages
    assert first.startswith(f"Could not keep the kernel cache in {below_a_file}: FileExists")
    assert second.endswith("other users may write to the folder, or replace it")
    assert last.startswith("No folder can keep the kernel cache")


@pytest.fixture
def popen(monkeypatch):
    """A stand-in for the background process, with one kernel waiting for it."""
    monkeypatch.setattr(background, "_pending", {})
    monkeypatch.setattr(background.os, "setpriority", mock.Mock())
    monkeypatch.setattr(subprocess, "Popen", popen := mock.Mock())
    popen.return_value.pid = 123
    with first_use.in_mode("auto"):
        kernel(ranges._write_ranges.py_func)(*np.zeros((3, 1), np.int64))
    return popen


def test_a_background_compile_that_starts(popen, caplog):
    background.start()
    assert caplog.messages == ["Started a background compile of 1 kernel(s), in process 123."]


def test_a_background_compile_that_cannot_start(popen, caplog):
    popen.side_effect = OSError("no more")
    background.start()
    assert caplog.messages == ["Could not start compiling in the background: OSError: no more"]


def test_a_background_compile_that_is_already_running_is_no_failure(popen, cache, caplog):
    with open(cache / "compiling.lock", "wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        background.start()
    assert not popen.called and not caplog.messages
