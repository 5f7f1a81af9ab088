"""Local and remote files behind one small interface, with retries and plain errors."""

import contextlib
import errno
import itertools
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

from streamcit.errors import DataError, StorageError, StreamcitError, UsageError
from streamcit.sources import s3, urls, web
from streamcit.sources.urls import is_remote, normalise, public, scrubbed

__all__ = [
    "ChangedFile",
    "File",
    "Storage",
    "UnfinishedFile",
    "Unreachable",
    "is_remote",
    "local_errors",
    "normalise",
    "public",
    "scrubbed",
    "storage_error",
]

Output = TypeVar("Output")

_CONNECT_SECONDS = 5
_SILENCE_SECONDS = 12
# No attempt is begun after this much silence, so a dead endpoint fails within 30 seconds.
_PATIENCE_SECONDS = 16
_RETRY_PAUSES = (0.1, 0.4, 1.0, 2.0)
_THROTTLED_PAUSES = (3.0, 5.0, 8.0)  # S3 asks for these while it scales a busy prefix.
# These take the option. Others would pass it on to a client that does not.
_LISTING_CACHES = ("s3://", "gs://", "gcs://", "az://", "abfs://", "abfss://")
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
    is_seekable: bool = field(default=True, compare=False)  # or it can only be read in order


class UnfinishedFile(DataError):
    """A file that a writer may still be working on."""

    def __init__(self, message: str, url: str = "") -> None:
        super().__init__(message)
        self.url = url


class ChangedFile(UnfinishedFile):
    exit_status = 3


class Unreachable(StorageError):
    """Asking anything more would only make the user wait again."""


@dataclass(frozen=True)
class Storage:
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def filesystem(self, url: str) -> tuple[Any, str]:
        import fsspec

        try:
            filesystem, path = fsspec.core.url_to_fs(url, **_with_defaults(url, self.options))
        except (ImportError, ValueError, TypeError) as error:
            raise UsageError(scrubbed(f"Cannot open {url}: {error}")) from error
        if s3.is_s3(url):
            filesystem.retries = 1  # `call` retries, and the two would multiply.
        return filesystem, path

    def call(self, url: str, action: Callable[[Any, str], Output]) -> Output:
        """Run action(filesystem, path), and again after failures that may pass."""
        silence = 0.0
        for attempt in itertools.count():
            started = time.monotonic()
            try:
                return action(*self.filesystem(url))
            except (StreamcitError, FileNotFoundError, FileExistsError):
                raise
            except Exception as error:
                silence += time.monotonic() - started if _is_timeout(error) else 0
                is_throttled = re.search("SlowDown|reduce your request rate", str(error))
                pauses = _RETRY_PAUSES + (_THROTTLED_PAUSES if is_throttled else ())
                if attempt >= len(pauses) or silence >= _PATIENCE_SECONDS or not _may_pass(error):
                    raise storage_error(url, error) from error
                time.sleep(pauses[attempt])
        raise AssertionError

    def reach(self, url: str) -> None:
        """Fail soon if a store whose client has no timeouts of ours does not answer."""
        if not is_remote(url) or s3.is_s3(url) or urls.is_web(url):
            return

        def touch(filesystem: Any, path: str) -> None:
            if getattr(filesystem, "async_impl", False):
                filesystem.info(path, timeout=_SILENCE_SECONDS)

        with contextlib.suppress(FileNotFoundError), _denial_ignored():
            self.call(url, touch)

    def stat(self, url: str) -> File | None:
        """The file at this URL, or None if there is none."""
        try:
            if not is_remote(url):
                with local_errors(url):
                    return _local_file(url, os.stat(url)) if not os.path.isdir(url) else None
            if urls.as_member(url):
                return next((file for file in self.members(url) if file.url == url), None)
            info = self.call(url, web.look_up if urls.is_web(url) else _info)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return _remote_file(url, info) if info["type"] == "file" else None

    def names_in(self, url: str) -> list[str]:
        """The names in a folder; none if it is absent or may not be listed."""
        with contextlib.suppress(*_LASTING), _denial_ignored():
            if not is_remote(url):
                return os.listdir(url)
            files, folders = self.children(url)
            return [each.rpartition("/")[2] for each in (*(file.url for file in files), *folders)]
        return []

    def children(self, url: str) -> tuple[list[File], list[str]]:
        """The files and the folders right in a remote folder."""
        with contextlib.suppress(FileNotFoundError):
            if s3.is_s3(url):
                level = s3.listed(self.call, url, is_deep=False)
                return [_remote_file(*pair) for pair in level.files.items()], level.folders
            infos = self.call(url, lambda fs, path: _uncached(fs).ls(path, detail=True))
            named = {f"{url}/{i['name'].rstrip('/').rpartition('/')[2]}": i for i in infos}
            files = [_remote_file(*pair) for pair in named.items() if pair[1]["type"] == "file"]
            return files, [name for name, info in named.items() if info["type"] == "directory"]
        return [], []

    def members(self, url: str) -> list[File]:
        """The files of an archive that a path, folder or glob inside it names."""
        member = urls.as_member(url)
        assert member is not None
        if (archive := self.stat(member.archive)) is None:
            return []

        def find(filesystem: Any, _: str) -> dict[str, Any]:
            if member.path and filesystem.isfile(member.path):
                return {member.path: filesystem.info(member.path)}
            paths = (
                filesystem.glob(member.path) if urls.has_wildcard(member.path) else [member.path]
            )
            return {name: filesystem.info(name) for path in paths for name in filesystem.find(path)}

        return [
            File(
                str(member._replace(path=path.strip("/"))),
                info["size"],
                str(info.get("CRC", archive.version)),
                archive.modified,
                is_seekable=False,
            )
            for path, info in self.call(url, find).items()
        ]

    def files_under(self, url: str, enter: Callable[[str], bool] = lambda _: True) -> list[File]:
        """Every file below a folder. Locally, `enter` may spare us a subfolder, by its path."""
        if not is_remote(url):
            with local_errors(url):
                return list(_walk(url, enter, frozenset()))

        def find(filesystem: Any, path: str) -> list[File]:
            found = _uncached(filesystem).find(path, detail=True).items()
            return [
                _remote_file(url + name[len(path.rstrip("/")) :], info)
                for name, info in found
                if info["type"] == "file" and not name.endswith("/")
            ]

        try:
            if s3.is_s3(url):
                return [
                    _remote_file(*pair) for pair in s3.listed(self.call, url, True).files.items()
                ]
            return self.call(url, find)
        except FileNotFoundError:
            return []

    def matches(self, pattern: str) -> list[tuple[str, File | None]]:
        """What a glob matches: files, and folders as None."""
        if not is_remote(pattern):
            import glob

            return [(path, self.stat(path)) for path in glob.glob(pattern, recursive=True)]

        try:
            if s3.is_s3(pattern) and (root := urls.glob_root(pattern) or "").count("/") > 1:
                level = s3.matched(self.call, root, pattern[len(root) + 1 :])
                files = [(url, _remote_file(url, info)) for url, info in level.files.items()]
                return [*files, *((folder, None) for folder in level.folders)]
            found = self.call(pattern, lambda fs, path: _uncached(fs).glob(path, detail=True))
        except FileNotFoundError:
            return []
        if urls.is_web(pattern):  # An index page gives names alone.
            return [(url, self.stat(url)) for url, info in found.items() if info["type"] == "file"]
        root = urls.glob_root(pattern) or ""
        above = len(self.filesystem(pattern)[1]) - len(pattern) + len(root)
        named = ((root + name[above:], info) for name, info in found.items())
        return [(url, _remote_file(url, i) if i["type"] == "file" else None) for url, i in named]

    def read(self, url: str, size: int | None = None) -> bytes:
        """A small file, or the start of one. Nothing, if it has just been removed."""
        with contextlib.suppress(FileNotFoundError):
            if is_remote(url):
                return self.call(url, lambda fs, path: fs.cat_file(path))[:size]
            with local_errors(url), open(url, "rb") as file:
                return file.read(size)
        return b""

    @contextlib.contextmanager
    def stream(self, file: File) -> Iterator["_Stream"]:
        """A file that can only be read in order."""
        options = {"block_size": 0} if urls.is_web(file.url) else {}
        with self.call(
            file.url, lambda fs, path: _Stream(fs, fs.open(path, **options), file)
        ) as raw:
            yield raw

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
    def unchanged(self, file: File, may_grow: bool = False) -> Iterator[None]:
        """Read within this, so that two versions of a file are never mixed."""
        try:
            yield
        except Unreachable:
            raise
        except (OSError, DataError, StorageError) as error:
            self._check(file, may_grow)  # A change explains whatever else went wrong.
            if isinstance(error, OSError):
                raise storage_error(file.url, error) from error
            raise
        self._check(file, may_grow)

    def _check(self, file: File, may_grow: bool) -> None:
        if not file.is_seekable:
            return  # It came in one answer, and so in one version.
        if (now := self.stat(file.url)) != file and not (may_grow and now and now.size > file.size):
            raise ChangedFile(
                f"{public(file.url)} was {'changed' if now else 'removed'} while it was being "
                "read. Run again when its writer has finished.",
                file.url,
            )


class _Stream(contextlib.AbstractContextManager):
    def __init__(self, filesystem: Any, raw: Any, file: File) -> None:
        # An archive closes with its filesystem, so that is kept too.
        self._filesystem, self._raw, self._url = filesystem, raw, file.url

    def read(self, size: int) -> bytes:
        try:
            return self._raw.read(size)
        except Exception as error:
            raise storage_error(self._url, error) from error

    def __exit__(self, *_: object) -> None:
        self._raw.close()


def _with_defaults(url: str, given: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(given)
    if member := urls.as_member(url):
        # fsspec gives plain options to the archive's reader, and they are meant for its store.
        protocol = member.archive.partition("://")[0]
        if is_remote(member.archive) and protocol not in options:
            return {protocol: _with_defaults(member.archive, options)}
        return options if is_remote(member.archive) else {}
    if url.startswith(_LISTING_CACHES):
        options.setdefault("use_listings_cache", False)
    if s3.is_s3(url):
        options["config_kwargs"] = {
            "retries": {"mode": "standard", "total_max_attempts": 1},
            "max_pool_connections": 64,
            "connect_timeout": _CONNECT_SECONDS,
            "read_timeout": _SILENCE_SECONDS,
            **options.get("config_kwargs", {}),
        }
    elif urls.is_web(url):
        from aiohttp import ClientTimeout

        # Its default ends any download after five minutes, and waits as long on silence.
        timeout = ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=_SILENCE_SECONDS)
        options["client_kwargs"] = {"timeout": timeout, **options.get("client_kwargs", {})}
        options.setdefault("encoded", bool(re.fullmatch(r"[!-~]*%[!-~]*", url)))
    return options


def _uncached(filesystem: Any) -> Any:
    """fsspec keeps listings for ever, and would hide new files from a watch."""
    filesystem.invalidate_cache()
    filesystem.dircache.clear()
    return filesystem


@contextlib.contextmanager
def _denial_ignored() -> Iterator[None]:
    try:
        yield
    except StorageError as error:
        if not isinstance(error.__cause__, PermissionError):
            raise


@contextlib.contextmanager
def local_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError, FileExistsError):
        raise
    except OSError as error:
        raise storage_error(path, error) from error


def storage_error(url: str, error: BaseException) -> StorageError:
    kind, url, said = type(error).__name__, public(url), scrubbed(str(error))
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return StorageError(
            f"No space is left for {url}: {error.strerror}. Free some and run again."
        )
    if not is_remote(url):
        return StorageError(f"Cannot use {url}: {getattr(error, 'strerror', None) or error}.")
    if isinstance(error, PermissionError) or "Credential" in kind:
        where = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY" if "s3://" in url else "the URL"
        return StorageError(
            f"Access to {url} was denied: {said.rstrip('.')}. Check the credentials, in {where} "
            "or --storage-option."
        )
    if _is_timeout(error) or "Connect" in kind:
        where = (
            "AWS_ENDPOINT_URL or --storage-option endpoint_url=URL" if "s3://" in url else "the URL"
        )
        return Unreachable(
            f"Cannot reach the endpoint for {url}: {said or 'it did not answer in time'}. "
            f"Check the network, and {where}."
        )
    return StorageError(f"Storage failed for {url}: {said or kind}")


def _is_timeout(error: BaseException) -> bool:
    return isinstance(error, TimeoutError) or "Timeout" in type(error).__name__


def _info(filesystem: Any, path: str) -> Mapping[str, Any]:
    try:
        return _uncached(filesystem).info(path)
    except PermissionError:
        # Keys that may list only one prefix get a refusal for the prefix itself. And a refused
        # listing says why, which a refused HEAD cannot.
        if [name for name in filesystem.ls(path, detail=False) if name != path]:
            return {"type": "directory"}
        raise


def _may_pass(error: Exception) -> bool:
    lasting = isinstance(error, (*_LASTING, TypeError, NotImplementedError))
    return not lasting and not re.search(
        "Credential|ParamValidation|BadZipFile|ReadError|Profile", type(error).__name__
    )


def _local_file(path: str, status: os.stat_result) -> File:
    return File(path, status.st_size, str(status.st_mtime_ns), status.st_mtime)


def _remote_file(url: str, info: Mapping[str, Any]) -> File:
    version = next((info[name] for name in _VERSION_FIELDS if info.get(name)), "")
    if hasattr(version, "timestamp"):
        version = version.timestamp()
    if isinstance(version, float):
        version = round(version, 4)  # Listings and look-ups differ in the last digits.
    size, is_seekable = int(info["size"] or 0), info.get("is_seekable", True)
    return File(url, size, str(version).strip('"'), _modified(info), is_seekable)


def _modified(info: Mapping[str, Any]) -> float | None:
    moment = next((info[name] for name in (*_TIME_FIELDS, "modified") if info.get(name)), None)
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
