"""The files of one state, on local disk or an object store."""

import contextlib
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.common.safe_text import public
from streamcit.errors import StateError, StorageError
from streamcit.sources.discovery.listing import STATE_FOLDER
from streamcit.sources.fs.base import FileSystem
from streamcit.sources.fs.failures import Unreachable
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage

RETRY_MARK = ".again"  # marks the files of a writer that has already lost a race
_NAME = re.compile(r"(\d{12})-[\w.-]+")
_COMMIT_NAME = re.compile(r"(\d{12})-commit\.json")


class Blob(NamedTuple):
    """A reference to a file of the state. The file never changes once written."""

    name: str
    size: int
    crc32: int


class DamagedState(StateError):
    """A file of the state is not as it was written."""


class MissingBlob(DamagedState):
    """A file is missing: the state is damaged, unless a newer commit has deleted the file."""


def table_in(data: bytes) -> pa.RecordBatch:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    return pa.ipc.open_file(pa.py_buffer(data), options=options).get_batch(0)


def commit_name(number: int) -> str:
    return f"{number:012}-commit.json"


def commit_numbers(names: Iterable[str]) -> list[int]:
    return sorted(int(found[1]) for name in names if (found := _COMMIT_NAME.fullmatch(name)))


def written_for(name: str) -> int | None:
    """The number of the commit that a file was written for, or None for any other file."""
    return int(found[1]) if (found := _NAME.fullmatch(name)) else None


@dataclass(frozen=True)
class Store:
    url: str
    storage: Storage
    attempt: str = "0"  # an id in the name of each table that is written through this object

    @property
    def folder(self) -> str:
        # Readers of logs skip a folder of this name, so the state may be inside the log folder.
        return f"{self.url}/{STATE_FOLDER}"

    @property
    def filesystem(self) -> FileSystem:
        return self.storage.of(self.url)

    @property
    def name(self) -> str:
        """The state's URL without secrets, for messages."""
        return public(self.url)

    def for_one_attempt(self, is_retry: bool = False) -> "Store":
        """A store whose files get a new attempt id, so that a failure can remove them."""
        return replace(self, attempt=uuid.uuid4().hex[:12] + RETRY_MARK * is_retry)

    @contextlib.contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """Delete the files of this attempt if the block raises an exception."""
        try:
            yield
        except Unreachable:
            raise  # Deleting would time out too. A later update removes the files.
        except BaseException:
            with suppress(StorageError, failing_to="remove the files of a failed update"):
                self.delete([name for name in self.files() if f"-{self.attempt}-" in name])
            raise

    def files(self) -> dict[str, File]:
        """The files that were written for some commit, by name."""
        files = {f.url[len(self.folder) + 1 :]: f for f in self.filesystem.files_under(self.folder)}
        return {name: file for name, file in files.items() if written_for(name) is not None}

    def sizes(self) -> dict[str, int]:
        return {name: file.size for name, file in self.files().items()}

    def damaged(self, problem: str, kind: type[DamagedState] = DamagedState) -> DamagedState:
        return kind(
            f"The state {self.name} is damaged: {problem}. It was left untouched. "
            "Restore it from a backup, or count the logs again into a new state."
        )

    def stat(self, name: str) -> File | None:
        return self.filesystem.stat(f"{self.folder}/{name}")

    def read(self, name: str) -> bytes:
        try:
            return self.filesystem.read(f"{self.folder}/{name}")
        except FileNotFoundError:
            raise self.damaged(f"{name} is missing", MissingBlob) from None

    def read_checked(self, blob: Blob) -> bytes:
        data = self.read(blob.name)
        if (len(data), zlib.crc32(data)) != blob[1:]:
            raise self.damaged(f"{blob.name} does not match its checksum")
        return data

    def read_table(self, blob: Blob) -> pa.RecordBatch:
        return table_in(self.read_checked(blob))

    def write_table(
        self, commit: int, kind: str, table: pa.RecordBatch, compression: str | None = None
    ) -> Blob:
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression=compression, use_threads=False)
        with pa.ipc.new_file(sink, table.schema, options=options) as writer:
            writer.write_batch(table)
        data = sink.getvalue().to_pybytes()
        name = f"{commit:012}-{kind}-{self.attempt}-{uuid.uuid4().hex[:16]}.arrow"
        self.write(name, data)
        return Blob(name, len(data), zlib.crc32(data))

    def write(self, name: str, data: bytes, is_durable: bool = True) -> None:
        self.filesystem.write(f"{self.folder}/{name}", data, is_durable)

    def create(self, name: str, data: bytes) -> bool:
        """Write the file atomically unless it exists, and return whether this call wrote it.

        `data` must differ from what any other writer could write under this name.
        """
        try:
            self.filesystem.create(f"{self.folder}/{name}", data)
        except FileExistsError:
            # A retried request can collide with its own first attempt.
            with suppress(MissingBlob):
                return self.read(name) == data
            return False
        return True

    def delete(self, names: list[str]) -> None:
        for name in names:
            self.filesystem.delete(f"{self.folder}/{name}")

    def prepare(self, commit: int) -> None:
        """Create the folder, and check that the storage supports conditional writes."""
        self.filesystem.make_folder(self.folder)
        if self.filesystem.is_local:
            return
        # Named for a later commit, so that another writer's clean-up does not delete it.
        name = f"{commit + 1000:012}-probe-{uuid.uuid4().hex}"
        is_conditional = self.create(name, b"first") and not self.create(name, b"second")
        self.delete([name])
        if not is_conditional:
            raise StorageError(
                f"The store of {self.name} ignores conditional writes (If-None-Match), so two "
                "writers could lose rows. Keep the state on local disk, or on a newer server."
            )
