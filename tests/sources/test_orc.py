"""ORC is decoded in other processes, which may crash, idle or be left in the middle."""

import os
import signal

import pyarrow as pa
import pyarrow.orc
import pytest

from streamcit import DataError
from streamcit.sources.formats.orc import decoder, isolation
from tests.sources.reader import read
from tests.sources.test_containers import written
from tests.support.logs import put

TABLE = pa.table(
    {
        "x": [f"v{k * k % 5}" if k % 7 else None for k in range(60)],
        "y": [k * k % 7 for k in range(60)],
    }
)
ROWS = [f"{row['x'] or '-'}|{row['y']}" for row in TABLE.to_pylist()]
DATA = written(pa.orc.write_table, TABLE)


def test_damage_that_crashes_arrow_is_an_error_and_later_files_are_read(tmp_path):
    # This byte is among the lengths of the strings. Arrow 26 ends with SIGSEGV on it.
    path = put(tmp_path / "damaged", DATA[:73] + b"\x7f" + DATA[74:])
    with pytest.raises(DataError, match="damaged"):
        read(path)
    assert read(put(tmp_path / "whole", DATA)).rows == ROWS


@pytest.mark.parametrize(
    ("cause", "error", "words"),
    [(signal.SIGSEGV, pa.ArrowInvalid, "SIGSEGV"), (signal.SIGKILL, MemoryError, "killed")],
)
def test_a_decoder_that_dies_does_not_pass_for_the_end_of_the_file(cause, error, words):
    isolation._idle.append(child := isolation._Decoder())

    class File(pa.BufferReader):
        def read(self, size):
            os.kill(child.process.pid, cause)
            return super().read(size)

    with pytest.raises(error, match=words):
        list(isolation.isolated(decoder.records, File(DATA), len(DATA), ["x"], 1_000))


def test_a_decoder_is_used_again_unless_it_was_left_early_or_long_ago(tmp_path):
    path = put(tmp_path / "whole", DATA)
    read(path)
    first = isolation._idle[-1]
    assert read(path, batch_rows=8).rows == ROWS and isolation._idle[-1] is first
    first.idle_since -= decoder.IDLE_SECONDS
    assert read(path).rows == ROWS and first.process.returncode is not None
    second = isolation._idle[-1]
    items = isolation.isolated(decoder.description, pa.BufferReader(DATA), len(DATA))
    assert next(items) == TABLE.schema
    items.close()
    assert second.process.returncode is not None and second not in isolation._idle
