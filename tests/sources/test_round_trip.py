"""A random table, saved by other writers in any format, dialect and compression, reads the same."""

import csv
import io
import json

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcit import ci_test
from tests.sources.reader import read
from tests.sources.test_containers import BINARY, COMPRESSIONS, written
from tests.sources.test_json import FRAMINGS
from tests.support.logs import assert_same, put

# Outer spaces are trimmed in CSV, so each label starts and ends with a letter.
LABELS = st.text("ab ,;|\t\"'\\\n{}[#é東", max_size=5).map("k{}k".format)
ROWS = st.lists(
    st.fixed_dictionaries(
        {
            "arm": LABELS | st.none(),
            "won": st.booleans(),
            "day": st.integers(-3, 2**40),
            "note": LABELS,
        }
    ),
    min_size=1,
    max_size=25,
)


@st.composite
def delimited(draw, rows):
    delimiter, quote = draw(st.sampled_from(",;|\t\x01 ")), draw(st.sampled_from("\"'"))
    style, options = draw(
        st.sampled_from(
            [
                ({"quoting": csv.QUOTE_MINIMAL}, {}),
                ({"quoting": csv.QUOTE_ALL}, {}),
                (
                    {"quoting": csv.QUOTE_ALL, "doublequote": False, "escapechar": "\\"},
                    {"escape": "\\"},
                ),
                (
                    {"quoting": csv.QUOTE_NONE, "escapechar": "\\"},
                    {"escape": "\\", "quote": "none"},
                ),
            ]
        )
    )
    names, text = draw(st.permutations(list(rows[0]))), io.StringIO()
    line_end = draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.DictWriter(
        text, names, delimiter=delimiter, quotechar=quote, lineterminator=line_end, **style
    )
    options = ({} if quote == '"' else {"quote": quote}) | options
    if draw(st.booleans()):
        writer.writeheader()
    else:
        options["columns"] = names
    writer.writerows(rows)
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), options


def saved(rows):
    kinds = {"arm": pa.string(), "won": pa.bool_(), "day": pa.int64(), "note": pa.string()}
    table = pa.Table.from_pylist(rows, pa.schema(kinds))
    framings = [*FRAMINGS.values(), lambda records: "\n".join(map(json.dumps, records))]
    return st.one_of(
        delimited(rows),
        delimited(rows),
        st.sampled_from(framings).map(lambda frame: (frame(rows).encode(), {})),
        st.sampled_from(list(BINARY.values())).map(lambda write: (written(write, table), {})),
    )


@settings(max_examples=400)
@given(ROWS, st.sampled_from([bytes, *COMPRESSIONS.values()]), st.data())
def test_the_same_rows_come_back(tmp_path_factory, rows, compress, data):
    stored, options = data.draw(saved(rows))
    path = put(tmp_path_factory.getbasetemp() / "saved", compress(stored))
    expected = [f"{row['arm'] or '-'}|{str(row['won']).lower()}|{row['day']}" for row in rows]
    assert read(path, "arm won day", **options).rows == expected


@settings(max_examples=15)
@given(ROWS, st.sampled_from(list(COMPRESSIONS.values())), st.data())
def test_the_same_result_comes_back(tmp_path_factory, rows, compress, data):
    stored, options = data.draw(saved(rows))
    path = put(tmp_path_factory.getbasetemp() / "saved", compress(stored))
    question = {"x": "arm", "y": "won", "z": "day", "nulls": "level"}
    assert_same(
        ci_test(path, **question, **options), ci_test(pa.Table.from_pylist(rows), **question)
    )
