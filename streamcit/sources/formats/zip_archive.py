"""Read a zip archive as if it were a folder of files."""

import contextlib
import copy
import errno
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from streamcit.errors import DataError
from streamcit.sources.batch import Batch, Chunk, warning_chunk
from streamcit.sources.discovery import file_names
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.formats import Format, Recognition, content_chunks, register
from streamcit.sources.notes import Notes
from streamcit.sources.streams.content import Content

_DOCUMENTS = {
    "[Content_Types].xml": "an Excel workbook or another Office file",
    "META-INF/manifest.xml": "an OpenDocument file",
}
_STREAMED_METHODS = {zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, 93, 95}  # 93 is zstd, and 95 is xz.
_ENCRYPTED, _LZMA_END_MARK = 1, 2  # bits of a member's flags


def _chunks(content: Content) -> Iterator[Chunk]:
    content = content.seekable()
    with content.opened(for_arrow=False) as source, _archive(source, content) as archive:
        for name in _DOCUMENTS.keys() & archive.namelist():
            raise DataError(
                f"{content.origin} is {_DOCUMENTS[name]}. Save it as Parquet, CSV or JSON Lines."
            )
        members = [m for m in archive.infolist() if m.file_size and not m.filename.endswith("/")]
        data, skipped = file_names.data_among([f"/{member.filename}" for member in members])
        if len(members) == 1:
            data, skipped = {f"/{members[0].filename}"}, []
        for code, sentence in file_names.warnings(data, skipped, content.origin).items():
            yield warning_chunk(code, sentence)
        for member in members:
            if (path := f"/{member.filename}") in data:
                own = Partition.of_path(path).values
                origin = content.origin + path
                with _zip_errors(origin):
                    read = _reader(archive, member, origin)
                chunks = content_chunks(
                    content.unpacked(
                        partial(_read, read, origin),
                        origin=origin,
                        name=path,
                        partition=Partition({**content.partition.values, **own}),
                    )
                )
                yield from (partial(_with_origin, content.origin, chunk) for chunk in chunks)


def _with_origin(origin: str, chunk: Chunk, notes: Notes) -> Iterator[Batch]:
    """Give a member's batches the archive's origin, since a state identifies files by origin."""
    return (replace(batch, origin=origin) for batch in chunk(notes))


def _archive(source: Any, content: Content) -> zipfile.ZipFile:
    with _zip_errors(content.origin):
        if not zipfile.is_zipfile(source):
            raise content.unfinished("is a zip archive that is cut short: it has no directory.")
        return zipfile.ZipFile(source)


def _reader(archive: zipfile.ZipFile, member: zipfile.ZipInfo, origin: str) -> Callable:
    if member.flag_bits & _ENCRYPTED:
        raise DataError(f"{origin} is encrypted. Unpack it first.")
    if member.compress_type not in _STREAMED_METHODS:
        return archive.open(member).read
    # zipfile decompresses these methods with no limit on memory. So the member is read as if it
    # were stored uncompressed, and `compressions.py` decompresses it.
    stored = copy.copy(member)
    stored.compress_type, stored.file_size = zipfile.ZIP_STORED, member.compress_size
    del stored.CRC
    raw = archive.open(stored)
    if member.compress_type != zipfile.ZIP_LZMA:
        return raw.read
    # Replace zip's LZMA header with that of an .lzma file: the properties, and then the size.
    size = -1 if member.flag_bits & _LZMA_END_MARK else member.file_size
    header = io.BytesIO(raw.read(9)[4:] + size.to_bytes(8, "little", signed=True))
    return lambda size: header.read(size) or raw.read(size)


def _read(read: Callable[[int], bytes], origin: str, size: int) -> bytes:
    with _zip_errors(origin):
        return read(size)


@contextlib.contextmanager
def _zip_errors(origin: str) -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:
        raise DataError(
            f"{origin} uses a feature of zip, such as Deflate64, that cannot be read ({error}). "
            "Unpack it first."
        ) from error
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OverflowError, OSError) as error:
        # EINVAL comes from a seek before the start, which means a damaged offset.
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        raise DataError(f"{origin} is damaged zip: {error or 'it ends early'}") from error


def _recognises(content: Content) -> bool:
    return content.stream.head.startswith((b"PK\3\4", b"PK\5\6"))


register(Format("zip", Recognition.MAGIC, _recognises, _chunks))
