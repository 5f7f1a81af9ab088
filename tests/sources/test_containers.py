"""Compressions, archives, and the formats that are only named."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import tracemalloc
import zipfile
import zlib
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.failures import UnfinishedFile
from streamcit.sources.fs.storage import Storage
from streamcit.sources.notes import Notes
from tests.sources.reader import read, reading_for, refusal
from tests.support.logs import put

TEXT, TWO = b"x,y\na,1\nb,2\n", ["a|1", "b|2"]
TABLE = pa.table({"x": ["a", "b"], "unused": [[1], []], "y": [1, 2]})


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def written(write, table=TABLE):
    buffer = io.BytesIO()
    write(table, buffer)
    return buffer.getvalue()


def write_stream(table, sink):
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=max(len(table) // 2, 1))


STREAMS = {
    "gzip": gzip.compress,
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}
COMPRESSIONS = STREAMS | {
    "lzma": lambda data: lzma.compress(data, lzma.FORMAT_ALONE, preset=0),
    "zip": lambda data: zipped({"a": data}),
    "zip with bzip2": lambda data: zipped({"a": data}, zipfile.ZIP_BZIP2),
    "zip with lzma": lambda data: zipped({"a": data}, zipfile.ZIP_LZMA),
}
BINARY = {
    "parquet": pq.write_table,
    "orc": pa.orc.write_table,
    "arrow": pa.feather.write_feather,
    "arrow stream": write_stream,
}


@pytest.mark.parametrize("name", STREAMS)
def test_streams_that_follow_one_another(name, tmp_path):
    data = b"".join(map(STREAMS[name], (TEXT[:6], b"", TEXT[6:])))
    assert read(put(tmp_path / "log", data)) == (TWO, "")
    assert f"damaged {name}" in refusal(put(tmp_path / "log", data + b"and then other bytes"))


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(TEXT[:6]) + bytes(300_000) + gzip.compress(TEXT[6:]) + bytes(7),
        lzma.compress(TEXT) + bytes(4),
        *(bz2.compress(TEXT, level) for level in range(1, 10)),
        *(b"\x50\x2a\x4d\x18\4\0\0\0size" + STREAMS[name](TEXT) for name in ("zstd", "lz4")),
        gzip.compress(gzip.compress(TEXT)),
    ],
    ids=range(14),
)
def test_padding_levels_skippable_frames_and_layers(data, tmp_path):
    assert read(put(tmp_path / "log", data)).rows == TWO


@pytest.mark.parametrize("name", [*COMPRESSIONS, *BINARY])
def test_a_file_that_is_cut_short_is_unfinished(name, tmp_path):
    data = written(BINARY[name]) if name in BINARY else COMPRESSIONS[name](TEXT * 99)
    with pytest.raises(UnfinishedFile) as raised:
        read(put(tmp_path / "log", data[:-12]))
    assert raised.value.url == str(tmp_path / "log")


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats_from_pipes_and_inside_compression(name, tmp_path, monkeypatch):
    data = written(BINARY[name])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    for source in ("-", put(tmp_path / "log", data), put(tmp_path / "log.gz", gzip.compress(data))):
        assert read(source, scratch=scratch, batch_rows=1) == (TWO, "")


def test_arrow_streams_that_follow_one_another(tmp_path):
    assert read(put(tmp_path / "log", written(write_stream) * 2)).rows == TWO * 2


@pytest.mark.parametrize("name", ["gzip", "zstd", "lz4", "xz", "zip with bzip2"])
def test_memory_does_not_grow_with_what_a_file_expands_to(name, tmp_path):
    row = b"a," + b"1" * 997 + b"\n"
    file = Storage().stat(str(put(tmp_path / "log", COMPRESSIONS[name](b"x,y\n" + row * 30_000))))
    chunks = FilePiece(file, Partition()).chunks(replace(reading_for("x"), batch_rows=1 << 16))
    tracemalloc.start()
    try:
        count = sum(len(batch.columns["x"]) for chunk in chunks for batch in chunk(Notes()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 30_000 and peak < 15e6


def test_a_zip_archive_is_read_like_a_folder(tmp_path):
    members = {
        "k=1/a.csv": TEXT,
        "k=2/b.parquet": written(pq.write_table),
        "__MACOSX/k=1/._a.csv": b"\0\5",
        "README.md": b"# Logs",
    }
    path = put(tmp_path / "logs.zip", zipped(members))
    found = read(path, "k x")
    assert found.rows == ["1|a", "1|b", "2|a", "2|b"] and "README.md" in found.warnings
    assert read(f"zip://::{path}", "k x").rows == found.rows
    for inside in ("*/*.csv", "k=1", "k=1/a.csv"):
        assert read(f"zip://{inside}::{path}", "k x") == (["1|a", "1|b"], "")
    assert "No files match" in refusal(f"zip://*.json::{path}")


def tarred():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        (member := tarfile.TarInfo("a.csv")).size = len(TEXT)
        archive.addfile(member, io.BytesIO(TEXT))
    return buffer.getvalue()


NOISE = np.random.default_rng(0).bytes(999)
HADOOP = (9_000).to_bytes(4) + (999).to_bytes(4) + b"\xa8" + NOISE


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("log", tarred(), "tar archive"),
        ("log", zlib.compress(TEXT * 99), "deflate"),
        ("log.br", pa.compress(TEXT * 99, "brotli", asbytes=True), "brotli"),
        ("log.snappy", pa.compress(TEXT * 99, "snappy", asbytes=True), "snappy"),
        ("log", HADOOP, "Hadoop snappy"),
        ("log", b"Obj\1\4\x14avro.codec", "Avro"),
        ("log", zipped({"[Content_Types].xml": "<Types/>"}), "Excel"),
        ("log", b"<?xml version='1.0'?><rows/>", "XML"),
        ("log", NOISE, "binary"),
    ],
    ids=range(9),
)
def test_other_formats_are_named_and_not_called_damaged(name, data, words, tmp_path):
    message = refusal(put(tmp_path / name, data)).replace(str(tmp_path), "")
    assert words in message and "damaged" not in message


def test_a_tar_archive_is_read_through_its_url(tmp_path):
    assert read(f"tar://*.csv::{put(tmp_path / 'logs.tar.gz', tarred())}").rows == TWO


@pytest.mark.parametrize("name", ["ORCID", "PAR1", "BZh9", "ARROW1", "PARENT", "x^2"])
def test_a_header_may_start_like_a_mark(name, tmp_path):
    assert read(put(tmp_path / "log", f"{name},x,y\n0,a,1\n")).rows == ["a|1"]


def test_a_file_that_is_only_named_like_parquet(tmp_path):
    for data in (gzip.compress(written(pq.write_table)), written(pa.orc.write_table)):
        assert read(put(tmp_path / "log.parquet", data)).rows == TWO
    assert "Avro" in refusal(put(tmp_path / "log.parquet", b"Obj\1\4\x14avro.codec"))


def test_batches_of_parquet_text_are_bounded_by_their_bytes(tmp_path):
    long = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int8), ["a" * 1_000])
    table = pa.table({"user": pa.StructArray.from_arrays([long], ["agent"])})
    file = Storage().stat(str(put(tmp_path / "log.parquet", table, store_schema=False)))
    reading = replace(reading_for("user.agent"), batch_rows=1 << 16)
    chunks = FilePiece(file, Partition()).chunks(reading)
    arrays = [batch.columns["user.agent"] for chunk in chunks for batch in chunk(Notes())]
    assert sum(map(len, arrays)) == 20_000
    assert 2e6 < max(array.nbytes for array in arrays) < 5e6
