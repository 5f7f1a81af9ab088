import json

import pytest

from streamcit.sources.fs.failures import UnfinishedFile
from tests.sources.reader import read, refusal
from tests.support.logs import put

RECORDS = [{"x": 'a}{"\\', "y": 1, "tags": [{"k": "]"}]}, {"x": "b", "y": 2}]
EXPECTED = ['a}{"\\|1', "b|2"]
FRAMINGS = {
    "joined": lambda records: "".join(map(json.dumps, records)),
    "indented objects": lambda records: "\n".join(json.dumps(r, indent=1) for r in records),
    "sequence": lambda records: "".join(f"\x1e{json.dumps(r)}\n" for r in records),
    "array": lambda records: json.dumps(records, indent=2).replace("\n", "\r\n"),
    "arrays": lambda records: f"[]\n{json.dumps(records[:1])}\n{json.dumps(records[1:])}",
    "wrapped": lambda records: json.dumps(
        {"kind": "Records", "n": [1], "Records": records, "z": {}}
    ),
    "wrapped deeply": lambda records: json.dumps({"hits": {"total": 2, "hits": records}}, indent=1),
    "wrapped often": lambda records: "".join(json.dumps({"logEvents": [r]}) for r in records),
}


@pytest.mark.parametrize("times", [1, 4_000])
@pytest.mark.parametrize("name", FRAMINGS)
def test_framings(name, times, tmp_path):
    path = put(tmp_path / "log", FRAMINGS[name](RECORDS * times))
    assert read(path, batch_rows=1_001) == (EXPECTED * times, "")


@pytest.mark.parametrize("name", ["joined", "array", "wrapped"])
def test_a_file_that_is_cut_short_is_unfinished(name, tmp_path):
    with pytest.raises(UnfinishedFile):
        read(put(tmp_path / "log", FRAMINGS[name](RECORDS)[:-1]))


def test_a_fault_is_placed_in_the_file_as_written(tmp_path):
    assert "line 5:" in refusal(put(tmp_path / "log", '[\n{"x": 1,\n "y": 2},\n\n{"x": oops}]'))


def test_outer_objects_without_rows_are_reported(tmp_path):
    found = read(put(tmp_path / "log", FRAMINGS["wrapped often"](RECORDS) + '{"other": 1}'))
    assert found.rows == EXPECTED and "skipped (1)" in found.warnings


def test_an_array_inside_a_row_is_no_wrapper(tmp_path):
    text = '{"x": "a", "y": 1, "data": [{"x": 0, "y": 0}, {"x": 0, "y": 0}]}\n'
    assert read(put(tmp_path / "log", text)).rows == ["a|1"]


@pytest.mark.parametrize("first", range(5))
def test_a_dotted_name_finds_every_nesting(first, tmp_path):
    shapes = [
        {"a": {"b": {"c": 1}}},
        {"a.b.c": 1},
        {"a.b": {"c": 1}},
        {"A": {"b.c": 1}},
        {"a": json.dumps({"b": {"c": 1}})},
    ]
    for other in shapes:
        text = f"{json.dumps(shapes[first])}\n" * 30 + json.dumps(other)
        assert read(put(tmp_path / "log", text), "a.b.c").rows == ["1"] * 31


def test_cloudwatch_messages_are_json_text_inside_wrapped_records(tmp_path):
    events = [{"id": "1", "message": json.dumps(record)} for record in RECORDS]
    path = put(tmp_path / "log", json.dumps({"owner": "1", "logEvents": events}))
    assert read(path, "message.x message.y").rows == EXPECTED


def test_a_key_may_be_absent_from_a_file_if_another_has_it(tmp_path):
    put(tmp_path / "a.jsonl", '{"x": "a", "y": 1}\n')
    put(tmp_path / "b.jsonl", '{"x": "b"}\n')
    found = read(tmp_path)
    assert found.rows == ["a|1", "b|-"] and "b.jsonl" in found.warnings
    assert "no column 'w'" in refusal(tmp_path, "x w")
    assert "b.jsonl" in refusal(tmp_path, missing_columns="error")


def test_a_key_that_is_renamed_within_a_file(tmp_path):
    path = put(tmp_path / "log", '{"x": "a", "old": 1}\n' * 30 + '{"x": "b", "y": 2}\n')
    assert read(path, alias={"old": "y"}).rows == ["a|1"] * 30 + ["b|2"]


def test_chosen_null_spellings_apply_to_json(tmp_path):
    path = put(tmp_path / "log", '{"x": "NA", "y": 1}\n{"x": "n/a", "y": "n/a"}\n')
    assert "--null-values" in refusal(path)
    assert read(path, null_values="n/a").rows == ["NA|1", "-|-"]
