"""The `streamcit` command. Heavy imports wait until a command runs, so that --help is quick."""

import gc
import os
import signal
import sys
from collections.abc import Sequence

import click

from streamcit.cli.commands import streamcit
from streamcit.common.logs import suppress
from streamcit.common.safe_text import printable
from streamcit.errors import StreamcitError, message_of

_FAILURE = 3
_INTERRUPTED = 130


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status. Only --check can make the status 1."""
    try:
        with streamcit.make_context("streamcit", list(arguments)) as context:
            try:
                return streamcit.invoke(context) or 0
            finally:
                _start_background_compile()  # Closing the context removes the log handler of -v.
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return 2
    except KeyboardInterrupt:
        click.echo("Interrupted.", err=True)
        return _INTERRUPTED
    except BrokenPipeError:
        with suppress(OSError):  # Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except Exception as error:
        if "--debug" in arguments:
            import traceback

            traceback.print_exc()
        click.echo(f"Error: {printable(_explained(error))}", err=True)
        return error.exit_status if isinstance(error, StreamcitError) else _FAILURE


def main() -> None:
    # Our own thread pool uses every core. BLAS's threads would compete, and are slow to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports create most of the objects and no garbage, so frequent collections would be wasted.
    gc.set_threshold(1_000_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    status = run(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    # Everything is closed by now, and the interpreter's shutdown would take a fifth of a second.
    os._exit(status)


def _start_background_compile() -> None:
    """The library leaves this to atexit, which the os._exit in `main` skips."""
    if background := sys.modules.get("streamcit.jit.background"):
        background.start()


def _explained(error: Exception) -> str:
    if isinstance(error, StreamcitError):
        return message_of(error).with_flags
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Give a lower --memory-limit."
    return f"Unexpected {type(error).__name__}: {error}. --debug shows where."
