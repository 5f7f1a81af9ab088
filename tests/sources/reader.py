"""Read a source as the scan does, but give the rows themselves."""

from dataclasses import replace
from typing import NamedTuple

import pytest

from streamcit import StreamcitError
from streamcit.config.settings import Settings
from streamcit.errors import message_of
from streamcit.execution.inputs import opened
from streamcit.execution.plan import ScanPlan
from streamcit.sources.columns import rows
from streamcit.sources.columns.variables import Variable
from streamcit.sources.notes import Notes


class Columns(NamedTuple):
    """Stands in for a question."""

    columns: tuple[str, ...]
    x: str = ""
    y: str = ""
    z: tuple[str, ...] = ()


class Read(NamedTuple):
    rows: list[str]  # canonical values joined by "|", with "-" for null
    warnings: str


def reading_for(wanted, **options):
    return plan_for(wanted, **options)[0]


def plan_for(wanted, **options):
    """The reading and the variables for any number of columns."""
    names, settings = wanted.split(), Settings.parse(options)
    plan = ScanPlan.of([Columns(tuple(names))], settings)
    return plan.reading, [plan.variables[name] for name in names]


def rows_of(pieces, reading, notes, variables=None):
    variables = variables or [Variable(name, (name,)) for name in reading.questions[0]]
    found = []
    for batch in rows.filtered_batches(pieces, reading, notes):
        columns = (variable.labels(batch, notes) for variable in variables)
        found += map("|".join, zip(*map(_spelled, columns), strict=True))
    return found


def read(source, wanted="x y", batch_rows=None, **options):
    (reading, variables), notes = plan_for(wanted, **options), Notes()
    reading = replace(reading, batch_rows=batch_rows or reading.batch_rows)
    with opened(source, reading, notes) as pieces:
        found = rows_of(pieces, reading, notes, variables)
    return Read(found, " ".join(each.with_flags for each in notes.messages()))


def refusal(source, wanted="x y", **options):
    with pytest.raises(StreamcitError) as raised:
        read(source, wanted, **options)
    return message_of(raised.value).with_flags


def _spelled(column):
    codes = range(len(column.texts)) if column.values is None else column.values.tolist()
    valid = [True] * len(codes) if column.valid is None else column.valid
    for code, is_valid in zip(codes, valid, strict=True):
        if not is_valid:
            yield "-"
        else:
            yield str(code) if column.texts is None else column.texts[code].decode(errors="replace")
