"""The file system of the local disk."""

import contextlib
import functools
import glob
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from stat import S_ISDIR
from typing import Any

import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.errors import DataError
from streamcit.sources.fs.base import Children, FileSystem
from streamcit.sources.fs.failures import PERMANENT_ERRORS, local_errors, storage_error
from streamcit.sources.fs.file import File


class LocalFileSystem(FileSystem):
    is_local = True

    def stat(self, url: str) -> File | None:
        try:
            with local_errors(url):
                status = os.stat(url)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return None if S_ISDIR(status.st_mode) else _file(url, status)

    def names_in(self, folder: str) -> list[str]:
        with suppress(*PERMANENT_ERRORS):
            return os.listdir(folder)
        return []

    def files_under(self, folder: str, enter: Callable[[str], bool] = lambda _: True) -> list[File]:
        with local_errors(folder):
            return list(_files_under(folder, enter, frozenset()))

    def matches(self, pattern: str) -> Children:
        found = {path: self.stat(path) for path in glob.glob(pattern, recursive=True)}
        folders = [path for path, file in found.items() if file is None]
        return Children(list(filter(None, found.values())), folders)

    def is_empty_folder(self, url: str) -> bool:
        return os.path.isdir(url)

    def real_path(self, url: str) -> str:
        return os.path.realpath(url)

    def identities(self, urls: Sequence[str]) -> list[str]:
        # Resolving links is slow, so each folder is resolved only once.
        real_folder = functools.cache(lambda f: os.path.join(os.path.realpath(f or "/"), ""))

        def identity(path: str) -> str:
            folder, _, name = path.rpartition("/")
            return os.path.realpath(path) if os.path.islink(path) else real_folder(folder) + name

        return list(map(identity, urls))

    def read(self, url: str) -> bytes:
        with local_errors(url), open(url, "rb") as file:
            return file.read()

    def read_if_present(self, url: str, size: int | None = None) -> bytes:
        with suppress(FileNotFoundError), local_errors(url), open(url, "rb") as file:
            return file.read(size)
        return b""

    def read_ranges(self, file: File, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        parts = []
        with self.open(file) as stream:
            for start, end in ranges:
                stream.seek(start)
                parts.append(stream.read(end - start))
        return parts

    def open(self, file: File) -> Any:
        return open(file.url, "rb")

    def open_for_arrow(self, file: File) -> Any:
        return pa.OSFile(os.fsencode(file.url))

    def make_folder(self, url: str) -> None:
        with _write_errors(url):
            os.makedirs(url, exist_ok=True)
            _sync_folder(os.path.dirname(url))

    def write(self, url: str, data: bytes, is_durable: bool = True) -> None:
        with _write_errors(url), open(url, "wb") as file:
            file.write(data)
            if is_durable:
                file.flush()
                os.fsync(file.fileno())

    def create(self, url: str, data: bytes) -> None:
        """Write a temporary file and hard-link it. Linking is atomic, and never overwrites."""
        folder, temporary = os.path.dirname(url), f"{url}.{uuid.uuid4().hex}.tmp"
        self.write(temporary, data)
        try:
            with local_errors(folder):
                # The new file may refer to earlier files, so those must be durable first.
                _sync_folder(folder)
                os.link(temporary, url)
                _sync_folder(folder)
        except FileNotFoundError:  # Another writer came first, and has removed our temporary file.
            raise FileExistsError(url) from None
        finally:
            self.delete(temporary)

    def open_for_writing(self, url: str) -> Any:
        os.makedirs(os.path.dirname(url), exist_ok=True)
        return open(url, "wb")

    def delete(self, url: str) -> None:
        with suppress(FileNotFoundError), local_errors(url):
            os.remove(url)


def _file(path: str, status: os.stat_result) -> File:
    return File(path, status.st_size, str(status.st_mtime_ns), status.st_mtime)


def _files_under(
    folder: str, enter: Callable[[str], bool], ancestors: frozenset[str]
) -> Iterator[File]:
    real = os.path.realpath(folder)
    if real in ancestors:
        return  # A link to an ancestor would make the walk endless.
    try:
        with os.scandir(folder) as entries:
            listed = list(entries)
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in listed:
        if entry.is_dir():
            if enter(entry.path):
                yield from _files_under(entry.path, enter, ancestors | {real})
        elif entry.is_file():
            with suppress(FileNotFoundError):
                yield _file(entry.path, entry.stat())
        elif entry.is_symlink() and not os.path.exists(entry.path) and enter(entry.path):
            raise DataError(f"{entry.path} is a link to something that does not exist.")


@contextlib.contextmanager
def _write_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise storage_error(path, error) from error


def _sync_folder(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
