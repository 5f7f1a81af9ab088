"""Read ORC files, a stripe at a time. `isolation.py` runs `decoder.py` in a child process."""

from collections.abc import Iterator
from functools import partial

from streamcit.sources.batch import Batch
from streamcit.sources.formats import Format, Recognition, register
from streamcit.sources.formats.arrow_ipc import record_batches, select_from
from streamcit.sources.formats.orc import decoder
from streamcit.sources.formats.orc.isolation import isolated
from streamcit.sources.notes import Notes
from streamcit.sources.streams.content import Content

_MAGIC = b"ORC"


def _recognises(content: Content) -> bool:
    return content.stream.head.startswith(_MAGIC) and content.stream.has_control_bytes


def _batches(content: Content, notes: Notes) -> Iterator[Batch]:
    with content.opened() as source, content.explaining_damage("ORC"):
        source.seek(content.size - len(_MAGIC) - 1)
        if source.read(len(_MAGIC)) != _MAGIC:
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
        Recognition.MAGIC,
        _recognises,
        lambda content: iter([partial(_batches, content.seekable())]),
    )
)
