"""ORC, a stripe at a time."""

from collections.abc import Iterator
from functools import partial

from streamcit.sources.batch import Batch
from streamcit.sources.formats import Clue, Format, register
from streamcit.sources.formats.arrow_ipc import record_batches, select_from
from streamcit.sources.formats.orc import decoder
from streamcit.sources.formats.orc.isolation import isolated
from streamcit.sources.notes import Notes
from streamcit.sources.streams.content import Content

_MARK = b"ORC"


def _recognises(content: Content) -> bool:
    return content.stream.head.startswith(_MARK) and content.stream.has_control_bytes


def _batches(content: Content, notes: Notes) -> Iterator[Batch]:
    with content.opened() as source, content.damage("ORC"):
        source.seek(content.size - len(_MARK) - 1)
        if source.read(len(_MARK)) != _MARK:
            raise content.unfinished("is an ORC file that is cut short: it has no footer.")
        schema, rows = isolated(decoder.description, source, content.size)
        if not rows:
            return
        chosen = select_from(schema, content)
        wanted = {field.path[0] for field in chosen.wanted} or {schema.names[0]}
        columns = [name for name in schema.names if name in wanted]
        batch_rows = content.reading.batch_rows
        for record in isolated(decoder.records, source, content.size, columns, batch_rows):
            progress = content.size * len(record) / rows
            yield from record_batches(record, chosen, content, progress, notes)


register(
    Format(
        "ORC",
        Clue.MARK,
        _recognises,
        lambda content: iter([partial(_batches, content.seekable())]),
    )
)
