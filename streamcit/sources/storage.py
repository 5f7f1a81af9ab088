"""Local and remote files behind one small interface, with retries and plain errors."""

import contextlib
import errno
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar
from urllib.parse import unquote

from streamcit.errors import DataError, StorageError, StreamcitError, UsageError

Output = TypeVar("Output")

_FIRST_CONTACT_SECONDS = 20
_RETRY_PAUSES = (0.1, 0.4, 1.0, 2.0)
# botocore's default of five slow attempts, times ours, would leave users waiting for minutes.
_S3_CLIENT = {"retries": {"mode": "standard", "total_max_attempts": 1}, "max_pool_connections": 64}
_TIME_FIELDS = ("mtime", "last_modified", "LastModified", "created")
_VERSION_FIELDS = ("ETag", "etag", "generation", *_TIME_FIELDS)
_LASTING = (
    FileNotFoundError,
    PermissionError,
    FileExistsError,
    IsADirectoryError,
    NotADirectoryError,
)


@dataclass(frozen=True, slots=True)
class File:
    url: str  # an absolute path, or protocol://path
    size: int
    version: str  # changes whenever the content does
    # Seconds since 1970, if known. Listings and look-ups round it differently.
    modified: float | None = field(default=None, compare=False)


class UnfinishedFile(DataError):
    """A file that a writer may still be working on."""

    def __init__(self, message: str, url: str = "") -> None:
        super().__init__(message)
        self.url = url


class ChangedFile(UnfinishedFile):
    exit_status = 3


def is_remote(url: str) -> bool:
    return not url.startswith("/") and bool(re.match(r"[A-Za-z][\w+.-]+(://|::)", url))


def normalise(location: str | os.PathLike[str]) -> str:
    """One spelling for a location, without following links."""
    url = os.fspath(location)
    if not url:
        raise UsageError("A source or state is an empty string. Give a path or URL.")
    if re.match(r"(file|local)://", url):
        url = url.split("://", 1)[1]
        url = url if os.path.exists(url) else unquote(url)
    if not is_remote(url):
        path = os.path.expanduser(url)
        # Only the file system knows where "link/.." leads.
        return os.path.realpath(path) if ".." in path.split(os.sep) else os.path.abspath(path)
    return re.sub(r"^s3a?://", "s3://", url, flags=re.IGNORECASE).rstrip("/")


@dataclass(frozen=True)
class Storage:
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def filesystem(self, url: str) -> tuple[Any, str]:
        import fsspec

        options = dict(self.options)
        if url.startswith("s3://"):
            options["config_kwargs"] = _S3_CLIENT | dict(options.get("config_kwargs", {}))
            options.setdefault("use_listings_cache", False)
        try:
            return fsspec.core.url_to_fs(url, **options)
        except (ImportError, ValueError, TypeError) as error:
            raise UsageError(f"Cannot open {url}: {error}") from error

    def call(self, url: str, action: Callable[[Any, str], Output]) -> Output:
        """Run action(filesystem, path), and again after failures that may pass."""
        filesystem, path = self.filesystem(url)
        for pause in (*_RETRY_PAUSES, None):
            try:
                return action(filesystem, path)
            except (StreamcitError, FileNotFoundError, FileExistsError):
                raise
            except Exception as error:
                if pause is None or not _may_pass(error):
                    raise storage_error(url, error) from error
                time.sleep(pause)
        raise AssertionError

    def reach(self, url: str) -> None:
        """Fail soon if the store does not answer. Later calls may rightly take long."""
        if not is_remote(url):
            return
        deadline = time.monotonic() + _FIRST_CONTACT_SECONDS

        def touch(filesystem: Any, path: str) -> None:
            if getattr(filesystem, "async_impl", False):
                left = deadline - time.monotonic()
                try:
                    filesystem.info(path, timeout=max(left, 0.1))
                except Exception as error:
                    if _may_pass(error) and deadline - time.monotonic() < 8:
                        raise storage_error(url, error) from error
                    if not isinstance(error, FileNotFoundError | PermissionError):
                        raise

        self.call(url, touch)

    def stat(self, url: str) -> File | None:
        """The file at this URL, or None if there is none."""
        try:
            if not is_remote(url):
                with local_errors(url):
                    return _local_file(url, os.stat(url)) if not os.path.isdir(url) else None
            info = self.call(url, _info)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return _remote_file(url, info) if info["type"] == "file" else None

    def names_in(self, url: str) -> list[str]:
        """The names in a folder; none if it is absent or may not be listed."""
        try:
            if not is_remote(url):
                return os.listdir(url)
            paths = self.call(url, lambda filesystem, path: filesystem.ls(path, detail=False))
        except StorageError as error:
            if not isinstance(error.__cause__, PermissionError):
                raise
            return []
        except _LASTING:
            return []
        return [path.rstrip("/").rsplit("/", 1)[-1] for path in paths]

    def files_under(self, url: str, enter: Callable[[str], bool] = lambda _: True) -> list[File]:
        """Every file below a folder. Locally, `enter` may spare us a subfolder, by its path."""
        if not is_remote(url):
            with local_errors(url):
                return list(_walk(url, enter, frozenset()))

        def find(filesystem: Any, path: str) -> list[File]:
            found = filesystem.find(path, detail=True).items()
            return [
                _remote_file(url + name[len(path.rstrip("/")) :], info)
                for name, info in found
                if info["type"] == "file" and not name.endswith("/")
            ]

        try:
            return self.call(url, find)
        except FileNotFoundError:
            return []

    def matches(self, pattern: str) -> list[tuple[str, File | None]]:
        """What a glob matches: files, and folders as None."""
        if not is_remote(pattern):
            import glob

            return [(path, self.stat(path)) for path in glob.glob(pattern, recursive=True)]

        def match(filesystem: Any, path: str) -> list[tuple[str, File | None]]:
            scheme = pattern.removesuffix(path)
            return [
                (
                    scheme + name,
                    _remote_file(scheme + name, info) if info["type"] == "file" else None,
                )
                for name, info in filesystem.glob(path, detail=True).items()
            ]

        try:
            return self.call(pattern, match)
        except FileNotFoundError:
            return []

    def read_ranges(self, file: File, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """Fetch byte ranges of a remote file at once. Each is retried by itself."""
        parts: dict[tuple[int, int], bytes] = {}

        def fetch(filesystem: Any, path: str) -> None:
            starts, ends = zip(*(span for span in ranges if span not in parts), strict=True)
            failure = None
            answers = filesystem.cat_ranges([path] * len(starts), list(starts), list(ends))
            for start, end, answer in zip(starts, ends, answers, strict=True):
                if isinstance(answer, bytes) and len(answer) == end - start:
                    parts[start, end] = answer
                else:
                    failure = answer if isinstance(answer, Exception) else OSError("a short read")
            if failure:
                raise failure

        if ranges:
            self.call(file.url, fetch)
        return [parts[span] for span in ranges]

    @contextlib.contextmanager
    def unchanged(self, file: File) -> Iterator[None]:
        """Read within this, so that two versions of a file are never mixed."""
        try:
            yield
        except (OSError, DataError, StorageError) as error:
            self._check(file)  # A change explains whatever else went wrong.
            if isinstance(error, OSError):
                raise storage_error(file.url, error) from error
            raise
        self._check(file)

    def _check(self, file: File) -> None:
        if (now := self.stat(file.url)) != file:
            raise ChangedFile(
                f"{file.url} was {'changed' if now else 'removed'} while it was being read. "
                "Run again when its writer has finished.",
                file.url,
            )


@contextlib.contextmanager
def local_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError, FileExistsError):
        raise
    except OSError as error:
        raise storage_error(path, error) from error


def storage_error(url: str, error: BaseException) -> StorageError:
    kind = type(error).__name__
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return StorageError(
            f"No space is left for {url}: {error.strerror}. Free some and run again."
        )
    if not is_remote(url):
        return StorageError(f"Cannot use {url}: {getattr(error, 'strerror', None) or error}.")
    if isinstance(error, PermissionError) or "Credential" in kind:
        return StorageError(
            f"Access to {url} was denied: {str(error).rstrip('.')}. Check the credentials, in "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or --storage-option."
        )
    if isinstance(error, TimeoutError) or "Connect" in kind:
        return StorageError(
            f"Cannot reach the endpoint for {url}: {str(error) or 'it did not answer in time'}. "
            "Check the network, and AWS_ENDPOINT_URL or --storage-option endpoint_url=URL."
        )
    return StorageError(f"Storage failed for {url}: {str(error) or kind}")


def _info(filesystem: Any, path: str) -> Mapping[str, Any]:
    try:
        return filesystem.info(path)
    except PermissionError:
        # Keys that may list only one prefix get a refusal for the prefix itself. And a refused
        # listing says why, which a refused HEAD cannot.
        if [name for name in filesystem.ls(path, detail=False) if name != path]:
            return {"type": "directory"}
        raise


def _may_pass(error: Exception) -> bool:
    lasting = isinstance(error, (*_LASTING, TypeError, NotImplementedError))
    return not lasting and not re.search("Credential|ParamValidation", type(error).__name__)


def _local_file(path: str, status: os.stat_result) -> File:
    return File(path, status.st_size, str(status.st_mtime_ns), status.st_mtime)


def _remote_file(url: str, info: Mapping[str, Any]) -> File:
    version = next((info[name] for name in _VERSION_FIELDS if info.get(name)), "")
    if hasattr(version, "timestamp"):
        version = version.timestamp()
    if isinstance(version, float):
        version = round(version, 4)  # Listings and look-ups differ in the last digits.
    return File(url, int(info["size"] or 0), str(version).strip('"'), _modified(info))


def _modified(info: Mapping[str, Any]) -> float | None:
    moment = next((info[name] for name in _TIME_FIELDS if info.get(name)), None)
    if isinstance(moment, str):
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(moment)
    if isinstance(moment, datetime):
        return moment.timestamp()
    return float(moment) if isinstance(moment, int | float) else None


def _walk(folder: str, enter: Callable[[str], bool], above: frozenset[str]) -> Iterator[File]:
    real = os.path.realpath(folder)
    if real in above:
        return  # A link that leads back up.
    try:
        with os.scandir(folder) as entries:
            listed = list(entries)
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in listed:
        if entry.is_dir():
            if enter(entry.path):
                yield from _walk(entry.path, enter, above | {real})
        elif entry.is_file():
            with contextlib.suppress(FileNotFoundError):
                yield _local_file(entry.path, entry.stat())
        elif entry.is_symlink() and not os.path.exists(entry.path) and enter(entry.path):
            raise DataError(f"{entry.path} is a link to something that does not exist.")
