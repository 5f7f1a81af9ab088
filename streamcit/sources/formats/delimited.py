"""Read CSV and other delimited text. Fields are untyped, so 007 and 7 are different labels."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts.encoding import values
from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.keys import Texts
from streamcit.errors import DataError
from streamcit.messages import Text, as_message, message
from streamcit.sources.batch import Batch, Chunk, warning_chunk
from streamcit.sources.columns import names
from streamcit.sources.columns.selection import MissingColumn, Selection, select
from streamcit.sources.formats import Format, Recognition, register
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.sources.streams.content import Content
from streamcit.sources.text import tokenizer
from streamcit.sources.text.header import NO_HEADER_ADVICE, Header, find_header
from streamcit.sources.text.sections import Sections
from streamcit.sources.text.stream import Block, TextStream, lenient_text

_INVISIBLE = "\u00a0\ufeff"
_FEWEST_ROWS_PER_WORD = 20  # A column with words in more than 1 in 20 rows is not one of integers.
_MOST_WORDS = 100
# What psql, sqlcmd and SQL*Plus print under the rows.
_ROW_COUNT = re.compile(
    rb"(?<![^\r\n])(\(\d+ rows?( affected)?\)|\d+ rows? selected\.) *(?=[\r\n])"
)


def _chunks(content: Content) -> Iterator[Chunk]:
    stream, reading = content.text, content.reading
    if not stream.sample.strip() and stream.is_exhausted:
        return
    asked = (*reading.columns, *reading.header_hints)
    wanted = [each for name in asked for each in reading.spellings(name)]
    wanted += [stem for name in wanted for stem, _ in names.stems(name)]
    header = find_header(stream.sample, wanted, reading.text, stream.origin)
    is_cut = header.end and not stream.sample[: header.end].endswith((b"\n", b"\r"))
    if reading.skips_unfinished and stream.is_exhausted and is_cut:
        raise content.unfinished("ends in its header.")
    try:
        added = [name for name in header.later_names if name not in header.names]
        _select(content, header.names + added, reading)
    except MissingColumn as error:
        if header.seems_data:
            raise DataError(error.problem + " " + NO_HEADER_ADVICE) from None
        raise
    # Every wanted column is in some header. Under a header that lacks it, the column is null.
    lenient = replace(reading, missing_columns="null")
    sections = Sections(stream, header, wanted)
    selection = _select(content, header.names, lenient)
    for block, block_header in sections:
        if block_header is not header:
            header = block_header
            selection = _select(content, header.names, lenient)
        if block.data:
            strict = selection if selection.absences else replace(selection, reading=reading)
            yield partial(_parse, block, header, strict, content)
    for code, sentence in sections.warnings.items():
        yield warning_chunk(code, sentence)


def _select(content: Content, available: list[str], reading: Reading) -> Selection:
    return select(reading, available, content.origin, content.partition.names)


def _parse(
    block: Block, header: Header, selection: Selection, content: Content, notes: Notes
) -> Iterator[Batch]:
    reading, wanted = content.reading, selection.positions or [0]
    texts = _fields(block, header, wanted, content, notes)

    def stored(position: int, name: str) -> pa.Array:
        array = _column(texts[wanted.index(position)], name, content.origin, reading, notes)
        if pa.types.is_dictionary(array.type) and not values.texts_of(array.dictionary).data.all():
            line = _line_number(block, block.data.index(b"\0"), content.text)
            raise DataError(
                f"{content.origin} holds NUL bytes, first on line {line}, and some are in column "
                f"{name!r}. A crash of the writer leaves those: remove them with tr -d '\\0'."
            )
        return array

    columns = selection.columns(stored, len(texts[0]), notes)
    untyped = frozenset(n for n, found in selection.sources.items() if found and not found[0].key)
    prefers_comma = header.dialect.delimiter == ";"
    batch = Batch(
        content.origin, columns, block.progress, untyped, reading.text.decimal, prefers_comma
    )
    yield content.partition.complete(batch, reading, len(texts[0]))


def _fields(
    block: Block, header: Header, wanted: list[int], content: Content, notes: Notes
) -> list[Texts]:
    """Split a block into the wanted fields. A database shell's row count is skipped."""
    layout = header.dialect, len(header.names), header.fields, wanted
    texts, fault = tokenizer.split_fields(block.data, *layout)
    if fault.kind == tokenizer.RAGGED and _ROW_COUNT.match(block.data, fault.at):
        rest = _ROW_COUNT.sub(b"", block.data[fault.at :])
        block = block._replace(data=block.data[: fault.at] + rest)
        texts, fault = tokenizer.split_fields(block.data, *layout)
    if fault.kind != tokenizer.FINE:
        raise _error_for(fault, content, block, header)
    if fault.swallowing >= 0 and content.reading.text.quote is None:
        line = _line_number(block, fault.swallowing, content.text)
        notes.warn(
            "quotes_span_rows",
            f"{content.text.origin}, line {line}: a quoted field spans lines that look like "
            "whole rows, and those were not counted. "
            + message(
                "If the quotes are only text, give {--quote:none}. If they are right, "
                "{--quote:'\"'} says so."
            ),
        )
    return texts


def _line_number(block: Block, at: int, stream: TextStream) -> int:
    return block.first_line + block.data.count(stream.line_end, 0, at)


def _error_for(fault: tokenizer.Fault, content: Content, block: Block, header: Header) -> DataError:
    stream, dialect = content.text, header.dialect
    line = _line_number(block, fault.at, stream)
    if fault.kind == tokenizer.TOO_LONG:
        return stream.too_long(line)
    expected = message("{--columns} names") if header.is_fixed else as_message("the header")
    expected += f" {len(header.names)}"
    problems: dict[int, Text] = {
        tokenizer.RAGGED: f"the row has {fault.fields} fields, and " + expected,
        tokenizer.OPEN_QUOTE: "a quote is never closed",
        tokenizer.STRAY_QUOTE: "a quoted field has text after its closing quote",
    }
    problem = problems[fault.kind]
    row = block.data[fault.at : fault.at + 10_000].splitlines()[0]
    if b"\\" in row and not dialect.escape:
        advice = message("give {--escape:'\\'} if backslashes protect quotes or delimiters")
    elif fault.kind != tokenizer.RAGGED or (dialect.quote and dialect.quote.encode() in row):
        advice = message("give {--quote:none} if quotes are only text")
    else:
        advice = message(
            "give {--delimiter} if it is not {delimiter!r}", delimiter=dialect.delimiter
        )
    shown = lenient_text(row[:100])
    place = f"{stream.origin}, line {line}: "
    sentence = place + problem + f": {shown!r}. Mend the row, or " + advice + "."
    return stream.unfinished(sentence) if block.is_unterminated else DataError(sentence)


def _column(texts: Texts, name: str, origin: str, reading: Reading, notes: Notes) -> pa.Array:
    """Return a column of plain integers as int64, and any other as dictionary-encoded text."""
    spellings = reading.text.null_values
    integers, is_plain = texts.integers()
    empty = texts.starts[1:] == texts.starts[:-1]
    numeric_null = Texts.of([text.encode() for text in spellings]).integers()[1].any()
    if not numeric_null and (is_plain | (empty & ("" in spellings))).all():
        notes.null_spellings += Counter({(name, ""): int(empty.sum())})
        return values.as_arrow(integers, ~empty if empty.any() else None)

    is_other = ~(is_plain | empty)
    if (
        np.count_nonzero(is_other) <= len(texts) // _FEWEST_ROWS_PER_WORD
        and name not in reading.as_text
    ):
        _warn_of_lone_word(texts, np.flatnonzero(is_other), name, origin, reading, notes)
    dictionary = Dictionary()  # This is about twice as fast as Arrow's dictionary encoding.
    codes = dictionary.codes(texts)
    entries = values.texts_as_arrow(dictionary.texts)
    try:
        entries.validate(full=True)
    except pa.ArrowInvalid:
        entries = values.string_array(
            map(lenient_text, entries.view(pa.large_binary()).to_pylist())
        )
        notes.warn(
            "encoding_guessed",
            f"{origin} is not UTF-8, and was read as Windows-1252. "
            + message("If that is wrong, name the code page with {--encoding}."),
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


def _warn_of_lone_word(
    texts: Texts, others: np.ndarray, name: str, origin: str, reading: Reading, notes: Notes
) -> None:
    """Warn of a single word among integers, which may be a unit, a note or a renamed header."""
    words = Counter(lenient_text(texts[k]) for k in others[:_MOST_WORDS].tolist())
    unknown = [word for word in words if word not in reading.text.null_values]
    if len(unknown) == 1 and words[unknown[0]] == 1 and not re.search(r"\d", unknown[0]):
        notes.warn(
            "word_among_numbers",
            f"Column {name!r} of {origin} holds {unknown[0][:60]!r} once, among numbers, and it "
            "counts as a value. If that line is a header, a unit or a note, remove it.",
            subject=name,
        )


register(Format("CSV", Recognition.NONE, lambda _: True, _chunks, may_grow=lambda _: True))
