"""Leave out the files whose partition folders fail a filter."""

from collections.abc import Mapping
from dataclasses import replace

from streamcit.errors import DataError
from streamcit.sources import names
from streamcit.sources.files import FilePiece
from streamcit.sources.hive import Partition
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading


def pruned(files: Mapping[str, FilePiece], reading: Reading, notes: Notes) -> dict[str, FilePiece]:
    kept = dict(files)
    for condition in reading.filters:
        folders = {
            tuple(piece.partition.values.items()): piece.partition for piece in kept.values()
        }
        noticed = Notes()
        failing = {key for key, folder in folders.items() if folder.rules_out(condition, noticed)}
        if not failing:
            continue
        left = {k: v for k, v in kept.items() if tuple(v.partition.values.items()) not in failing}
        example = next((piece for piece in (left or kept).values() if piece.file.size), None)
        if example is None or not _has_own(example, condition.column, reading):
            kept = left
            notes.add(noticed)
    return kept


def _has_own(piece: FilePiece, column: str, reading: Reading) -> bool:
    """A column in the files outranks a folder of its name, which then proves nothing."""
    if names.positions(column, list(piece.partition.types)):
        return False
    alone = replace(reading, questions=((column,),), filters=(), batch_rows=1024)
    chunks = replace(piece, partition=Partition()).chunks(alone)
    try:
        batch = next((batch for chunk in chunks for batch in chunk(Notes())), None)
    except DataError:
        return False
    return batch is not None and batch.columns[column].null_count < len(batch.columns[column])
