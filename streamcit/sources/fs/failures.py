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
_PERMISSIONS = {  # by S3's name for the request
    "GetObject": "s3:GetObject",
    "HeadObject": "s3:GetObject",
    "ListObjectsV2": "s3:ListBucket",
    "HeadBucket": "s3:ListBucket",
    "PutObject": "s3:PutObject",
    "CreateMultipartUpload": "s3:PutObject",
    "DeleteObject": "s3:DeleteObject",
    "CreateSession": "s3express:CreateSession",
}


class UnfinishedFile(DataError):
    """A file is incomplete, perhaps because its writer has not finished."""

    def __init__(self, problem: Text, url: str = "") -> None:
        super().__init__(problem)
        self.url = url


class ChangedFile(UnfinishedFile):
    """A file was changed or removed while it was being read."""

    exit_status = 3


def changed_file(url: str, is_removed: bool) -> ChangedFile:
    return ChangedFile(
        f"{public(url)} was {'removed' if is_removed else 'changed'} while it was being read. "
        "Run again when its writer has finished.",
        url,
    )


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
    if s3_code(error) == "InvalidObjectState":
        return StorageError(
            f"{url} is archived, in a storage class such as Glacier. "
            + message("Restore it, or leave it out with {--exclude}.")
        )
    permission = _PERMISSIONS.get(getattr(error.__cause__, "operation_name", ""))
    if permission and s3_code(error) in ("AccessDenied", "403"):
        return StorageError(
            f"Access to {url} was denied: {detail.rstrip('.')}. The credentials need the "
            f"permission {permission} there."
        )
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


def s3_code(error: BaseException) -> str:
    """S3's name for an error that s3fs raised, or "". The answer to a HEAD has only its status."""
    response = getattr(error.__cause__, "response", None)
    return str(response.get("Error", {}).get("Code", "")) if isinstance(response, dict) else ""


def is_throttling(error: BaseException) -> bool:
    is_named = re.search("SlowDown|reduce your request rate", str(error))
    return bool(is_named) or s3_code(error) in ("SlowDown", "503", "429", "TooManyRequests")


def is_timeout(error: BaseException) -> bool:
    return isinstance(error, TimeoutError) or "Timeout" in type(error).__name__


def is_transient(error: Exception) -> bool:
    is_permanent = isinstance(error, (*PERMANENT_ERRORS, TypeError, NotImplementedError))
    return not is_permanent and not re.search(
        "Credential|ParamValidation|BadZipFile|ReadError|Profile", type(error).__name__
    )
