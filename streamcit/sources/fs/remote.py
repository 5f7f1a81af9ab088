"""The file system of any store that fsspec can reach, with retries and readable errors."""

import contextlib
import itertools
import random
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import pyarrow as pa

from streamcit.common.logs import logger, suppress
from streamcit.common.safe_text import scrubbed
from streamcit.errors import StreamcitError, UsageError
from streamcit.sources.fs import urls
from streamcit.sources.fs.base import Children, FileSystem
from streamcit.sources.fs.failures import (
    PERMANENT_ERRORS,
    denial_ignored,
    is_throttling,
    is_timeout,
    is_transient,
    s3_code,
    storage_error,
)
from streamcit.sources.fs.file import File, remote_file
from streamcit.sources.fs.remote_file import Range, RemoteFile

Output = TypeVar("Output")

_log = logger(__name__)
_jitter = random.SystemRandom()

CONNECT_SECONDS = 5
SILENCE_SECONDS = 12  # the read timeout
# Retries stop once timeouts have taken this long, so a dead endpoint fails within 30 seconds.
_PATIENCE_SECONDS = 16
_RETRY_PAUSES = (0.1, 0.4, 1.0, 2.0)
_THROTTLED_PAUSES = (3.0, 5.0, 8.0)  # further retries, while S3 scales up for a busy prefix
# These clients take `use_listings_cache`. Others would pass it on to a library that does not.
_SCHEMES_WITH_LISTING_CACHE = ("s3://", "gs://", "gcs://", "az://", "abfs://", "abfss://")
_COLONS = ":\0:"


class RemoteFileSystem(FileSystem):
    """A store that is reached through a client, which is one of fsspec's file systems."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options

    def client_options(self, url: str) -> dict[str, Any]:
        """Return the user's storage options, with our defaults added."""
        defaults = (
            {"use_listings_cache": False} if url.startswith(_SCHEMES_WITH_LISTING_CACHE) else {}
        )
        return {**defaults, **self._options}

    def client(self, url: str) -> tuple[Any, str]:
        """Return the client for a URL, and the path that the client uses for that URL."""
        import fsspec

        try:
            # fsspec takes any `::` for a link of a chain, but a key may hold an IPv6 address.
            hidden = url if urls.is_chain(url) else url.replace("::", _COLONS)
            client, path = fsspec.core.url_to_fs(hidden, **self.client_options(url))
            return client, path.replace(_COLONS, "::")
        except (ImportError, ValueError, TypeError) as error:
            raise UsageError(scrubbed(f"Cannot open {url}: {error}")) from error

    def call(self, url: str, action: Callable[[Any, str], Output]) -> Output:
        """Run action(client, path), and retry after transient failures.

        FileNotFoundError and FileExistsError pass through. Other failures become StorageErrors.
        """
        timeout_seconds = 0.0
        for attempt in itertools.count():
            started = time.monotonic()
            try:
                return action(*self.client(url))
            except (StreamcitError, FileNotFoundError, FileExistsError):
                raise
            except Exception as error:
                timeout_seconds += time.monotonic() - started if is_timeout(error) else 0
                pauses = _RETRY_PAUSES + (_THROTTLED_PAUSES if is_throttling(error) else ())
                if (
                    attempt >= len(pauses)
                    or timeout_seconds >= _PATIENCE_SECONDS
                    or not (self._renews_client(error, attempt) or is_transient(error))
                ):
                    raise storage_error(url, error) from error
                # Requests that failed together must not come back together.
                pause, kind = pauses[attempt] * _jitter.uniform(0.5, 1.5), type(error).__name__
                _log.info("Retrying %s in %.2f s, after %s: %s", url, pause, kind, error)
                time.sleep(pause)
        raise AssertionError

    def _renews_client(self, error: Exception, attempt: int) -> bool:
        """Drop the client if a new one might not get this error, and return whether it did."""
        return False

    def check_reachable(self, url: str) -> None:
        def touch(client: Any, path: str) -> None:
            if getattr(client, "async_impl", False):
                client.info(path, timeout=SILENCE_SECONDS)

        with suppress(FileNotFoundError), denial_ignored():
            self.call(url, touch)

    def stat(self, url: str) -> File | None:
        try:
            info = self.call(url, self._info)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return remote_file(url, info) if info["type"] == "file" else None

    def _info(self, client: Any, path: str) -> Mapping[str, Any]:
        try:
            return uncached(client).info(path)
        except PermissionError:
            # Credentials that are limited to one prefix can list it, but cannot look it up. Also,
            # a refused listing gives a reason, whereas the response to a HEAD has no body.
            if [name for name in client.ls(path, detail=False) if name != path]:
                return {"type": "directory"}
            raise

    def names_in(self, folder: str) -> list[str]:
        with suppress(*PERMANENT_ERRORS), denial_ignored():
            files, folders = self.children(folder)
            return [each.rpartition("/")[2] for each in (*(file.url for file in files), *folders)]
        return []

    def children(self, folder: str) -> Children:
        """Return the files and the folders directly in a folder."""
        with suppress(FileNotFoundError):
            infos = self.call(folder, lambda fs, path: uncached(fs).ls(path, detail=True))
            named = {f"{folder}/{i['name'].rstrip('/').rpartition('/')[2]}": i for i in infos}
            files = [remote_file(*pair) for pair in named.items() if pair[1]["type"] == "file"]
            return Children(files, [url for url, i in named.items() if i["type"] == "directory"])
        return Children([], [])

    def files_under(self, folder: str, enter: Callable[[str], bool] = lambda _: True) -> list[File]:
        def find(client: Any, path: str) -> list[File]:
            found = uncached(client).find(path, detail=True).items()
            return [
                remote_file(folder + name[len(path.rstrip("/")) :], info)
                for name, info in found
                if info["type"] == "file" and not name.endswith("/")
            ]

        with suppress(FileNotFoundError):
            return self.call(folder, find)
        return []

    def matches(self, pattern: str) -> Children:
        root = urls.glob_root(pattern) or ""
        # The client returns paths in its own spelling. This is the length of the root in them.
        root_length = len(self.client(pattern)[1]) - len(pattern) + len(root)
        named = {root + name[root_length:]: info for name, info in self._glob(pattern).items()}
        files = [remote_file(*pair) for pair in named.items() if pair[1]["type"] == "file"]
        return Children(files, [url for url, info in named.items() if info["type"] != "file"])

    def _glob(self, pattern: str) -> dict[str, Any]:
        with suppress(FileNotFoundError):
            return self.call(pattern, lambda fs, path: uncached(fs).glob(path, detail=True))
        return {}

    def may_get_files(self, url: str) -> bool:
        bucket = "/".join(url.split("/")[:3])
        return self.call(bucket, lambda fs, path: fs.exists(path))

    def read(self, url: str) -> bytes:
        return self.call(url, lambda fs, path: fs.cat_file(path, start=0))

    def read_if_present(self, url: str, size: int | None = None) -> bytes:
        with suppress(FileNotFoundError):
            return self.call(url, lambda fs, path: fs.cat_file(path))[:size]
        return b""

    def read_ranges(self, file: File, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """Fetch the ranges concurrently. A retry asks only for the ranges that failed."""
        parts: dict[tuple[int, int], bytes] = {}

        def fetch(client: Any, path: str) -> None:
            missing, failure = [span for span in ranges if span not in parts], None
            answers = self._get_ranges(client, path, file, missing)
            for (start, end), answer in zip(missing, answers, strict=True):
                if isinstance(answer, bytes) and len(answer) == end - start:
                    parts[start, end] = answer
                else:
                    failure = answer if isinstance(answer, Exception) else OSError("a short read")
            if failure:
                raise failure

        if ranges:
            self.call(file.url, fetch)
        return [parts[span] for span in ranges]

    def _get_ranges(
        self, client: Any, path: str, file: File, ranges: Sequence[Range]
    ) -> list[bytes | BaseException]:
        starts, ends = zip(*ranges, strict=True)
        return client.cat_ranges([path] * len(ranges), list(starts), list(ends))

    def open_for_arrow(self, file: File) -> Any:
        return self.open(file) if file.whole is None else pa.BufferReader(file.whole)

    def open(self, file: File) -> Any:
        if file.is_seekable:
            return RemoteFile(self, file)
        return self._open_sequential(file)

    def _open_sequential(self, file: File, **options: Any) -> "_SequentialFile":
        return self.call(
            file.url, lambda fs, path: _SequentialFile(fs, fs.open(path, **options), file)
        )

    def write(self, url: str, data: bytes, is_durable: bool = True) -> None:
        self.call(url, lambda fs, path: fs.pipe_file(path, data))

    def create(self, url: str, data: bytes) -> None:
        self.call(url, lambda fs, path: _put_new(fs, path, data))

    def open_for_writing(self, url: str) -> Any:
        client, path = self.client(url)
        return client.open(path, "wb")

    def delete(self, url: str) -> None:
        with suppress(FileNotFoundError):
            self.call(url, lambda fs, path: fs.rm_file(path))


def uncached(client: Any) -> Any:
    """Clear a client's cached listings, which would hide new files from `streamcit watch`."""
    client.invalidate_cache()
    client.dircache.clear()
    return client


def _put_new(client: Any, path: str, data: bytes) -> None:
    """Write a file with a conditional request, which fails if the file exists."""
    try:
        client.pipe_file(path, data, mode="create")
    except OSError as error:
        # ConditionalRequestConflict is left to be retried: the other writer may have failed too.
        if s3_code(error) == "PreconditionFailed":
            raise FileExistsError(path) from error
        raise


class _SequentialFile(contextlib.AbstractContextManager):
    """A file that can only be read in order."""

    def __init__(self, client: Any, raw: Any, file: File) -> None:
        # An archive is closed when its client is garbage-collected, so the client is kept.
        self._client, self._raw, self._url = client, raw, file.url

    def read(self, size: int) -> bytes:
        try:
            return self._raw.read(size)
        except Exception as error:
            raise storage_error(self._url, error) from error

    def __exit__(self, *_: object) -> None:
        self._raw.close()
