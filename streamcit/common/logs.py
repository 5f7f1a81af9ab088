"""Logging. Decisions are logged at INFO, and details at DEBUG, below the `streamcit` logger."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from types import TracebackType

from streamcit.common.safe_text import printable, scrubbed


def logger(name: str) -> logging.Logger:
    """A logger whose lines hold no secrets and no control characters, whatever the handler."""
    log = logging.getLogger(name)
    log.addFilter(_make_safe)
    return log


def _make_safe(record: logging.LogRecord) -> bool:
    record.msg, record.args = printable(scrubbed(record.getMessage())), None
    return True


_log = logger(__name__)


class suppress:
    """Like `contextlib.suppress`, but it logs the error.

    Give `failing_to` where the failure matters to a user, as in "remove old files". It is then
    logged at INFO. Without it the error is an expected one, and is logged at DEBUG.
    """

    def __init__(self, *kinds: type[Exception], failing_to: str = "") -> None:
        self._kinds, self._failing_to = kinds, failing_to

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: type | None, error: BaseException | None, _: TracebackType | None
    ) -> bool:
        if kind is None or not issubclass(kind, self._kinds):
            return False
        if self._failing_to:
            _log.info("Could not %s: %s: %s", self._failing_to, kind.__name__, error)
        elif _log.isEnabledFor(logging.DEBUG):
            caller = sys._getframe(1)
            place = f"{caller.f_globals['__name__']}.{caller.f_code.co_name}"
            _log.debug("%s went on after %s: %s", place, kind.__name__, error)
        return True


@contextlib.contextmanager
def timed(log: logging.Logger, stage: str) -> Iterator[None]:
    """Log how long a stage took, if it finishes."""
    start = time.perf_counter()
    yield
    log.info("%s took %.3f s.", stage, time.perf_counter() - start)
