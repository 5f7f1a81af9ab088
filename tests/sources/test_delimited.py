"""Headers, dialects and the faults of delimited text."""

from dataclasses import replace
from functools import partial

import pytest

from streamcit.jit import run_as_python
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.failures import UnfinishedFile
from streamcit.sources.fs.storage import Storage
from streamcit.sources.notes import Notes
from streamcit.sources.text import header, stream, tokenizer
from tests.sources.reader import read, reading_for, refusal, rows_of
from tests.support.logs import put

TWO = ["a|1", "b|2"]
FAR = 70_000  # rows, which take a file past its sample


@pytest.fixture
def file(tmp_path):
    return lambda text: put(tmp_path / "log", text)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,1\nb,2\n", {"columns": "x,y"}, TWO),
        ("a,1,\nb,2,\n", {"columns": ["x", "y"]}, TWO),
        ("a\x011\nb\x012\n", {"columns": "x,y"}, TWO),
        ("a\x021\nb\x022\n", {"columns": "x,y", "delimiter": r"\002"}, TWO),
        ("#f00,1\n#0f0,2\n", {"columns": "x,y"}, ["#f00|1", "#0f0|2"]),
        ('a "GET /, b" 1\nb "-" 2\n', {"columns": "x,request,y"}, TWO),
        (
            "a [31/Jan/2026:10:00:00 +0000] 1\nb [1/Feb/2026:10:00:00 +0000] 2\n",
            {"columns": "x,t,y"},
            TWO,
        ),
        ('{"k":0}\ta\t1\n{}\tb\t2\n', {"columns": "w,x,y"}, TWO),
        ("Title,Clicks,\nFrom,2026-01-01,\nx,y,w,v\na,1,,\nb,2,,\n", {}, TWO),
        ("x y\na 1\nb 2\n", {}, TWO),
        ("x    y \n a   1\nb    2  \n", {}, TWO),
        ("x^y\na^1\nb^2\n", {}, TWO),
        ("# x y\na 1\nb 2\n", {}, TWO),
        ("#x,y\na,1\nb,2\n", {}, TWO),
        ("#Fields: x y\na 1\n#Fields:\nb 2\n", {}, TWO),
        ("#Version: 1.0\n#Fields: x y\na\t1\nb\t2\n", {}, TWO),
        (
            "#separator \\x09\n#fields\tx\ty\n#types\tstring\tcount\na\t1\nb\t2\n#close\t1\n",
            {},
            TWO,
        ),
        ("x,y\n--,--\na,1\nb,2\n\n(2 rows affected)\n", {}, TWO),
        (" x | y \n---+---\n a | 1\n b | 2\n(2 rows)\n", {}, TWO),
        ("| x | y |\n|---|--:|\n| a | 1 |\n| b | 2 |\n", {}, TWO),
        ("x,y\na,1\nb,2\n\x1a", {}, TWO),
        ("x,y,note\na,1,\0\nb,2,\n", {}, TWO),
        ('x,y\n"{\\"k\\":1,\\"l\\":2}",1\nc:\\new,2\n', {}, ['{"k":1,"l":2}|1', "c:\\new|2"]),
        ('x,y\n"say \\"hi\\"",1\n', {}, ['say "hi"|1']),
        ('x,y\n"c:\\",1\n"d:\\",2\n', {}, ["c:\\|1", "d:\\|2"]),
        ("x|y\na\\|b|\\N\nc\\\nd\\\\|2\n", {}, ["a|b|-", "c\nd\\|2"]),
        ("x,y\na^,b,1\n", {"escape": "^"}, ["a,b|1"]),
        ("x,y\n'a,''b',1\n\"c,2\n", {"quote": "'"}, ["a,'b|1", '"c|2']),
        ('x\ty\n"a\t1\nb"\t2\n', {"quote": "none"}, ['"a|1', 'b"|2']),
        ('x,y\n"one, two\nthree, four, five",1\n', {}, ["one, two\nthree, four, five|1"]),
        ('x,y\n"a\nx,y\nb",1\n', {"quote": '"'}, ["a\nx,y\nb|1"]),
        ("x,y,y\na,1,1\nb,2,2\n", {}, TWO),
        (
            "x,y\nx,x\nx,y\ny,x\ny,y\na,1\n",
            {"columns": "x,y"},
            ["x|y", "x|x", "x|y", "y|x", "y|y", "a|1"],
        ),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "",
)
def test_dialects_are_read_without_a_word(text, options, expected, file):
    assert read(file(text), **options) == (expected, "")


@pytest.mark.parametrize(
    ("text", "options", "expected", "words"),
    [
        ("x,y\na,1\ny,x\n2,b\n", {}, TWO, "new header on line 3"),
        ("x,y\na,1\nX,w,Y\nb,0,2\n", {}, TWO, "new header on line 3"),
        ('x,y\r\na,1\r\n\ufeff"x","y"\r\nb,2\r\n', {}, TWO, "repeat the header"),
        ("x,y\n--,--\na,1\nx,y\n--,--\nb,2\n", {}, TWO, "repeat the header"),
        ("x,y\n-,-\na,1\nb,2\n", {}, TWO, "dashes"),
        ("x,w\na,0\nx,w,y\nb,0,2\n", {}, ["a|-", "b|2"], "'y' is null where it is absent"),
        ("x,y,w\na,1,0\nx,w\nb,0\n", {}, ["a|1", "b|-"], "'y' is null where it is absent"),
        ("x,old,w\na,1,0\nx,y,w\nb,2,0\n", {"alias": "old=y"}, TWO, "new header"),
        ("#Fields: x y\na 1\n#Date: 2026\n#Fields: y w x\n2 0 b\n", {}, TWO, "line 4"),
        ("x,y\na,1\nx,why\n", {}, ["a|1", "x|why"], "own name"),
        ('"x"\t"y"\nr1\ta\t1\nr2\tb\t2\n', {}, TWO, "row name"),
        ("a,1\nx,y\nb,2\n", {}, ["b|2"], "--columns 'x,y'"),
        ("a,1\n" * 3 + "x,y\nb,2\n", {}, ["a|1"] * 3 + ["b|2"], "as after a sort"),
        ("a,1\n" * 999 + "x,y\nb,2\n", {}, ["a|1"] * 999 + ["b|2"], "as after a sort"),
        ("a,1,0\n" * 3 + "x,y\nb,2\n", {}, ["b|2"], "look like rows (3)"),
        ("x,w\n" + "a,0\n" * 999 + "x,w,y\nb,0,2\n", {}, ["a|-"] * 999 + ["b|2"], "line 1001"),
        ("Report,\nx,y\na,1\nReport,\nx,y\nb,2\n", {}, TWO, "repeat the header"),
        ("x,y\n" + "a,1\n" * 30 + "p,q\n", {}, ["a|1"] * 30 + ["p|q"], "'q' once, among numbers"),
        ("x,y\na,1\nTotal,1\n", {}, ["a|1", "Total|1"], "If it is a sum"),
        ('x,y,"in\na,1,5"\nb,2,5\n', {}, ["b|2"], "quoted name in the header"),
        ('w,x,y\n"\n0,c,3\n0,c,3,\n0,c,3\n",a,1\n', {}, ["a|1"], "a quoted field spans"),
        ("a,1\nx,y\nb,2\n", {"columns": "x,y"}, TWO, "repeat the header"),
        ("p,q\na,1\nb,2\n", {"columns": "x,y"}, ["p|q", *TWO], "looks like a header"),
        ('x\ty\n"a\t1\nb\t2\n\nc"\t3\n', {}, ["a\t1\nb\t2\n\nc|3"], "line 2: a quoted field spans"),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "",
)
def test_what_may_be_a_misreading_is_said(text, options, expected, words, file):
    found = read(file(text), **options)
    assert found.rows == expected and words in found.warnings


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("a,1\nb,2\na,1\n", "x y", "seems to have no header"),
        ("a,1\nb,2\na,2\nb,1\n", "a 1", "values, not names"),
        ("1,1\n0,0\n0,1\n1,0\n", "0 1", "values, not names"),
        ("x,y,y\na,1,2\n", "x y", "'y#1' and 'y#2' differ"),
        ('x\ty\na\t"1\nb\t2\n', "x y", "--quote none"),
        ("x,y\n" + "a,1\n" * FAR + "a\\,b,1\n", "x y", "--escape '\\'"),
        ("x,y\n" + "a,1\n" * FAR + "y,x\n1,a\n1\n", "x y", f"line {FAR + 4}:"),
        ("x,y\n" + "a,1\n" * 99 + "\0\0b,2\n", "x y", "NUL bytes, first on line 101"),
    ],
    ids=range(8),
)
def test_refusals_name_the_cause(text, columns, words, file):
    assert words in refusal(file(text), columns)


def test_one_of_two_columns_with_the_same_name_can_be_chosen(file):
    assert read(file("x,y,y\na,1,2\n"), "y#2 y#1").rows == ["2|1"]


def test_rows_that_spell_a_numbered_header_are_rows(file):
    found = read(file("0,1\n0,0\n0,1\n1,1\n1,0\n"), "0 1")
    assert found.rows == ["0|0", "0|1", "1|1", "1|0"] and "taken for its header" in found.warnings


def test_values_that_are_also_names_do_not_make_a_header(file):
    text = "treated,clicked,n\ncontrol,clicked,a\ntreated,left,a\ntreated,clicked,a\n"
    assert read(file(text), "treated n") == (["control|a", "treated|a", "treated|a"], "")


def test_a_new_header_is_followed_across_blocks(file):
    text = "x,y\n" + "a,1\n" * FAR + "y,x\n" + "2,b\n" * 5_000
    assert read(file(text), batch_rows=256).rows == ["a|1"] * FAR + ["b|2"] * 5_000


@pytest.mark.parametrize(
    "options", [{"quote": "ab"}, {"delimiter": "'", "quote": "'"}, {"escape": "\n"}]
)
def test_characters_that_cannot_serve(options):
    assert f"--{next(iter(options))}" in refusal({}, **options)


def appended(path, start, end, **changes):
    piece = FilePiece(Storage().stat(str(path)), Partition(), span=(start, end))
    return rows_of([piece], replace(reading_for("x y"), **changes), Notes())


@pytest.mark.parametrize("before", [1, FAR])
@pytest.mark.parametrize(
    ("head", "old", "new"),
    [("\ufeffx,y\n", "a,1\n", "b,2\n"), ("", '{"x":"a","y":1}\n', '{"x":"b","y":2}\n')],
)
def test_only_appended_lines_are_read(head, old, new, before, file):
    start = len((head + old * before).encode())
    path = file(head + old * before + new * 2 + new[:2])
    end = FilePiece(Storage().stat(str(path)), Partition()).whole_lines_end(reading_for("x y"))
    assert end == start + 2 * len(new)
    assert appended(path, start, end) == appended(path, start - 1, end) == ["b|2"] * 2


def test_appended_lines_follow_the_latest_header(file):
    old = "x,y\n" + "a,1\n" * FAR + "y,x\n1,a\n"
    assert appended(file(old + "2,b\n"), len(old), len(old) + 4, rescans_headers=True) == ["b|2"]


def test_a_span_that_ends_inside_quotes_is_unfinished(file):
    with pytest.raises(UnfinishedFile):
        appended(file('x,y\n"a\nb",1\n'), 4, 7)


@pytest.mark.parametrize(
    "text",
    [
        "Report,\nx,y\na,1Report,\ny,x\n2,b\n",  # A title with no line end before it.
        "x,y\na,1\n,y,x\n" + "0,2,b\n" * 999,  # A later header with an empty name.
    ],
    ids=["title", "empty name"],
)
def test_kernels_stay_within_their_arrays(text, file, monkeypatch):
    """Compiled kernels check no bounds, and plain Python does."""
    for name in ("_split", "_find_field"):
        monkeypatch.setattr(tokenizer, name, partial(run_as_python, getattr(tokenizer, name)))
    for module in (header, stream):
        monkeypatch.setattr(module, "SAMPLE_BYTES", 64)  # So that there are several blocks.
    assert set(read(file(text)).rows) == set(TWO)
