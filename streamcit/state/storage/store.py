"""The files of one state, on local disk or an object store."""

import contextlib
import os
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.common.safe_text import public
from streamcit.errors import StateError, StorageError
from streamcit.sources.discovery.listing import STATE_FOLDER
from streamcit.sources.fs.failures import Unreachable, local_errors, storage_error
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage
from streamcit.sources.fs.urls import is_remote

REPEATED = ".again"  # marks the files of a writer that has been overtaken before
_NAME = re.compile(r"(\d{12})-[\w.-]+")
_COMMIT_NAME = re.compile(r"(\d{12})-commit\.json")


class Blob(NamedTuple):
    """A file of the state. It never changes once written."""

    name: str
    size: int
    crc32: int


class DamagedState(StateError):
    """A file of the state is not as it was written."""


class MissingBlob(DamagedState):
    """Damage, unless a newer commit has cleaned the file away."""


def table_in(data: bytes) -> pa.RecordBatch:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    return pa.ipc.open_file(pa.py_buffer(data), options=options).get_batch(0)


def commit_name(number: int) -> str:
    return f"{number:012}-commit.json"


def commit_numbers(names: Iterable[str]) -> list[int]:
    return sorted(int(found[1]) for name in names if (found := _COMMIT_NAME.fullmatch(name)))


def written_for(name: str) -> int | None:
    """The commit that a file was written for, or None if it is not one of ours."""
    return int(found[1]) if (found := _NAME.fullmatch(name)) else None


@dataclass(frozen=True)
class Store:
    url: str
    storage: Storage
    attempt: str = "0"  # in the names of the files written through this object

    @property
    def folder(self) -> str:
        # Its name hides it from every reader of logs, should the state lie among them.
        return f"{self.url}/{STATE_FOLDER}"

    @property
    def name(self) -> str:
        """Its URL as it may be shown."""
        return public(self.url)

    def for_one_attempt(self, is_repeated: bool = False) -> "Store":
        return replace(self, attempt=uuid.uuid4().hex[:12] + REPEATED * is_repeated)

    @contextlib.contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """Remove what this attempt wrote, if it does not get as far as publishing."""
        try:
            yield
        except Unreachable:
            raise  # Cleaning up would wait out the same silence. A later update sweeps.
        except BaseException:
            with suppress(StorageError, failing_to="remove the files of a failed update"):
                self.delete([name for name in self.files() if f"-{self.attempt}-" in name])
            raise

    def files(self) -> dict[str, File]:
        """Those that were written for a commit."""
        files = {f.url[len(self.folder) + 1 :]: f for f in self.storage.files_under(self.folder)}
        return {name: file for name, file in files.items() if written_for(name) is not None}

    def sizes(self) -> dict[str, int]:
        return {name: file.size for name, file in self.files().items()}

    def damaged(self, problem: str, kind: type[DamagedState] = DamagedState) -> DamagedState:
        return kind(
            f"The state {self.name} is damaged: {problem}. It was left untouched. "
            "Restore it from a backup, or count the logs again into a new state."
        )

    def read(self, name: str) -> bytes:
        url = f"{self.folder}/{name}"
        try:
            if is_remote(url):
                return self.storage.call(url, lambda fs, path: fs.cat_file(path, start=0))
            with local_errors(url), open(url, "rb") as file:
                return file.read()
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
        url = f"{self.folder}/{name}"
        if is_remote(url):
            self.storage.call(url, lambda fs, path: fs.pipe_file(path, data))
            return
        with self._local(), open(url, "wb") as file:
            file.write(data)
            if is_durable:
                file.flush()
                os.fsync(file.fileno())

    def create(self, name: str, data: bytes) -> bool:
        """Write the file, whole, if and only if it does not exist. `data` must be unique."""
        try:
            if is_remote(self.url):
                self.storage.call(
                    f"{self.folder}/{name}", lambda fs, path: _put_new(fs, path, data)
                )
            else:
                self._link_new(name, data)
        except FileExistsError:
            # A retried request can collide with its own first attempt.
            with suppress(MissingBlob):
                return self.read(name) == data
            return False
        return True

    def delete(self, names: list[str]) -> None:
        urls = [f"{self.folder}/{name}" for name in names]
        for url in urls:
            with suppress(FileNotFoundError):
                if is_remote(url):
                    self.storage.call(url, lambda fs, path: fs.rm_file(path))
                else:
                    with local_errors(url):
                        os.remove(url)

    def prepare(self, commit: int) -> None:
        """Make sure that this store can keep two writers apart."""
        if not is_remote(self.url):
            with self._local():
                os.makedirs(self.folder, exist_ok=True)
                _sync_folder(self.url)
            return
        # Named for a later commit, so that a rival's clean-up leaves it alone meanwhile.
        name = f"{commit + 1000:012}-probe-{uuid.uuid4().hex}"
        is_conditional = self.create(name, b"first") and not self.create(name, b"second")
        self.delete([name])
        if not is_conditional:
            raise StorageError(
                f"The store of {self.name} ignores conditional writes (If-None-Match), so two "
                "writers could lose rows. Keep the state on local disk, or on a newer server."
            )

    def _link_new(self, name: str, data: bytes) -> None:
        temporary = f"{name}.{uuid.uuid4().hex}.tmp"
        self.write(temporary, data)
        try:
            with local_errors(self.url):
                _sync_folder(self.folder)  # The files that a commit names must be durable first.
                os.link(f"{self.folder}/{temporary}", f"{self.folder}/{name}")
                _sync_folder(self.folder)
        except FileNotFoundError:
            raise FileExistsError(name) from None  # The winner has cleaned our file away.
        finally:
            self.delete([temporary])

    @contextlib.contextmanager
    def _local(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise storage_error(self.url, error) from error


def _put_new(filesystem: Any, path: str, data: bytes) -> None:
    try:
        filesystem.pipe_file(path, data, mode="create")
    except OSError as error:
        response = getattr(error.__cause__, "response", None) or {}
        code = response.get("Error", {}).get("Code")
        # ConditionalRequestConflict is left to be retried: the rival may have failed too.
        if code == "PreconditionFailed":
            raise FileExistsError(path) from error
        raise


def _sync_folder(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
