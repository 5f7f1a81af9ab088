"""Local and remote files behind one small interface, with retries and plain errors."""

import contextlib
import itertools
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from stat import S_ISDIR
from typing import Any, TypeVar

from streamcit.common.logs import suppress
from streamcit.common.safe_text import public, scrubbed
from streamcit.errors import DataError, StorageError, StreamcitError, UsageError
from streamcit.sources.fs import clients, s3, urls, web
from streamcit.sources.fs.clients import info_of, uncached, with_defaults
from streamcit.sources.fs.failures import (
    LASTING,
    ChangedFile,
    Unreachable,
    denial_ignored,
    is_timeout,
    local_errors,
    may_pass,
    storage_error,
)
from streamcit.sources.fs.file import File, local_file, local_files_under, remote_file
from streamcit.sources.fs.urls import is_remote

Output = TypeVar("Output")

# No attempt is begun after this much silence, so a dead endpoint fails within 30 seconds.
_PATIENCE_SECONDS = 16
_RETRY_PAUSES = (0.1, 0.4, 1.0, 2.0)
_THROTTLED_PAUSES = (3.0, 5.0, 8.0)  # S3 asks for these while it scales a busy prefix.


@dataclass(frozen=True)
class Storage:
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def filesystem(self, url: str) -> tuple[Any, str]:
        import fsspec

        try:
            filesystem, path = fsspec.core.url_to_fs(url, **with_defaults(url, self.options))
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
                silence += time.monotonic() - started if is_timeout(error) else 0
                is_throttled = re.search("SlowDown|reduce your request rate", str(error))
                pauses = _RETRY_PAUSES + (_THROTTLED_PAUSES if is_throttled else ())
                if attempt >= len(pauses) or silence >= _PATIENCE_SECONDS or not may_pass(error):
                    raise storage_error(url, error) from error
                time.sleep(pauses[attempt])
        raise AssertionError

    def reach(self, url: str) -> None:
        """Fail soon if a store whose client has no timeouts of ours does not answer."""
        if not is_remote(url) or s3.is_s3(url) or urls.is_web(url):
            return

        def touch(filesystem: Any, path: str) -> None:
            if getattr(filesystem, "async_impl", False):
                filesystem.info(path, timeout=clients.SILENCE_SECONDS)

        with suppress(FileNotFoundError), denial_ignored():
            self.call(url, touch)

    def stat(self, url: str) -> File | None:
        """The file at this URL, or None if there is none."""
        try:
            if not is_remote(url):
                with local_errors(url):
                    status = os.stat(url)
                return None if S_ISDIR(status.st_mode) else local_file(url, status)
            if urls.as_member(url):
                return next((file for file in self.members(url) if file.url == url), None)
            info = self.call(url, web.look_up if urls.is_web(url) else info_of)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return remote_file(url, info) if info["type"] == "file" else None

    def names_in(self, url: str) -> list[str]:
        """The names in a folder; none if it is absent or may not be listed."""
        with suppress(*LASTING), denial_ignored():
            if not is_remote(url):
                return os.listdir(url)
            files, folders = self.children(url)
            return [each.rpartition("/")[2] for each in (*(file.url for file in files), *folders)]
        return []

    def children(self, url: str) -> tuple[list[File], list[str]]:
        """The files and the folders right in a remote folder."""
        with suppress(FileNotFoundError):
            if s3.is_s3(url):
                level = s3.listed(self.call, url, is_deep=False)
                return [remote_file(*pair) for pair in level.files.items()], level.folders
            infos = self.call(url, lambda fs, path: uncached(fs).ls(path, detail=True))
            named = {f"{url}/{i['name'].rstrip('/').rpartition('/')[2]}": i for i in infos}
            files = [remote_file(*pair) for pair in named.items() if pair[1]["type"] == "file"]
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
                return list(local_files_under(url, enter, frozenset()))

        def find(filesystem: Any, path: str) -> list[File]:
            found = uncached(filesystem).find(path, detail=True).items()
            return [
                remote_file(url + name[len(path.rstrip("/")) :], info)
                for name, info in found
                if info["type"] == "file" and not name.endswith("/")
            ]

        try:
            if s3.is_s3(url):
                return [
                    remote_file(*pair) for pair in s3.listed(self.call, url, True).files.items()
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
                files = [(url, remote_file(url, info)) for url, info in level.files.items()]
                return [*files, *((folder, None) for folder in level.folders)]
            found = self.call(pattern, lambda fs, path: uncached(fs).glob(path, detail=True))
        except FileNotFoundError:
            return []
        if urls.is_web(pattern):  # An index page gives names alone.
            return [(url, self.stat(url)) for url, info in found.items() if info["type"] == "file"]
        root = urls.glob_root(pattern) or ""
        above = len(self.filesystem(pattern)[1]) - len(pattern) + len(root)
        named = ((root + name[above:], info) for name, info in found.items())
        return [(url, remote_file(url, i) if i["type"] == "file" else None) for url, i in named]

    def read(self, url: str, size: int | None = None) -> bytes:
        """A small file, or the start of one. Nothing, if it has just been removed."""
        with suppress(FileNotFoundError):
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
