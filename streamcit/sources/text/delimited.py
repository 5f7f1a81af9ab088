"""CSV and TSV. Fields stay spellings, so that 007 and 7 are different labels."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts import values
from streamcit.counts.dictionary import Dictionary
from streamcit.counts.keys import Texts
from streamcit.errors import DataError
from streamcit.sources import names
from streamcit.sources.hive import Partition
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Batch, Chunk, Reading
from streamcit.sources.storage import UnfinishedFile
from streamcit.sources.text import tokenizer
from streamcit.sources.text.header import Header, find_header
from streamcit.sources.text.stream import Block, TextStream, lenient_text, too_long

_INVISIBLE = "\u00a0\ufeff"


def delimited_chunks(stream: TextStream, partition: Partition, reading: Reading) -> Iterator[Chunk]:
    header = find_header(
        stream.sample,
        reading.columns or reading.header_hints,
        reading.text.delimiter,
        stream.origin,
    )
    if (
        reading.skips_unfinished
        and stream.is_exhausted
        and not stream.sample[: header.end].endswith((b"\n", b"\r"))
    ):
        raise UnfinishedFile(f"{stream.origin} ends in its header.", stream.origin)
    positions = names.resolve(reading, header.names, stream.origin, partition.names)
    for block in stream.blocks(
        header.end, partial(tokenizer.whole_records, delimiter=header.delimiter)
    ):
        yield partial(_parse, stream, block, header, positions, partition, reading)


def _parse(
    stream: TextStream,
    block: Block,
    header: Header,
    positions: dict[str, int],
    partition: Partition,
    reading: Reading,
    notes: Notes,
) -> Iterator[Batch]:
    wanted = sorted(set(positions.values())) or [0]
    texts, fault = tokenizer.split_fields(
        block.data, header.delimiter, len(header.names), header.fields, wanted
    )
    if fault.kind != tokenizer.FINE:
        raise _explain(fault, stream, block, header)
    if len(wanted) > 1:
        texts = _without_headers(texts, [header.names[k] for k in wanted], stream.origin, notes)
    columns = {
        name: _column(texts[wanted.index(k)], name, stream.origin, reading, notes)
        for name, k in positions.items()
    }
    text = reading.text
    batch = Batch(
        stream.origin,
        columns,
        block.progress,
        frozenset(columns),
        text.decimal,
        header.delimiter == ";",
    )
    yield partition.complete(batch, reading, len(texts[0]))


def _explain(fault: tokenizer.Fault, stream: TextStream, block: Block, header: Header) -> DataError:
    line = block.first_line + block.data.count(stream.line_end, 0, fault.at)
    if fault.kind == tokenizer.TOO_LONG:
        return too_long(stream.origin, line)
    problem = {
        tokenizer.RAGGED: f"the row has {fault.fields} fields, and the header {len(header.names)}",
        tokenizer.OPEN_QUOTE: "a quote is never closed",
        tokenizer.STRAY_QUOTE: "a quoted field has text after its closing quote",
    }[fault.kind]
    shown = lenient_text(block.data[fault.at : fault.at + 100].splitlines()[0])
    message = (
        f"{stream.origin}, line {line}: {problem}: {shown!r}. Mend the row, or give --delimiter "
        f"if it is not {header.delimiter!r}."
    )
    return UnfinishedFile(message, stream.origin) if block.is_unterminated else DataError(message)


def _without_headers(texts: list[Texts], own: list[str], origin: str, notes: Notes) -> list[Texts]:
    """Files joined by `cat` repeat their header."""
    rows = None
    for column, name in reversed(list(zip(texts, own, strict=True))):
        spelled = np.frombuffer(name.encode(), np.uint8)
        starts = column.starts
        sizes = np.diff(starts) if rows is None else starts[rows + 1] - starts[rows]
        # The very first field may follow a byte-order mark, so names are matched from their end.
        fitting = (sizes == len(spelled)) | (sizes == len(spelled) + 3)
        rows = np.flatnonzero(fitting) if rows is None else rows[fitting]
        for back, byte in enumerate(spelled[::-1], 1):
            rows = rows[column.data[starts[rows + 1] - back] == byte]
        if not len(rows):
            return texts
    repeats = [
        row
        for row in ([] if rows is None else rows.tolist())
        if [lenient_text(column[row]).lstrip("\ufeff") for column in texts] == own
    ]
    if repeats:
        notes.warn("header", f"Rows that repeat the header were skipped, as in {origin}.")
    kept = np.delete(np.arange(len(texts[0])), repeats)
    return [column.take(kept) for column in texts]


def _column(texts: Texts, name: str, origin: str, reading: Reading, notes: Notes) -> pa.Array:
    """Plain integers as int64, and anything else as a dictionary of spellings."""
    spellings = reading.text.null_values
    integers, is_plain = texts.integers()
    empty = texts.starts[1:] == texts.starts[:-1]
    numeric_null = Texts.of([text.encode() for text in spellings]).integers()[1].any()
    if not numeric_null and (is_plain | (empty & ("" in spellings))).all():
        notes.null_spellings += Counter({(name, ""): int(empty.sum())})
        return values.as_arrow(integers, ~empty if empty.any() else None)

    dictionary = Dictionary()  # It is about twice as fast as Arrow's.
    codes = dictionary.codes(texts)
    entries = values.texts_as_arrow(dictionary.texts)
    try:
        entries.validate(full=True)
    except pa.ArrowInvalid:
        entries = values.string_array(
            map(lenient_text, entries.view(pa.large_binary()).to_pylist())
        )
        notes.warn(
            "encoding",
            f"{origin} is not UTF-8, and was read as Windows-1252. If that is wrong, "
            "name the code page with --encoding.",
        )
    if (values.texts_of(entries).data > 127).any():
        entries = pc.utf8_trim(entries, _INVISIBLE)
    is_null = values.as_flags(pc.is_in(entries, values.string_array(spellings)))
    if is_null.any():
        rows = np.bincount(codes)
        for code in np.flatnonzero(is_null).tolist():
            notes.null_spellings[name, entries[code].as_py()] += int(rows[code])
        entries = values.texts_as_arrow(values.texts_of(entries), ~is_null)
    return pa.DictionaryArray.from_arrays(values.as_arrow(codes), entries, safe=False)
