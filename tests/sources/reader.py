"""Read a source as the scan does, but give the rows themselves."""

from dataclasses import replace
from typing import NamedTuple

import pytest

from streamcit import StreamcitError
from streamcit.config.reading import reading_of
from streamcit.config.resources import Resources
from streamcit.execution.inputs import opened
from streamcit.sources.columns import rows
from streamcit.sources.notes import Notes


class Read(NamedTuple):
    rows: list[str]  # canonical values joined by "|", with "-" for null
    warnings: str


def reading_for(wanted, **options):
    names = wanted.split()
    return reading_of([tuple(names)], names, options, Resources.of(options).storage)


def rows_of(pieces, reading, notes):
    found = []
    for chunk in (chunk for piece in pieces for chunk in piece.chunks(reading)):
        for stored in chunk(notes):
            batch = rows.filtered(stored, reading, notes)
            columns = (rows.labels(name, batch, reading, notes) for name in reading.questions[0])
            found += map("|".join, zip(*map(_spelled, columns), strict=True))
    return found


def read(source, wanted="x y", batch_rows=None, **options):
    reading, notes = reading_for(wanted, **options), Notes()
    reading = replace(reading, batch_rows=batch_rows or reading.batch_rows)
    with opened(source, reading, Resources(), notes) as pieces:
        found = rows_of(pieces, reading, notes)
    return Read(found, " ".join(notes.sentences(())))


def refusal(source, wanted="x y", **options):
    with pytest.raises(StreamcitError) as raised:
        read(source, wanted, **options)
    return str(raised.value)


def _spelled(column):
    codes = range(len(column.texts)) if column.values is None else column.values.tolist()
    valid = [True] * len(codes) if column.valid is None else column.valid
    for code, is_valid in zip(codes, valid, strict=True):
        if not is_valid:
            yield "-"
        else:
            yield str(code) if column.texts is None else column.texts[code].decode(errors="replace")
