"""Each target takes bytes. Any error but a StreamcitError is a find, and so is a failed assert."""

import io
from dataclasses import replace
from urllib.parse import quote

import pyarrow as pa

from streamcit.common.safe_text import public, scrubbed
from streamcit.config.settings import Settings
from streamcit.counts.encoding import values
from streamcit.sources.batch import Batch
from streamcit.sources.columns import rows
from streamcit.sources.columns.filters import Filter
from streamcit.sources.columns.transforms.quantiles import Quantiles
from streamcit.sources.columns.transforms.registry import parse_bin
from streamcit.sources.columns.variables import Variable
from streamcit.sources.discovery import file_names
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.formats import content_chunks
from streamcit.sources.fs import urls
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.sources.streams.byte_stream import ByteStream
from streamcit.sources.streams.content import Content
from streamcit.sources.text import header, stream

_OPTIONS = (
    {},
    {"columns": "x,y"},
    {"quote": "none"},
    {"escape": "\\"},
    {"delimiter": " "},
    {"alias": "w=y", "missing_columns": "null"},
    {"null_values": "a", "as_text": "y"},
    {"encoding": "cp1250"},
)
_QUESTIONS = (("x", "y"), ("x", "y.k"), ("y",), ())
_TYPED = {
    "n": pa.array([1, -(2**63)]),
    "u": pa.array([1, 2**64 - 1], pa.uint64()),
    "f": pa.array([0.5, None], pa.float32()),
    "b": pa.array([True, False]),
    "s": pa.array(["2026-01-31", "1"]),
    "t": pa.array([0, 1], pa.timestamp("ns")),
    "d": pa.array([0, 1], pa.date32()),
}


def _reading(wanted: tuple[str, ...], **options: object) -> Reading:
    return replace(Settings.parse(options).reading, questions=(wanted,))


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")  # as the arguments of a command arrive


def _whole_file(name: str, data: bytes) -> None:
    """The first byte chooses the options. The size of the blocks must not change the rows."""
    choice = data[0] if data else 0
    reading = _reading(_QUESTIONS[choice // 8 % 4], **_OPTIONS[choice % 8])
    stream.SAMPLE_BYTES = header.SAMPLE_BYTES = 64  # So that small inputs have several blocks.
    counts = []
    for batch_rows in (3, 1024):
        own, notes, count = replace(reading, batch_rows=batch_rows), Notes(), 0
        content = Content(name, name, own, stream=ByteStream(io.BytesIO(data[1:]).read))
        for batch in (batch for chunk in content_chunks(content) for batch in chunk(notes)):
            (size,) = set(map(len, batch.columns.values())) or {0}
            count += size
            for column in reading.columns:
                Variable(column, (column,)).labels(batch, notes)
        counts.append(count)
    assert counts[0] == counts[1] or not reading.columns


def _spelled(text: str) -> Batch:
    column = values.string_array([text.encode(errors="replace").decode()] * 2).dictionary_encode()
    return Batch("a file", {**_TYPED, "c": column}, 0, frozenset("c"))


def filters(data: bytes) -> None:
    """A condition, a value of the untyped column c, and a time format, on three lines."""
    condition, value, time_format, *_ = [*_text(data).split("\n"), "", ""]
    parsed = Filter.parse(condition)
    assert Filter.parse(str(parsed)) == parsed
    formats = {parsed.column: time_format} if time_format else {}
    reading = _reading((), where=condition, time_format=formats)
    if parsed.column in (batch := _spelled(value)).columns:
        rows.filtered(batch, reading, Notes())


def bins(data: bytes) -> None:
    """A column and its bins, a value of c, and a time format, on three lines."""
    spec, value, time_format, *_ = [*_text(data).split("\n"), "", ""]
    column, parsed = spec[:1], parse_bin(spec[1:])
    assert parse_bin(str(parsed)) == parsed
    if column in (batch := _spelled(value)).columns and not isinstance(parsed, Quantiles):
        formats = {column: time_format} if time_format else {}
        reading = _reading((column,), time_format=formats)
        Variable(column, (column,), parsed).labels(rows.filtered(batch, reading, Notes()), Notes())


def paths(data: bytes) -> None:
    path, reading = _text(data), _reading(("k",), where="k >= 2026-01-31")
    for part in (public, scrubbed, urls.path_of, urls.glob_root):
        part(urls.normalise(path) if urls.is_remote(path) else path)
    file_names.warnings(*file_names.data_among([f"/{path}", f"/{path}.gz"]))
    assert Partition.of_path(f"/k={quote(data, safe='')}/a").values["k"] in (path, None)
    if (partition := Partition.of_path(path)).key_for("k", reading):
        batch = partition.complete(Batch("a file", {}, 0), reading, 1)
        Variable("k", ("k",)).labels(batch, Notes())
        partition.rules_out(reading.filters[0], reading, Notes())


TARGETS = {
    "text": (
        lambda data: _whole_file("log", data),
        [
            '\0x,y\na,1\n"b\n""",2.0\ny,x\n3,c\n' + "1,a\n" * 20,
            "\0title\n\nx;y;y\n--;--;--\nTRUE;1,5;1,5\n(1 row)\n",
            "\0#Fields: x y\na [1 2]\n#Fields: y x w\n1 a 2\n",
            '\x08x\ty\na\t"{\\"k\\":1}"\n',
            "\x01a\x011\nb\x012\r\n",
            '\x05"x" "w"\n1 a 2026-01-31T10:00Z\n2 b \\N\n',
        ],
    ),
    "json": (
        lambda data: _whole_file("log.json", data),
        [
            "\0" + '{"x":"a\\"","y":1}\n{"X":null,"y":1.5e3}' * 4,
            '\0[\n{"x":true,"y":[{}]},\n{"x":false}]',
            '\0{"n":[1],"Records":[{"x":1,"y":2},{"x":1,"y":18446744073709551616}]}{"Records":[]}',
            '\x08{"x":1,"y":{"k":1}}{"x":1,"y.k":2}{"x":1,"y":"{\\"k\\":3}"}',
            '\x05{"x":"\\ud800","w":NaN}\n',
        ],
    ),
    "filters": (
        filters,
        [
            "c in (1.5, 'a''b', true)\n1,5",
            "`t` >= 2026-01-31 10:00:00.5+01:00",
            "c < 31/Jan/2026:10:00:00 +0000\nSat Jan 31 15:05:06 CET 2026",
            "c != 20/01/2026\n03/02/2026\n%d/%m/%Y",
            "n > 1e30\n\nms",
            "u = 2026-01-31",
        ],
    ),
    "bins": (
        bins,
        [
            "c0,15.5,6e1\n1 185,50",
            "c1h\n2026-01-31 09:05:06,123 America/New_York",
            "c15m\n01/31/26 2:05 PM\n%D %I:%M %p",
            "f1w\n\ns",
            "c1d\n2026 031\n%Y %j",
            "u10",
        ],
    ),
    "paths": (
        paths,
        [
            "/a/k=2026/01/31/b=%2F%ff/part.csv",
            "s3://b/k=__HIVE_DEFAULT_PARTITION__/*/_x.tmp",
            "https://u:p@[::1]:80/k=20260131/a.csv?sig=1&b=*",
            "zip://k=1/*.csv::file:///a.zip",
        ],
    ),
}
