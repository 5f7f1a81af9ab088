"""JSON Lines. Arrow parses blocks whose columns keep one type; Python parses the others."""

import json
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.counts import values
from streamcit.errors import DataError
from streamcit.jit import kernel
from streamcit.sources import names
from streamcit.sources.hive import Partition
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Batch, Chunk, Reading
from streamcit.sources.storage import UnfinishedFile
from streamcit.sources.text.stream import CR, LF, LONGEST_RECORD, Block, TextStream, too_long

DEEPEST_NESTING = 64
_SAMPLED_RECORDS = 20
_ARROW_TYPES = {str: pa.string(), int: pa.int64(), bool: pa.bool_(), float: pa.float64()}
_QUOTE, _BACKSLASH = 34, 92


def json_chunks(stream: TextStream, partition: Partition, reading: Reading) -> Iterator[Chunk]:
    # A key may be absent from any record, so only the whole file can show that a name is wrong.
    seen: dict[str, names.Path] = {}
    for block in stream.blocks(0, lambda data: data.rfind(stream.line_end) + 1):
        if stream.line_end == CR:
            block = block._replace(data=block.data.replace(b"\r", b"\n"))
        _check_limits(block, stream.origin)
        spellings = _learn_keys(block, stream.origin, reading, partition, seen)
        yield partial(_parse, block, stream.origin, spellings, partition, reading)
    if seen:
        names.resolve(reading, list(seen), stream.origin, partition.names)


def _check_limits(block: Block, origin: str) -> None:
    at, is_deep = _first_excess(np.frombuffer(block.data, np.uint8))
    if at >= 0:
        line = block.first_line + block.data.count(b"\n", 0, at)
        if not is_deep:
            raise too_long(origin, line)
        raise DataError(
            f"{origin}, line {line}: nesting is deeper than the limit of {DEEPEST_NESTING}."
        )


def _learn_keys(
    block: Block, origin: str, reading: Reading, partition: Partition, seen: dict[str, names.Path]
) -> dict[str, names.Path | None]:
    """The path of each wanted column, or None for those not seen yet."""
    wanted = missing = reading.columns
    for number, record in enumerate(_records(block, origin)):
        known = len(seen)
        _add_paths(record, (), seen)
        if number == 0 or (missing and len(seen) > known):
            missing = [n for n in wanted if not names.positions(n, [*seen, *partition.names])]
            missing = [name for name in missing if _may_hold(block.data, name)]
        if number >= (_SAMPLED_RECORDS if wanted else 1000) and not missing:
            break
    available = list(seen)
    found = names.resolve(reading, available, origin, [*partition.names, *wanted])
    absent = [n for n in wanted if n not in found and not names.positions(n, partition.names)]
    return {name: seen[available[k]] for name, k in found.items()} | dict.fromkeys(absent)


def _may_hold(data: bytes, name: str) -> bool:
    """Spares parsing a whole block in search of a mistyped name."""
    key = name.rpartition(".")[2].strip().lower()
    return not key.replace("_", "").isalnum() or not key.isascii() or key.encode() in data.lower()


def _add_paths(record: dict[str, Any], above: names.Path, seen: dict[str, names.Path]) -> None:
    for key, value in record.items():
        seen.setdefault(".".join((*above, key)), (*above, key))
        if isinstance(value, dict):
            _add_paths(value, (*above, key), seen)


def _records(block: Block, origin: str) -> Iterator[dict[str, Any]]:
    for line, text in enumerate(block.data.split(b"\n"), block.first_line):
        if not text.strip():
            continue
        try:
            record = json.loads(text.decode().lstrip("\ufeff"))
        except UnicodeDecodeError:
            raise DataError(f"{origin}, line {line}: this is not UTF-8. Give --encoding.") from None
        except ValueError as error:
            message = (
                f"{origin}, line {line}: this is not a whole JSON object "
                f"({getattr(error, 'msg', error)}). JSON Lines has one object on each line."
            )
            raise (
                UnfinishedFile(message, origin) if block.is_unterminated else DataError(message)
            ) from None
        if not isinstance(record, dict):
            raise DataError(
                f"{origin}, line {line}: JSON Lines has one object on each line, not an "
                "array or value."
            )
        yield record


def _parse(
    block: Block,
    origin: str,
    paths: dict[str, names.Path | None],
    partition: Partition,
    reading: Reading,
    notes: Notes,
) -> Iterator[Batch]:
    present = {name: path for name, path in paths.items() if path}
    columns, rows = _by_arrow(block, origin, present) or _by_python(block, origin, present, reading)
    if not reading.columns:
        columns = {
            name: array for name, array in columns.items() if not pa.types.is_struct(array.type)
        }
    columns |= {name: pa.nulls(rows) for name, path in paths.items() if not path}
    yield partition.complete(Batch(origin, columns, block.progress), reading, rows)


def _by_arrow(
    block: Block, origin: str, paths: dict[str, names.Path]
) -> tuple[dict[str, pa.Array], int] | None:
    import pyarrow.json

    kinds: dict[names.Path, pa.DataType] = dict.fromkeys(paths.values(), pa.null())
    sample = block._replace(data=block.data[: block.data.find(b"\n", 1 << 16) + 1 or None])
    for record in _records(sample, origin):
        for path in kinds:
            if (value := _at(record, path)) is not None and kinds[path] != pa.float64():
                if type(value) not in _ARROW_TYPES:
                    return None
                kinds[path] = _ARROW_TYPES[type(value)]
    if not kinds:
        return None
    options = pyarrow.json.ParseOptions(pa.schema(_fields(kinds)), False, "ignore")
    sizes = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1)
    try:
        table = pyarrow.json.read_json(pa.BufferReader(block.data), sizes, options)
        table.validate(full=True)
        (record_batch,) = table.combine_chunks().to_batches()
    except (pa.ArrowException, ValueError):
        return None
    columns = {name: names.field_of(record_batch, path) for name, path in paths.items()}
    for array in columns.values():
        if array.type == pa.float64() and (np.abs(values.as_numbers(array)) >= 2**53).any():
            return None  # Large integers may have been rounded.
        # A key spelled in another letter case would pass for null.
        if array.null_count and _has_respelled_keys(block.data, paths):
            return None
    return columns, table.num_rows


def _has_respelled_keys(data: bytes, paths: dict[str, names.Path]) -> bool:
    keys = {f'"{key}"'.encode() for path in paths.values() for key in path}
    lowered = data.lower()
    return any(lowered.count(key.lower()) != data.count(key) for key in keys)


def _fields(kinds: dict[names.Path, pa.DataType]) -> list[pa.Field]:
    fields = []
    for key in dict.fromkeys(path[0] for path in kinds):
        inner = {path[1:]: kind for path, kind in kinds.items() if path[0] == key}
        fields.append(pa.field(key, inner[()] if () in inner else pa.struct(_fields(inner))))
    return fields


def _at(record: Any, path: names.Path) -> Any:
    for key in path:
        if not isinstance(record, dict):
            return None
        if key not in record:
            key = next((other for other in record if names.folded(other) == names.folded(key)), key)
        record = record.get(key)
    return record


def _by_python(
    block: Block, origin: str, paths: dict[str, names.Path], reading: Reading
) -> tuple[dict[str, pa.Array], int]:
    rows = [[_at(record, path) for path in paths.values()] for record in _records(block, origin)]
    columns = {
        name: _array([row[k] for row in rows], name, origin, reading)
        for k, name in enumerate(paths)
    }
    return columns, len(rows)


def _array(items: list[Any], name: str, origin: str, reading: Reading) -> pa.Array:
    items = [None if item != item else item for item in items]
    kinds = {type(item) for item in items if item is not None}
    if kinds & {dict, list}:
        return pa.nulls(len(items), pa.list_(pa.null()) if list in kinds else pa.struct([]))
    if len(kinds) <= 1 or kinds == {int, float}:
        try:
            return pa.array(items)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    if kinds <= {int, float}:  # Past int64, or past 2**53 beside fractions.
        try:
            return pa.array([None if item is None else Decimal(repr(item)) for item in items])
        except (pa.ArrowException, TypeError):
            raise DataError(
                f"Column {name!r} of {origin} holds a number too large to read."
            ) from None
    if len(kinds) > 1 and name not in reading.as_text and reading.columns:
        raise DataError(
            f"Column {name!r} of {origin} mixes values of several types, such as numbers and text. "
            f"If they are the same labels, read it as text with --as-text {name}."
        )
    return values.spelled_objects(items)


@kernel
def _first_excess(data: np.ndarray) -> tuple[int, bool]:
    """Where a line first gets too deep or too long, or -1."""
    depth, line, quoted, escaped = 0, 0, False, False
    for at in range(len(data)):
        byte = data[at]
        if byte == LF:
            if at - line > LONGEST_RECORD:
                return line, False
            depth, line, quoted, escaped = 0, at + 1, False, False
        elif quoted:
            quoted, escaped = escaped or byte != _QUOTE, not escaped and byte == _BACKSLASH
        else:
            quoted = byte == _QUOTE
            depth += (byte | 32 == 123) - (byte | 32 == 125)  # Both kinds of bracket.
            if depth > DEEPEST_NESTING:
                return at, True
    return -1, False
