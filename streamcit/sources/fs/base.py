"""The interface of a file system: list, read and write."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

from streamcit.common.safe_text import public
from streamcit.errors import DataError, StorageError
from streamcit.sources.fs.failures import Unreachable, changed_file, storage_error
from streamcit.sources.fs.file import File


class Children(NamedTuple):
    """The result of a listing or a glob."""

    files: list[File]
    folders: list[str]  # their URLs


class FileSystem(ABC):
    """A place that holds files, such as the local disk or S3.

    Methods take whole URLs. They raise `StorageError` on failure, unless their docstring names
    another exception.
    """

    is_local: ClassVar[bool] = False  # If so, requests are cheap and files can grow in place.
    has_folders: ClassVar[bool] = True
    is_shared: ClassVar[bool] = False  # Every machine sees the same files at the same URLs.

    def check_reachable(self, url: str) -> None:  # noqa: B027
        """Fail early if the store does not answer. Only a client without timeouts needs this."""

    @abstractmethod
    def stat(self, url: str) -> File | None:
        """Return the file at this URL, or None if there is no such file."""

    @abstractmethod
    def names_in(self, folder: str) -> list[str]:
        """Return the names in a folder, or none if the folder is absent or may not be listed."""

    @abstractmethod
    def files_under(self, folder: str, enter: Callable[[str], bool] = lambda _: True) -> list[File]:
        """List a folder recursively. Subfolders for which `enter` is false may be left out."""

    @abstractmethod
    def matches(self, pattern: str) -> Children:
        """Return the files and folders that a glob matches."""

    def is_empty_folder(self, url: str) -> bool:
        """Whether a URL with no files below it is a folder. Only a disk has empty folders."""
        return False

    def may_get_files(self, url: str) -> bool:
        """Whether files may later appear under an unused URL, such as a prefix in a bucket."""
        return False

    def real_path(self, url: str) -> str:
        """Return the URL with any symbolic links resolved."""
        return url

    def identities(self, urls: Sequence[str]) -> list[str]:
        """Return each file's canonical name: with links resolved, and without secrets."""
        return list(map(public, urls))

    @abstractmethod
    def read(self, url: str) -> bytes:
        """Read a whole file. Raise FileNotFoundError if it is absent."""

    @abstractmethod
    def read_if_present(self, url: str, size: int | None = None) -> bytes:
        """Read a small file, or its first `size` bytes. An absent file gives no bytes."""

    @abstractmethod
    def read_ranges(self, file: File, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """Read the bytes of each (start, end) range. This may raise any OSError."""

    @abstractmethod
    def open(self, file: File) -> Any:
        """Open a file for binary reading. Call this within `unchanged`."""

    def open_for_arrow(self, file: File) -> Any:
        """Like `open`, but return the kind of file object that Arrow reads fastest."""
        return self.open(file)

    @contextlib.contextmanager
    def unchanged(self, file: File, may_grow: bool = False) -> Iterator[None]:
        """Raise `ChangedFile` if the file changes during the block, so versions are never mixed.

        With `may_grow`, a file that has become longer is accepted. An OSError within the block
        becomes a StorageError.
        """
        try:
            yield
        except Unreachable:
            raise
        except (OSError, DataError, StorageError) as error:
            # If the file has changed, that is the likely cause, and the better error to report.
            self._check_unchanged(file, may_grow)
            if isinstance(error, OSError):
                raise storage_error(file.url, error) from error
            raise
        self._check_unchanged(file, may_grow)

    def _check_unchanged(self, file: File, may_grow: bool) -> None:
        if not file.is_seekable:
            return  # The file was read in a single response, which holds a single version.
        if file.whole is not None:
            return  # It was checked when it was fetched.
        now = self.stat(file.url)
        has_grown = may_grow and now is not None and now.size > file.size
        if now != file and not has_grown:
            raise changed_file(file.url, is_removed=now is None)

    def make_folder(self, url: str) -> None:  # noqa: B027
        """Create a folder and its parents, if this file system needs folders to be created."""

    @abstractmethod
    def write(self, url: str, data: bytes, is_durable: bool = True) -> None:
        """Write or replace a file. With `is_durable`, wait until the bytes are on disk."""

    @abstractmethod
    def create(self, url: str, data: bytes) -> None:
        """Write a file atomically, only if it does not exist. Otherwise raise FileExistsError."""

    @abstractmethod
    def open_for_writing(self, url: str) -> Any:
        """Open a file for binary writing, for data too large for memory. This may raise OSError."""

    @abstractmethod
    def delete(self, url: str) -> None:
        """Remove a file, if it exists."""
