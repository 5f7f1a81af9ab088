"""Storage errors: which ones are worth a retry, and what to tell the user."""

import contextlib
import errno
import re
from collections.abc import Iterator

from streamcit.common.safe_text import public, scrubbed
from streamcit.errors import DataError, StorageError
from streamcit.messages import Text, message
from streamcit.sources.fs.urls import is_remote

PERMANENT_ERRORS = (
    FileNotFoundError,
    PermissionError,
    FileExistsError,
    IsADirectoryError,
    NotADirectoryError,
)


class UnfinishedFile(DataError):
    """A file is incomplete, perhaps because its writer has not finished."""

    def __init__(self, problem: Text, url: str = "") -> None:
        super().__init__(problem)
        self.url = url


class ChangedFile(UnfinishedFile):
    """A file was changed or removed while it was being read."""

    exit_status = 3


class Unreachable(StorageError):
    """The store does not answer. Callers make no more requests, since those would time out too."""


@contextlib.contextmanager
def denial_ignored() -> Iterator[None]:
    """Suppress a StorageError that was caused by a lack of permission."""
    try:
        yield
    except StorageError as error:
        if not isinstance(error.__cause__, PermissionError):
            raise


@contextlib.contextmanager
def local_errors(path: str) -> Iterator[None]:
    """Turn an OSError into a StorageError, unless it only says whether the path exists."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError, FileExistsError):
        raise
    except OSError as error:
        raise storage_error(path, error) from error


def storage_error(url: str, error: BaseException) -> StorageError:
    """Explain a failure to the user, with advice and without secrets."""
    kind, url, detail = type(error).__name__, public(url), scrubbed(str(error))
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return StorageError(
            f"No space is left for {url}: {error.strerror}. Free some and run again."
        )
    if not is_remote(url):
        return StorageError(f"Cannot use {url}: {getattr(error, 'strerror', None) or error}.")
    if isinstance(error, PermissionError) or "Credential" in kind:
        where = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY" if "s3://" in url else "the URL"
        return StorageError(
            f"Access to {url} was denied: {detail.rstrip('.')}. "
            + message("Check the credentials, in {where} or {--storage-option}.", where=where)
        )
    if is_timeout(error) or "Connect" in kind:
        endpoint = message("AWS_ENDPOINT_URL or {--storage-option:endpoint_url=URL}.")
        return Unreachable(
            f"Cannot reach the endpoint for {url}: {detail or 'it did not answer in time'}. "
            "Check the network, and " + (endpoint if "s3://" in url else "the URL.")
        )
    return StorageError(f"Storage failed for {url}: {detail or kind}")


def is_timeout(error: BaseException) -> bool:
    return isinstance(error, TimeoutError) or "Timeout" in type(error).__name__


def is_transient(error: Exception) -> bool:
    is_permanent = isinstance(error, (*PERMANENT_ERRORS, TypeError, NotImplementedError))
    return not is_permanent and not re.search(
        "Credential|ParamValidation|BadZipFile|ReadError|Profile", type(error).__name__
    )
