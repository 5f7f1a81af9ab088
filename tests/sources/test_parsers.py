"""Any input gives a value or a StreamcitError."""

import contextlib
import csv
import io
from urllib.parse import quote

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcit import StreamcitError, ci_test
from streamcit.config.resources import parse_size
from streamcit.sources.columns.filters import Filter
from streamcit.sources.columns.transforms.registry import parse_bin
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.reading import TextFormat
from streamcit.sources.text import tokenizer
from streamcit.sources.text.header import find_header
from tests.support.logs import put

COMMAS = tokenizer.Dialect(",")
many = settings(max_examples=400)


def soup(*words):
    return st.text() | st.lists(st.sampled_from(words) | st.text(max_size=1), max_size=9).map(
        "".join
    )


VALUES = soup(
    "1",
    "-2.5",
    "1e999",
    "9" * 30,
    "true",
    "2024-01-01",
    "2024-02-30",
    " 10:00",
    "Z",
    "'",
    '"',
    ",",
    "(",
    ")",
    " or ",
    "a",
)
TYPED = pa.table(
    {
        "x": [0, 1],
        "y": [0.5, None],
        "b": [True, False],
        "s": ["a", "1"],
        "t": pa.array([0, 1], pa.timestamp("ns")),
        "u": pa.array([1, 2**64 - 1], pa.uint64()),
    }
)


@many
@given(
    st.sampled_from([*"xybstu", "", "'x", "`y`"]),
    st.sampled_from(["=", "!=", "<", ">=", " in ", "", "=="]),
    VALUES,
)
def test_filters(tmp_path_factory, column, sign, value):
    folder = tmp_path_factory.getbasetemp()
    sources = (
        TYPED,
        put(folder / "typed.parquet", TYPED),
        put(folder / "typed.csv", TYPED.to_pandas().to_csv()),
    )
    for source in sources:
        with contextlib.suppress(StreamcitError):
            parsed = Filter.parse(column + sign + value)
            assert Filter.parse(str(parsed)) == parsed
            assert ci_test(source, "x", "b", where=column + sign + value).rows <= 2


@many
@given(
    soup("1", "0", "15", ",", "-", ".", "e", "h", "d", "w", " ", "999"), st.sampled_from("ybstu")
)
def test_bins(spec, column):
    with contextlib.suppress(StreamcitError):
        parsed = parse_bin(spec)
        assert parse_bin(str(parsed)) == parsed
        assert ci_test(TYPED, "x", column, bins={column: spec}).rows <= 2


@many
@given(soup("1", "0", "2.5", "GB", "MiB", "k", "s", "m", " ", "-", "e9"))
def test_sizes(text):
    with contextlib.suppress(StreamcitError):
        assert parse_size(text) > 0


@pytest.mark.parametrize(
    ("text", "size"),
    [("2GB", 2 * 10**9), ("1.5 GiB", 3 << 29), ("512m", 512 * 10**6), (4096, 4096)],
)
def test_known_sizes(text, size):
    assert parse_size(text) == size


@many
@given(soup("/", "=", "%", "%2F", "%ff", "k", "01"), st.text(min_size=1), st.text())
def test_hive_paths(path, key, value):
    assert all(Partition.of_path(path).values)
    assert Partition.of_path(f"/{quote(key, safe='')}={quote(value, safe='')}/a=b").values == {
        key: value
    }


@many
@given(
    st.binary(max_size=60)
    | soup("x", "y", ",", ";", "\t", "\n", "\r", '"', " ", "1", "sep=", "\0", "{", "}", '"x":').map(
        str.encode
    ),
    st.sampled_from([b"", b"x,y\n", b'{"x":1,"y":1}\n']),
)
def test_headers_and_whole_files(tmp_path_factory, data, start):
    with contextlib.suppress(StreamcitError):
        assert find_header(data, ["x"], TextFormat(), "test").end <= len(data)
    with contextlib.suppress(StreamcitError):
        assert (
            ci_test(put(tmp_path_factory.getbasetemp() / "any", start + data), "x", "y").rows
            <= len(data) + 1
        )


@many
@given(
    st.lists(st.tuples(*[st.text('ab,"\n\r;é', max_size=5)] * 3), min_size=1),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.data(),
)
def test_the_tokenizer_against_pythons_csv(rows, quoting, data):
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows(rows)
    whole = text.getvalue().encode()
    cut = tokenizer.whole_records(whole[: data.draw(st.integers(0, len(whole)))], COMMAS)
    found = []
    for block in (whole[:cut], whole[cut:]):
        columns, fault = tokenizer.split_fields(block, COMMAS, 3, 3, [0, 1, 2])
        assert fault.kind == tokenizer.FINE
        found += [tuple(column[k].decode() for column in columns) for k in range(len(columns[0]))]
    assert found == rows
