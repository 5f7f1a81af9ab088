"""Decode ORC in child processes, since it has no checksums and damage can crash Arrow's reader."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.sources.formats.orc import decoder as program
from streamcit.sources.formats.orc.decoder import END, ERROR, IDLE_SECONDS, READ


class _Decoder:
    """A child process that runs `decoder.py`."""

    def __init__(self) -> None:
        self.owner, self.idle_since = os.getpid(), time.monotonic()
        self.process = subprocess.Popen(
            [sys.executable, "-P", program.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(os.path.isabs, sys.path))},
            process_group=0,  # Ctrl-C then reaches only the parent, which ends the child.
        )
        # Waiting for the child keeps it from becoming a zombie when it exits by itself.
        threading.Thread(target=self.process.wait, daemon=True).start()

    def exchange(self, *messages: Any) -> tuple[int, Any]:
        """Send these messages to the child, and return its next answer."""
        questions, answers = self.process.stdin, self.process.stdout
        assert questions and answers
        try:
            for message in messages:
                pickle.dump(message, questions, pickle.HIGHEST_PROTOCOL)
                questions.flush()
            return pickle.load(answers)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise _exit_error(self.process) from None

    def end(self) -> None:
        self.process.kill()
        with suppress(BrokenPipeError), self.process:
            pass  # Leaving the block closes the pipes.


def _exit_error(process: subprocess.Popen[bytes]) -> Exception:
    try:
        status = process.wait(IDLE_SECONDS)
    except subprocess.TimeoutExpired:
        return pa.ArrowInvalid("it made the decoder answer nonsense")
    if status == -signal.SIGKILL:
        return pa.ArrowMemoryError("its decoder was killed")
    if status < 0:
        return pa.ArrowInvalid(f"it crashed the decoder with {signal.Signals(-status).name}")
    return RuntimeError(f"{sys.executable} could not run the ORC decoder")


_idle: list[_Decoder] = []


def _take_decoder() -> _Decoder:
    """Reuse an idle decoder, or start one. A decoder near its idle timeout is not reused."""
    with suppress(IndexError):
        while decoder := _idle.pop():
            if decoder.owner != os.getpid():  # After a fork, it belongs to the parent process.
                continue
            is_fresh = time.monotonic() - decoder.idle_since < IDLE_SECONDS / 2
            if is_fresh and decoder.process.returncode is None:
                return decoder
            decoder.end()
    return _Decoder()


def isolated(job: Callable[..., Iterator[Any]], file: Any, size: int, *arguments: Any) -> Any:
    """Run a job of `decoder.py` in a child process, and yield the job's items.

    This process reads the file for the child, so that its credentials and retries apply.
    """
    decoder, kind = _take_decoder(), ERROR
    try:
        kind, content = decoder.exchange((job.__name__, size, arguments))
        while kind != END:
            if kind == ERROR:
                raise content
            if kind == READ:
                position, length = content
                file.seek(min(position, size))
                kind, content = decoder.exchange(file.read(length))
            else:
                yield content
                kind, content = decoder.exchange()
    finally:
        if kind == END:
            decoder.idle_since = time.monotonic()
            _idle.append(decoder)
        else:
            decoder.end()
