"""Columns that come, go, repeat, are renamed or lie inside others."""

import base64
import io

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as encryption
import pytest

from streamcit import StreamcitError
from streamcit.sources.discovery.listing import discover
from streamcit.sources.frames import FramePiece
from streamcit.sources.fs.storage import Storage
from streamcit.sources.sampling import first_rows
from tests.sources.reader import read, reading_for, refusal
from tests.support.logs import put

WRITERS = {
    "parquet": pq.write_table,
    "orc": pa.orc.write_table,
    "arrow": pa.feather.write_feather,
    "csv": lambda table, path: table.to_pandas().to_csv(path, index=False),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_columns_that_come_go_or_are_renamed(kind, tmp_path):
    for k, name in enumerate(["w", "first", "second", "y"]):
        WRITERS[kind](pa.table({"x": ["a"], name: [k]}), str(tmp_path / f"{k}.{kind}"))
    assert "--missing-columns null" in refusal(tmp_path)
    found = read(tmp_path, missing_columns="null", alias=["first=second", "second=y"])
    assert found.rows == ["a|-", "a|1", "a|2", "a|3"] and f"0.{kind}" in found.warnings
    assert read(tmp_path, missing_columns="null", alias="first=y", where="y > 0").rows == [
        "a|1",
        "a|3",
    ]


def test_a_renamed_partition_is_still_a_column_and_a_filter(tmp_path):
    for folder in ("old=1", "old=2", "y=2"):
        put(tmp_path / folder / "part.csv", "x\na\n")
    assert read(tmp_path, alias="old=y", where="y = 2").rows == ["a|2", "a|2"]


def test_an_old_and_a_new_column_fill_each_others_gaps():
    frame = pd.DataFrame({"x": [0, 1, 2], "old": ["a", None, "c"], "y": [None, "b", "c"]})
    assert read(frame, alias="old=y").rows == ["0|a", "1|b", "2|c"]
    assert "differ" in refusal(frame.assign(old="z"), alias="old=y")
    assert "same column" in refusal(frame[["x", "y"]], "y old", alias="old=y")


def test_repeated_names_in_typed_data(tmp_path):
    table = pa.Table.from_arrays([["a"], [1], [1], ["b"]], ["x", "y", "y", "x"])
    for data in (table, table.to_pandas(), put(tmp_path / "log.parquet", table)):
        assert read(data, "x#2 y").rows == ["b|1"]
        assert "'x#1' and 'x#2'" in refusal(data)


def test_keys_of_maps_and_of_json_text(tmp_path):
    table = pa.table(
        {
            "tags": pa.array(
                [[("a.b", "u")], [("c", "v")], None], pa.map_(pa.string(), pa.string())
            ),
            "counts": pa.array(
                [[(7, {"n": 1})], [], []], pa.map_(pa.int8(), pa.struct({"n": pa.int8()}))
            ),
            "text": ['{"k": {"n": 1},\n "s": "u"}', "", None],
            "plain": ["a", "b", "c"],
        }
    )
    for data in (table, put(tmp_path / "log.parquet", table)):
        assert read(data, "tags.a.b counts.7.n text.k.n") == (["u|1|1", "-|-|-", "-|-|-"], "")
        assert read(data, "plain", where="tags.c = v").rows == ["b"]
        assert "no key 'typo'" in read(data, "tags.typo").warnings
        assert "'plain' is text" in refusal(data, "plain.k")
    path = put(tmp_path / "log.csv", table.select(["text", "plain"]).to_pandas().to_csv())
    assert read(path, "text.s plain").rows == ["u|a", "-|b", "-|c"]
    assert "'plain' is text" in refusal(path, "plain.k")


@pytest.mark.parametrize(("spelled", "pair"), [("t\nf", "t/f"), ("1\n0", "1/0"), ("Y\nN", "y/n")])
def test_two_spellings_of_a_flag_draw_a_warning(spelled, pair, tmp_path):
    put(tmp_path / "a.csv", f"y\n{spelled}\n")
    assert not read(tmp_path, "y").warnings
    put(tmp_path / "b.parquet", pa.table({"y": [True, False]}))
    assert f"{pair} in" in read(tmp_path, "y").warnings


def test_the_advice_for_booleans_beside_numbers_is_not_as_text(tmp_path):
    put(tmp_path / "a.parquet", pa.table({"y": [1, 0]}))
    put(tmp_path / "b.parquet", pa.table({"y": [True, False]}))
    assert "--as-text" not in refusal(tmp_path, "y")
    assert "1/0 in" in read(tmp_path, "y", as_text="y").warnings


@pytest.mark.parametrize(
    "number", ["1 185,5", "1\u00a0185,5", "1\u202f185,5", "1'185,5", "1.185,5", "1,185.5"]
)
def test_thousands_whose_marks_are_clear(number, tmp_path):
    path = put(tmp_path / "log.csv", f"x;y\na;{number}\n")
    assert read(path, bins={"y": [1185, 1186]}).rows == ["a|[1185, 1186)"]


class PlainKeys(encryption.KmsClient):
    def wrap_key(self, key, _):
        return base64.b64encode(key)


@pytest.mark.parametrize("has_plain_footer", [True, False])
def test_an_encrypted_column_is_named(has_plain_footer, tmp_path):
    settings = encryption.EncryptionConfiguration(
        footer_key="f", column_keys={"k": ["secret"]}, plaintext_footer=has_plain_footer
    )
    factory = encryption.CryptoFactory(lambda _: PlainKeys())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), settings)
    table = pa.table({"x": ["a"], "y": [1], "secret": [2]})
    path = put(tmp_path / "log", table, encryption_properties=properties)
    assert "encrypted" in refusal(path, "x secret")
    assert "encrypted" in refusal(path, where="secret > 1")
    if has_plain_footer:
        assert read(path).rows == ["a|1"]


def test_no_damage_to_a_parquet_footer_aborts_the_process(tmp_path):
    buffer = io.BytesIO()
    pq.write_table(pa.table({"x": ["a", "b"], "y": [1, 2]}), buffer, store_schema=False)
    data, refused = buffer.getvalue(), 0
    for at in range(len(data) - 8 - int.from_bytes(data[-8:-4], "little"), len(data) - 8):
        for bit in (1, 4, 16):
            (tmp_path / "log.parquet").write_bytes(
                data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :]
            )
            try:
                read(tmp_path / "log.parquet", where=["x >= a", "y > 0"])
            except StreamcitError:
                refused += 1
    assert refused > 100


def test_unused_columns_are_sampled_without_using_anything_up(tmp_path):
    table = pa.table({"x": [1] * 9, "y": [1] * 9, "user_id": range(9), "other": [0] * 9})
    put(tmp_path / "log.csv", table.to_pandas().to_csv(index=False))
    files = list(discover([tmp_path], Storage()).files.values())

    def sampled(pieces):
        found = first_rows(pieces, reading_for("x y"), lambda name: name != "other", rows=4)
        return {n: found.rows.columns[n].to_pylist() for n in found.others} if found else {}

    for pieces in (files, [FramePiece(table)], [FramePiece(table.to_pandas())]):
        assert sampled(pieces) == {"user_id": [0, 1, 2, 3]}
    stream = table.to_reader()
    assert sampled([FramePiece(stream)]) == {} and len(stream.read_all()) == 9
