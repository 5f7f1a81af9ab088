"""`streamcit watch`: update a state repeatedly, until a signal stops it."""

import signal
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import click

from streamcit import wording
from streamcit.cli.output import Output, exit_status
from streamcit.common.safe_text import printable
from streamcit.errors import StorageError, message_of
from streamcit.wording import Facts

if TYPE_CHECKING:
    from streamcit.result import Result


def keep_updating(
    update: Callable[[], "Result"], seconds: float, output: Output, check: bool
) -> int:
    """Update every `seconds`, print the results that changed, and return the exit status.

    Commits are atomic, so a signal may interrupt an update at any point.
    """

    def stop(*_: Any) -> None:
        raise KeyboardInterrupt

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    shown = None
    try:
        from streamcit.sources.discovery.listing import MissingSource

        while True:
            try:
                result = update()
            except (StorageError, MissingSource) as error:
                is_mistake = isinstance(error, MissingSource) or isinstance(
                    error.__cause__, PermissionError
                )
                if is_mistake and shown is None:
                    raise
                cause = printable(message_of(error).with_flags)
                click.echo(f"{_now()} {cause} Trying again.", err=True)
            else:
                counts = result.rows, result.rows_dropped, result.files_pending
                snapshot = counts, result.alarm, result.events, result.rows_left_out, result.blind
                if result.files_new or snapshot != shown:
                    output.result(result, _show_line)
                shown = snapshot
                if check and (status := exit_status(result)):
                    return status
            time.sleep(seconds)
    except KeyboardInterrupt:
        return 0
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _show_line(facts: Facts) -> None:
    alarm = "no alarm, but BLIND" if facts["blind"] else "no alarm"
    if facts["alarm"]:
        alarm = "ALARM"
    click.echo(
        f"{_now()}  {facts['rows']:,} rows  {facts['files_new']:,} new and "
        f"{facts['files_pending']:,} pending files  "
        f"p={wording.pvalue_text(facts['log10_pvalue'])}  {alarm}"
    )
