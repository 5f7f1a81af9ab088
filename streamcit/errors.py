"""The errors that streamcit raises. Each carries the command's exit status."""

from streamcit.messages import Message, as_message


class StreamcitError(Exception):
    """The base of every error that streamcit raises on purpose."""

    exit_status = 2

    def __init__(self, *args: object) -> None:
        super().__init__(*(str(arg) if isinstance(arg, Message) else arg for arg in args))
        self._message = args[0] if args and isinstance(args[0], Message) else None


class UsageError(StreamcitError, ValueError):
    """An argument or option makes no sense."""


class DataError(StreamcitError):
    """The input is absent, damaged, or does not fit the question."""


class StateError(StreamcitError):
    """A state is damaged, too new, or does not fit the request. It was left untouched."""


class StorageError(StreamcitError):
    """A disk or object store failed or refused."""

    exit_status = 3


class ClusterError(StreamcitError):
    """The dask cluster could not be reached or could not finish."""

    exit_status = 3


class ConflictError(StorageError):
    """Other writers kept committing first. Nothing was lost; run again."""


def message_of(error: Exception) -> Message:
    """An error's sentence in both spellings. `str(error)` is the one with keywords."""
    return getattr(error, "_message", None) or as_message(str(error))
