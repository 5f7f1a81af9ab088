"""Read JSON, with one row for each object."""

import contextlib
import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.errors import DataError
from streamcit.sources.batch import Batch, Chunk, warning_chunk
from streamcit.sources.columns import names
from streamcit.sources.columns.selection import MissingColumn, refuse_same_column
from streamcit.sources.formats import Format, Recognition, register
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.sources.streams.content import Content
from streamcit.sources.text import json_values
from streamcit.sources.text.json_frames import DEEPEST_NESTING, Framer, Objects
from streamcit.sources.text.json_values import BadRecord, Key

_NAME = re.compile(r"\.(jsonl?|ndjson)(\.\w+)?$", re.IGNORECASE)
_START = re.compile(rb'[\s\x1e]*(\[\s*\]\s*)*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*\Z')
_ARRAY_OF_OBJECTS = re.compile(r'"([^"\\]{1,100})"\s*:\s*\[\s*(?=[{\]])')
_USUAL_WRAPPERS = ("Records", "records", "logEvents", "data", "results", "rows", "value")
_SAMPLED_RECORDS = 20
_DESCRIBED_RECORDS = 1000

Paths = dict[str, names.Path]  # the keys that have been seen, by dotted name


def _recognises(content: Content) -> bool:
    sample, text = content.text.sample, content.reading.text
    # Delimited text without a header may have JSON for its first field.
    is_field = text.columns and re.match(rb"[^\n]*\}[\t|\x01]", sample)
    return bool((_START.match(sample) and not is_field) or _NAME.search(content.name))


def _chunks(content: Content) -> Iterator[Chunk]:
    wrapper = _find_wrapper(content)
    framer = Framer(content.text, wrapper)
    # A key may be absent from any record, so only the whole file can show that a name is wrong.
    seen: Paths = {}
    for objects in framer.objects():
        with _with_line_number(objects, content):
            _learn_keys(objects.data, content, seen)
        yield partial(_parse, objects, _keys(content, seen), content)
    if framer.empty_wrappers:
        yield warning_chunk(
            "wrapper_object",
            f"The rows of {content.origin} were read from inside {wrapper!r}. Outer objects "
            f"without it were skipped ({framer.empty_wrappers:,}).",
        )
    if seen:
        yield from _absences(content, seen)


def _may_grow(content: Content) -> bool:
    return not content.text.sample.lstrip().startswith(b"[") and _find_wrapper(content) is None


def _find_wrapper(content: Content) -> str | None:
    """Return the key whose array holds the rows, such as CloudTrail's "Records", or None.

    The key is the one whose objects have most of the wanted columns. If that decides nothing, a
    usual name for a wrapper is accepted.
    """
    text, reading = content.text.sample.decode(errors="replace"), content.reading
    if not (arrays := list(islice(_ARRAY_OF_OBJECTS.finditer(text), _SAMPLED_RECORDS))):
        return None
    wanted = reading.columns or reading.header_hints
    outer = _sampled_paths(text, len(text) - len(text.lstrip("[ \t\r\n")), reading)
    outside = {name for name in wanted if _find(name, outer, reading)}
    if wanted and all(name in outside or _in_partition(name, content) for name in wanted):
        return None
    best, most = None, len(outside)
    for array in arrays:
        inner = _sampled_paths(text, array.end(), reading)
        inside = {name for name in wanted if _find(name, inner, reading)}
        if inside >= outside and len(inside) > most:
            best, most = array[1], len(inside)
    usual = (array[1] for array in arrays if array[1] in _USUAL_WRAPPERS)
    return best or (None if outside else next(usual, None))


def _sampled_paths(text: str, at: int, reading: Reading) -> Paths:
    """Return the keys of the first few complete objects from offset `at` on."""
    seen: Paths = {}
    decoder, gap = json.JSONDecoder(), re.compile(r"[\s,]*")
    with suppress(ValueError, RecursionError):
        for _ in range(_SAMPLED_RECORDS):
            record, at = decoder.raw_decode(text, at)
            _add_paths(record if isinstance(record, dict) else {}, (), seen, _parent_keys(reading))
            at = gap.match(text, at).end()  # type: ignore[union-attr]
    return seen


def _parent_keys(reading: Reading) -> set[str]:
    """Return the keys whose value may be JSON text with a wanted key inside."""
    spellings = (each for name in reading.columns for each in reading.spellings(name))
    return {names.folded(stem) for each in spellings for stem, _ in names.stems(each)}


def _add_paths(
    record: dict[str, Any], above: names.Path, seen: Paths, parent_keys: set[str]
) -> None:
    for key, value in record.items():
        path = (*above, key)
        seen.setdefault(name := ".".join(path), path)
        if parent_keys and isinstance(value, str) and names.folded(name) in parent_keys:
            value = json_values.as_object(value)
        if isinstance(value, dict) and len(path) < DEEPEST_NESTING:
            _add_paths(value, path, seen, parent_keys)


def _find(name: str, seen: Paths, reading: Reading) -> str | None:
    available = list(seen)
    places = (k for each in reading.spellings(name) for k in names.positions(each, available))
    return next((available[k] for k in places), None)


def _in_partition(name: str, content: Content) -> bool:
    return content.partition.key_for(name, content.reading) is not None


def _learn_keys(data: bytes, content: Content, seen: Paths) -> None:
    """Add the keys of a block's first objects to `seen`. Read on while a wanted key is missing."""
    reading, parent_keys = content.reading, _parent_keys(content.reading)
    missing = [name for name in reading.columns if not _in_partition(name, content)]
    for number, record in enumerate(json_values.records(data)):
        known = len(seen)
        _add_paths(record, (), seen, parent_keys)
        if number == 0 or (missing and len(seen) > known):
            missing = [name for name in missing if not _find(name, seen, reading)]
        if number == 0:
            missing = [n for n in missing if any(_may_hold(data, s) for s in reading.spellings(n))]
        if number >= (_SAMPLED_RECORDS if reading.columns else _DESCRIBED_RECORDS) and not missing:
            break


def _may_hold(data: bytes, name: str) -> bool:
    """Whether a block may have this key. This quick test avoids parsing it for a mistyped name."""
    key = name.rpartition(".")[2].strip().lower()
    return not key.replace("_", "").isalnum() or not key.isascii() or key.encode() in data.lower()


def _keys(content: Content, seen: Paths) -> dict[str, Key | None]:
    """Return where each wanted column is, or None for a column that has not been seen yet."""
    reading = content.reading
    if not reading.columns:
        return {
            name: Key(path, (name,)) for name, path in seen.items() if reading.is_selected(name)
        }
    keys: dict[str, Key | None] = {}
    for name in reading.columns:
        if (found := _find(name, seen, reading)) is not None:
            others = (s for s in reading.spellings(name) if names.folded(s) != names.folded(found))
            keys[name] = Key(seen[found], (found, *others))
        elif not _in_partition(name, content):
            keys[name] = None
    refuse_same_column(
        reading, {name: key.path for name, key in keys.items() if key}, content.origin
    )
    return keys


def _absences(content: Content, seen: Paths) -> Iterator[Chunk]:
    """Raise for a wanted key that the whole file lacks, or warn if its absence is allowed.

    Absence is allowed by `--missing-columns null`, or by default if another file has the key.
    """
    reading = content.reading
    for name in (name for name, key in _keys(content, seen).items() if key is None):
        problem = names.unknown_column(name, [*seen, *content.partition.names], content.origin)
        is_excused = reading.missing_columns == "null" or (
            reading.missing_columns is None and content.occurs_elsewhere(name)
        )
        if not is_excused:
            raise MissingColumn(problem, column=name)
        sentence = f"Column {name!r} is null where it is absent. {problem}"
        yield warning_chunk("absent_column", sentence, subject=name)


@contextlib.contextmanager
def _with_line_number(objects: Objects, content: Content) -> Iterator[None]:
    try:
        yield
    except BadRecord as error:
        place = f"{content.text.origin}, line {objects.lines[error.number]}: "
        raise DataError(place + error.problem + ".") from None


def _parse(
    objects: Objects, keys: dict[str, Key | None], content: Content, notes: Notes
) -> Iterator[Batch]:
    reading, present = content.reading, {name: key for name, key in keys.items() if key}
    with _with_line_number(objects, content):
        columns, rows = json_values.columns(objects.data, present, content.origin, reading)
    if not reading.columns:
        columns = {name: a for name, a in columns.items() if not pa.types.is_struct(a.type)}
    columns |= {name: pa.nulls(rows) for name, key in keys.items() if not key}
    batch = Batch(content.origin, columns, objects.progress)
    yield content.partition.complete(batch, reading, rows)


register(Format("JSON", Recognition.TEXT, _recognises, _chunks, may_grow=_may_grow))
