import copy
import functools
import json
import logging
import math
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

from streamcit.compiling import exercises
from streamcit.counts.encoding.keys import Texts
from streamcit.jit import first_use, interpreter, kernel, numeric_kernel
from streamcit.jit.interpreter import GaveUp, arrays_in, interpret
from streamcit.sources.text import tokenizer
from tests.jit.fallbacks import unexpected_fallbacks
from tests.support.logs import assert_same


def assert_alike(plain, compiled):
    if isinstance(compiled, tuple):
        for pair in zip(plain, compiled, strict=True):
            assert_alike(*pair)
    elif isinstance(compiled, np.ndarray) and compiled.dtype.names:
        for name in compiled.dtype.names:
            assert_alike(plain[name], compiled[name])
    elif np.asarray(compiled).dtype.kind == "f":
        finite = np.abs(np.asarray(compiled)[np.isfinite(compiled)])
        np.testing.assert_allclose(plain, compiled, rtol=1e-9, atol=1e-13 * finite.max(initial=0))
    else:
        assert type(plain) is type(compiled)
        np.testing.assert_array_equal(plain, compiled)


def plain_outcome(dispatcher, arguments):
    """Return a kernel's answer as plain Python, and copies of its arguments afterwards.

    The kernel runs on the real arguments, which may share memory, and they are then restored.
    """
    before = [(array, array.copy()) for array in arrays_in(arguments) if array.flags.writeable]
    outcome = copy.deepcopy((interpret(dispatcher, arguments, 0.2), arguments))
    for array, content in before:
        array[...] = content
    return outcome


def watch_twins(monkeypatch, faults):
    """Record in `faults` the error of any twin. Return the set of twins not called yet.

    The log cannot show this for an intrinsic's twin, whose error looks like that of its caller.
    """
    uncalled = set()

    def watched(name, twin, *arguments):
        uncalled.discard(name)
        try:
            return twin(*arguments)
        except TimeoutError:
            raise
        except Exception as error:
            faults[name] = repr(error)
            raise

    monkeypatch.setattr(interpreter, "_translated", {})  # Its functions call the unwatched twins.
    for original, twin in interpreter.twins.items():
        uncalled.add(name := f"the twin of {original.__name__}")
        monkeypatch.setitem(interpreter.twins, original, functools.partial(watched, name, twin))
    return uncalled


def test_every_kernel_gives_as_plain_python_what_it_gives_compiled(tmp_path, monkeypatch, caplog):
    seen, faults, compared = set(), {}, set()
    caplog.set_level(logging.INFO, "streamcit.jit")

    def both_ways(dispatcher, *arguments):
        name = f"{dispatcher.__module__}.{dispatcher.__name__}"
        if (key := (name, exercise_number)) in seen:
            return dispatcher(*arguments)
        seen.add(key)
        try:
            with mock.patch.dict(dispatcher.py_func.__globals__, {dispatcher.__name__: dispatcher}):
                plain = plain_outcome(dispatcher, arguments)
        except GaveUp as error:
            if not isinstance(error.__cause__, TimeoutError):
                faults[name] = repr(error.__cause__)
            return dispatcher(*arguments)
        compiled = dispatcher(*arguments)
        compared.add(name)
        try:
            # A kernel's twin need not leave the same values in its scratch arrays.
            parts = 1 if dispatcher in interpreter.twins else 2
            assert_alike(plain[:parts], (compiled, arguments)[:parts])
        except AssertionError as error:
            faults[name] = " ".join(str(error).split())[:300]
        return compiled

    # Every kernel must be imported and compiled before `both_ways` replaces it in its module.
    for exercise in exercises(tmp_path, rows=400):
        exercise()
    kernels = [
        (module, name, value)
        for module in [each for name, each in sys.modules.items() if name.startswith("streamcit.")]
        for name, value in vars(module).items()
        if isinstance(value, Dispatcher) and value.signatures and "_compile_for_args" in vars(value)
    ]
    uncalled_twins = watch_twins(monkeypatch, faults)
    for *_, value in kernels:
        interpreter.as_python(value)
    for module, name, value in kernels:
        monkeypatch.setattr(module, name, functools.partial(both_ways, value))
    (tmp_path / "again").mkdir()
    encode_integer_text = Texts.of([b"-12"]).values  # Only this reaches the twin of `store_word`.
    again = [*exercises(tmp_path / "again", rows=400), encode_integer_text]
    for exercise_number, exercise in enumerate(again):  # noqa: B007
        exercise()
    assert not faults, "\n".join(f"{name}: {fault}" for name, fault in faults.items())
    assert not unexpected_fallbacks(caplog.messages)
    assert not uncalled_twins
    assert len(compared) >= 0.9 * len({name for name, *_ in seen}) >= 30


@kernel
def _mixed(data, out):
    word = np.uint64(1)
    for k in range(len(data)):
        word = word * np.uint64(0x9E3779B97F4A7C15) + np.uint64(data[k] * data[k])
        out[k] = math.log(data[k]) + math.lgamma(data[k] + 0.5)
    return word


@kernel
def _fill_then_divide(out, steps, divisor):
    for k in range(steps):
        out[k % len(out)] += 1
    return 1 / divisor


def test_words_wrap_narrow_elements_widen_and_nothing_raises():
    data, (plain, compiled) = np.array([200, 0, 255, 7] * 9, np.uint8), np.zeros((2, 36))
    with first_use.in_mode("always"):
        assert interpret(_mixed, (data, plain), 9) == _mixed(data, compiled)
    assert plain.tolist() == compiled.tolist() and plain[1] == -math.inf


def test_a_deadline_ends_with_its_call():
    out = np.zeros(4, np.int64)
    with pytest.raises(GaveUp, match="out of time"):
        interpret(_fill_then_divide, (out, 10_000, 1), 0)
    assert interpreter.run_as_python(_fill_then_divide, out, 10_000, 1) == 1


@numeric_kernel
def _swap_then_divide(records, grid, divisor):
    records[0] = records[1]
    records[1]["count"] += 1
    grid[0, 1] += records[0]["count"]
    grid[1, 0] = grid[0, 1] / records[2]["count"] / divisor


@pytest.mark.parametrize(("divisor", "quotient"), [(2.0, 0.5), (0.0, math.inf)])
def test_unboxed_records_are_copied_and_a_division_by_zero_is_redone(divisor, quotient):
    records, grid = np.array([(1.0,), (4.0,), (5.0,)], [("count", "f8")]), np.ones((2, 2))
    interpret(_swap_then_divide, (records, grid, divisor), 9)
    assert records["count"].tolist() == [4, 5, 5]
    assert grid.tolist() == [[1, 5], [quotient, 1]]


def test_a_wide_text_file_is_split_without_compiling(monkeypatch):
    fresh = kernel(tokenizer._split.py_func)
    monkeypatch.setitem(interpreter.twins, fresh, interpreter.twins[tokenizer._split])
    monkeypatch.setattr(fresh._cache, "has", lambda *_: False)
    monkeypatch.setattr(tokenizer, "_split", fresh)
    data = (b"a,b,c," + b"long" * 25 + b"\n") * 30_000
    with first_use.in_mode("needed"):
        texts, _ = tokenizer.split_fields(data, tokenizer.Dialect(","), 4, 4, [0, 1, 2])
    assert [own.data.tobytes() for own in texts] == [b"a" * 30_000, b"b" * 30_000, b"c" * 30_000]
    assert not fresh.signatures


@pytest.mark.parametrize(("steps", "divisor"), [(4, 0), (10**9, 1)])
def test_what_python_cannot_do_or_not_in_time_is_undone_and_compiled(steps, divisor, monkeypatch):
    fresh, out = kernel(_fill_then_divide.py_func), np.zeros(4, np.int64)
    monkeypatch.setattr(fresh._cache, "has", lambda *_: False)
    with first_use.in_mode("needed"):
        assert fresh(out, 4, 2) == 0.5 and not fresh.signatures
        assert fresh(out, steps, divisor) == (1.0 if divisor else math.inf)
    assert out.tolist() == [1 + steps // 4] * 4 and fresh.signatures


def test_whole_results_are_the_same_without_any_machine_code(tmp_path):
    """This also checks what the twins write to their arguments, through its effect on results."""
    program = """if True:
        import json, pathlib, sys
        from streamcit.compiling import exercises
        from streamcit.jit import first_use, store
        folder = pathlib.Path(sys.argv[1])
        store.write_to(folder)
        first_use._LEAST_SECONDS = 1e9
        chosen = list(exercises(folder, rows=400))[:7]
        print(json.dumps([exercise().to_dict() for exercise in chosen]))
    """
    (tmp_path / "plain").mkdir()
    environment = os.environ | {"STREAMCIT_COMPILE": "needed"}
    command = [sys.executable, "-c", program, tmp_path / "plain"]
    plain = json.loads(subprocess.check_output(command, env=environment))
    assert all(path.stem == "log" for path in (tmp_path / "plain").iterdir() if path.is_file())
    for found, exercise in zip(plain, exercises(tmp_path, rows=400), strict=False):
        assert_same(found, exercise())
