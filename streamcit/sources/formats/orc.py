"""ORC, a stripe at a time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from streamcit.sources.batch import Batch
from streamcit.sources.content import Content
from streamcit.sources.formats import Evidence, Format, register
from streamcit.sources.formats.arrow_ipc import record_batches, select_from
from streamcit.sources.notes import Notes

_MARK = b"ORC"


def _recognises(content: Content) -> bool:
    return content.stream.head.startswith(_MARK) and content.stream.has_control_bytes


def _batches(content: Content, notes: Notes) -> Iterator[Batch]:
    import pyarrow.orc

    with content.opened() as source, content.damage("ORC"):
        source.seek(content.size - len(_MARK) - 1)
        if source.read(len(_MARK)) != _MARK:
            raise content.unfinished("is an ORC file that is cut short: it has no footer.")
        orc = pyarrow.orc.ORCFile(source)
        if not orc.nrows:
            return
        chosen = select_from(orc.schema, content)
        wanted = {field.path[0] for field in chosen.wanted} or {orc.schema.names[0]}
        columns = [name for name in orc.schema.names if name in wanted]
        if orc.nrows <= orc.nstripes * content.reading.batch_rows:
            records = (orc.read_stripe(k, columns) for k in range(orc.nstripes))
        else:
            records = _in_parts(source, columns, content.reading.batch_rows)
        for record in records:
            progress = content.size * len(record) / orc.nrows
            yield from record_batches(record, chosen, content, progress, notes)


def _in_parts(source: Any, columns: list[str], rows: int) -> Any:
    """Only Arrow's dataset module, which is slow to import, can read part of a stripe."""
    import pyarrow.dataset

    file = source if isinstance(source, pa.NativeFile) else pa.PythonFile(source, mode="r")
    return (
        pyarrow.dataset.OrcFileFormat()
        .make_fragment(file)
        .to_batches(
            columns=columns,
            batch_size=max(rows // 4, 1),
            use_threads=False,
            batch_readahead=1,
            fragment_readahead=1,
        )
    )


register(
    Format(
        "ORC",
        Evidence.MARK,
        _recognises,
        lambda content: iter([partial(_batches, content.seekable())]),
    )
)
