"""Formats that are recognised only to be refused by name, so that they do not seem damaged."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from streamcit.errors import DataError
from streamcit.sources.batch import Chunk
from streamcit.sources.formats import Format, Recognition, register
from streamcit.sources.streams.content import Content

_CONVERT = "Save it as Parquet, CSV or JSON Lines."
_UNPACK = "Unpack it first, or pipe its content to standard input, with - as the source."


class _Unread(NamedTuple):
    what: str
    advice: str
    magic: bytes | None  # a regular expression for the first bytes
    suffixes: str = ""


_UNREAD = (
    _Unread("encrypted Parquet", "Decrypt it first.", rb"PARE[^ -~]"),
    _Unread("a tar archive", _UNPACK, rb".{257}ustar[\0 ][0 ]", "tar"),
    _Unread("a 7-Zip archive", _UNPACK, rb"7z\xbc\xaf\x27\x1c"),
    _Unread("a RAR archive", _UNPACK, rb"Rar!\x1a\x07"),
    _Unread("compressed with framed snappy", _UNPACK, rb"\xff\x06\0\0(sNaPpY|S2sTwO)", "sz"),
    _Unread("compressed with Java's snappy", _UNPACK, rb"\x82SNAPPY\0"),
    _Unread("compressed with Hadoop snappy, or raw snappy", _UNPACK, None, "snappy"),
    _Unread("compressed with Hadoop's or the legacy lz4", _UNPACK, rb"\x02\x21\x4c\x18", "lz4"),
    _Unread("compressed with Java's lz4", _UNPACK, rb"LZ4Block[\x10-\x2f]"),
    _Unread("compressed with LZO", _UNPACK, rb"\x89LZO", "lzo lzo_deflate"),
    _Unread("compressed with lzip", _UNPACK, rb"LZIP\x01"),
    _Unread("compressed with Unix compress", _UNPACK, rb"\x1f\x9d"),
    _Unread("compressed with deflate (zlib)", _UNPACK, rb"x[\x9c\xda]", "deflate zz zlib"),
    _Unread("compressed with brotli", _UNPACK, None, "br brotli"),
    _Unread("an Avro file", _CONVERT, rb"Obj\x01[^ -~]", "avro"),
    _Unread("an Excel workbook or another Office file", _CONVERT, rb"\xd0\xcf\x11\xe0"),
    _Unread("a Feather file of version 1", _CONVERT, rb"FEA1\0"),
    _Unread("a Hadoop sequence file", _CONVERT, rb"SEQ[\x04-\x06]"),
    _Unread("a Hive RCFile", _CONVERT, rb"RCF\x01"),
    _Unread("an SQLite database", _CONVERT, rb"SQLite format 3\0"),
    _Unread("a DuckDB database", _CONVERT, rb".{8}DUCK.\0"),
    _Unread("an HDF5 file", _CONVERT, rb"\x89HDF\r\n"),
    _Unread("a NumPy array", _CONVERT, rb"\x93NUMPY"),
    _Unread("a Python pickle", _CONVERT, rb"\x80[\x02-\x05]", "pkl pickle"),
    _Unread("an R data file", _CONVERT, rb"(RD[AX][23]\n)?X\n\0\0\0", "rds rdata"),
    _Unread("a Stata file", _CONVERT, rb"<stata_dta>", "dta"),
    _Unread("an SPSS file", _CONVERT, rb"\$FL[23]@", "sav"),
    _Unread("a SAS file", _CONVERT, rb"\0{12}\xc2\xea\x81\x60", "sas7bdat xpt"),
    _Unread("a PDF document", _CONVERT, rb"%PDF-\d"),
    _Unread("an image", "Move it out of the source.", rb"\x89PNG|\xff\xd8\xff|GIF8[79]a"),
    _Unread("an XML or HTML document", _CONVERT, rb"\s*<(\?xml |(?i:!doctype |html[ >]))"),
    _Unread("MessagePack, BSON or Protocol Buffers", _CONVERT, None, "msgpack bson pb tfrecord"),
    _Unread(
        "encrypted", "Decrypt it first.", rb"Salted__|age-encryption|-----BEGIN PGP", "gpg pgp"
    ),
)


def _by_magic(content: Content) -> _Unread | None:
    head = content.stream.head
    return next((e for e in _UNREAD if e.magic and re.match(e.magic, head, re.DOTALL)), None)


def _by_hints(content: Content) -> _Unread | None:
    """Guess the format of binary data without a magic number. Return None for text."""
    stream, head = content.stream, content.stream.head
    if stream.marked_encoding or stream.wide_encoding or content.reading.text.encoding:
        return None
    suffix = content.name.rpartition(".")[2].lower()
    named = [each for each in _UNREAD if suffix in each.suffixes.split()]
    if named and (stream.has_control_bytes or "\ufffd" in head.decode(errors="replace")[:-1]):
        return named[0]
    if not stream.has_control_bytes:
        return None
    if re.match(rb"\0[\0-\x10]..\0[\0-\x10]..[^\0]", head, re.DOTALL):  # two big-endian lengths
        return _Unread("compressed with Hadoop snappy, lz4 or LZO", _UNPACK, None)
    if head.startswith(b"\0" * 16):
        advice = "A crash or logrotate's copytruncate leaves those: remove them with tr -d '\\0'."
        return _Unread("filled with NUL bytes at its start", advice, None)
    return _Unread("binary, in a format that streamcit does not know", _CONVERT, None)


def _refuse(content: Content) -> Iterator[Chunk]:
    unread = _by_magic(content) or _by_hints(content)
    assert unread is not None
    raise DataError(f"{content.origin} is {unread.what}, and cannot be read. {unread.advice}")


register(Format("other", Recognition.MAGIC, lambda content: bool(_by_magic(content)), _refuse))
register(Format("binary", Recognition.BINARY, lambda content: bool(_by_hints(content)), _refuse))
