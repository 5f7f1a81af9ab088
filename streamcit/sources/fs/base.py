"""The interface of a file system: list, read and write."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

from streamcit.common.safe_text import public
from streamcit.errors import DataError, StorageError
from streamcit.sources.fs.failures import ChangedFile, Unreachable, storage_error
from streamcit.sources.fs.file import File


class Children(NamedTuple):
    files: list[File]
    folders: list[str]  # their URLs


class FileSystem(ABC):
    """Methods take whole URLs. A failure is a `StorageError`, unless a docstring names another."""

    is_local: ClassVar[bool] = False  # so requests are cheap, and files can grow in place
    has_folders: ClassVar[bool] = True
    is_shared: ClassVar[bool] = False  # Every machine sees the same files at the same URLs.

    def reach(self, url: str) -> None:  # noqa: B027
        """Fail soon if the store does not answer. Only a client without timeouts needs this."""

    @abstractmethod
    def stat(self, url: str) -> File | None:
        """The file at this URL, or None if there is none."""

    @abstractmethod
    def names_in(self, folder: str) -> list[str]:
        """The names in a folder. There are none if it is absent, or may not be listed."""

    @abstractmethod
    def files_under(self, folder: str, enter: Callable[[str], bool] = lambda _: True) -> list[File]:
        """Every file below a folder. Subfolders for which `enter` is false may be left out."""

    @abstractmethod
    def matches(self, pattern: str) -> Children:
        """The files and folders that a glob matches."""

    def is_empty_folder(self, url: str) -> bool:
        """Whether a URL with no files below it is a folder. Object stores have no empty ones."""
        return False

    def may_get_files(self, url: str) -> bool:
        """Whether a URL that names nothing is still a valid place, as a prefix in a bucket is."""
        return False

    def real_path(self, url: str) -> str:
        """The URL with any links followed."""
        return url

    def identities(self, urls: Sequence[str]) -> list[str]:
        """The one name of each file, however a user reached it. The names hold no secrets."""
        return list(map(public, urls))

    @abstractmethod
    def read(self, url: str) -> bytes:
        """A whole file. It raises FileNotFoundError."""

    @abstractmethod
    def read_if_present(self, url: str, size: int | None = None) -> bytes:
        """A small file, or its first `size` bytes. There are none if it has just been removed."""

    @abstractmethod
    def read_ranges(self, file: File, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """The bytes from each start to each end. It may raise any OSError."""

    @abstractmethod
    def open(self, file: File) -> Any:
        """A binary file for reading. Use it within `unchanged`."""

    def open_for_arrow(self, file: File) -> Any:
        return self.open(file)

    @contextlib.contextmanager
    def unchanged(self, file: File, may_grow: bool = False) -> Iterator[None]:
        """Raise `ChangedFile` if the file changes meanwhile, so that two versions are never mixed.

        OSErrors within the block become StorageErrors.
        """
        try:
            yield
        except Unreachable:
            raise
        except (OSError, DataError, StorageError) as error:
            self._check_unchanged(file, may_grow)  # A change explains whatever else went wrong.
            if isinstance(error, OSError):
                raise storage_error(file.url, error) from error
            raise
        self._check_unchanged(file, may_grow)

    def _check_unchanged(self, file: File, may_grow: bool) -> None:
        if not file.is_seekable:
            return  # It came in one response, and so in one version.
        now = self.stat(file.url)
        has_grown = may_grow and now is not None and now.size > file.size
        if now != file and not has_grown:
            raise ChangedFile(
                f"{public(file.url)} was {'changed' if now else 'removed'} while it was being "
                "read. Run again when its writer has finished.",
                file.url,
            )

    def make_folder(self, url: str) -> None:  # noqa: B027
        """Create a folder and those above it, where files need one."""

    @abstractmethod
    def write(self, url: str, data: bytes, is_durable: bool = True) -> None:
        """Write a file, or replace it."""

    @abstractmethod
    def create(self, url: str, data: bytes) -> None:
        """Write a file atomically, only if it does not exist. Otherwise raise FileExistsError."""

    @abstractmethod
    def open_for_writing(self, url: str) -> Any:
        """A binary file for more bytes than fit in memory. Its own errors are left as they are."""

    @abstractmethod
    def delete(self, url: str) -> None:
        """Remove a file, if it exists."""
