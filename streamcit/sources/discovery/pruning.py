"""Partition pruning: skip the files whose partition folders fail a filter.

`pruned` drops such files from a listing. `PruningLister` avoids listing remote ones at all.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from streamcit.common.logs import suppress
from streamcit.common.threads import concurrently
from streamcit.errors import DataError
from streamcit.sources.columns.filters import Filter
from streamcit.sources.discovery.committed import SPARK_LOG
from streamcit.sources.discovery.file_names import has_hidden_part
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.file import File
from streamcit.sources.fs.remote import RemoteFileSystem
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.sources.tables.registry import table_formats

_DEEPEST_PARTITION = 8


def pruned(files: Mapping[str, FilePiece], reading: Reading, notes: Notes) -> dict[str, FilePiece]:
    """Return the files that may hold rows that pass the filters."""
    kept = dict(files)
    for condition in reading.stored_filters:
        folders = {
            tuple(piece.partition.values.items()): piece.partition for piece in kept.values()
        }
        noticed = Notes()
        failing = {
            k for k, own in folders.items() if _surely_fails(own, condition, reading, noticed)
        }
        if not failing:
            continue
        left = {k: v for k, v in kept.items() if tuple(v.partition.values.items()) not in failing}
        if not _is_stored_column((left or kept).values(), condition.column, reading):
            kept = left
            notes.add(noticed)
    return kept


def _surely_fails(partition: Partition, condition: Filter, reading: Reading, notes: Notes) -> bool:
    with suppress(DataError):
        return partition.rules_out(condition, reading, notes)
    return False  # Reading the partition's files will raise the error again, with a file's name.


def _is_stored_column(pieces: Iterable[FilePiece], column: str, reading: Reading) -> bool:
    """Whether the files store the column, judged by the first file that is not empty.

    A stored column takes precedence over a folder of the same name, so that folder cannot be used
    for pruning.
    """
    example = next((piece for piece in pieces if piece.file.size), None)
    if example is None or example.partition.key_for(column, reading) in example.partition.types:
        return False
    return example.has_values(column, reading)


@dataclass
class PruningLister:
    """Lists a remote folder level by level, and skips the partitions that filters rule out."""

    reading: Reading
    notes: Notes = field(default_factory=Notes)
    _pruning_columns: set[str] = field(default_factory=set)  # those that ruled out a folder

    def files_under(self, filesystem: RemoteFileSystem, root: str) -> list[File]:
        children = functools.cache(filesystem.children)
        files: list[File] = []
        whole: list[str] = []  # folders with a log, which must be listed in full
        level, has_narrowed = [root], False
        for _ in range(_DEEPEST_PARTITION):
            if not level or not self._has_filtered_key_below(level[0], children):
                break
            below = []
            for parent, (own, folders) in zip(level, concurrently(children, level), strict=True):
                if any(map(_is_log, folders)):
                    whole.append(parent)
                    continue
                files += own
                visible = [f for f in folders if not has_hidden_part(f[len(parent) :])]
                below += (kept := [f for f in visible if not self._is_ruled_out(f)])
                has_narrowed |= len(kept) < len(visible)
            level = below
        if not has_narrowed:
            return filesystem.files_under(root)
        return files + [
            f for own in concurrently(filesystem.files_under, whole + level) for f in own
        ]

    def is_trustworthy(self, files: Mapping[str, FilePiece]) -> bool:
        """Whether the pruning was valid: the files that were found store no pruning column.

        If folders were pruned and no file was found, this cannot be checked, and is false.
        """
        return not self._pruning_columns or (
            any(piece.file.size for piece in files.values())
            and not any(
                _is_stored_column(files.values(), c, self.reading) for c in self._pruning_columns
            )
        )

    def _has_filtered_key_below(self, folder: str, children: Callable) -> bool:
        """Whether a filter's column is a partition key somewhere below this folder.

        Only one path down is followed, since all partitions of a data set have the same keys.
        """
        reading, above = self.reading, Partition.of_path(folder + "/")
        left = [
            f.column for f in reading.stored_filters if above.key_for(f.column, reading) is None
        ]
        for _ in range(_DEEPEST_PARTITION if left else 0):
            below = children(folder)[1]
            visible = (each for each in below if not has_hidden_part(each[len(folder) :]))
            if not (folder := next((each for each in visible if not self._is_ruled_out(each)), "")):
                return any(self._has_key_among(each, left) for each in below)
            if self._has_key_among(folder, left):
                return True
        return False

    def _has_key_among(self, folder: str, columns: list[str]) -> bool:
        partition = Partition.of_path(folder + "/")
        return any(partition.key_for(column, self.reading) for column in columns)

    def _is_ruled_out(self, folder: str) -> bool:
        partition = Partition.of_path(folder + "/")
        return any(self._fails(partition, condition) for condition in self.reading.stored_filters)

    def _fails(self, partition: Partition, condition: Filter) -> bool:
        value = partition.values.get(partition.key_for(condition.column, self.reading) or "")
        # The folder dt=2026 may be only the start of the value, as in dt=2026/01/31.
        if (value or "").isdigit() and any("/" in each.text for each in condition.literals):
            return False
        if fails := _surely_fails(partition, condition, self.reading, self.notes):
            self._pruning_columns.add(condition.column)
        return fails


def _is_log(folder: str) -> bool:
    name = folder.rpartition("/")[2]
    return name == SPARK_LOG or any(name == each.log_folder for each in table_formats())
