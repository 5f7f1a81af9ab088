"""Find the files that make a scan fail, for `--on-bad-file skip`.

The counts of a failed scan cannot be separated by file. So each file is read alone, its counts are
discarded, and the scan is then repeated without the files that failed.
"""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from streamcit.common.safe_text import scrubbed
from streamcit.errors import DataError, StorageError, StreamcitError, message_of
from streamcit.execution.engine import Engine, map_on
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import scan
from streamcit.messages import Message
from streamcit.sources.columns.periods import Periods
from streamcit.sources.columns.transforms.registry import parse_bin
from streamcit.sources.fs.failures import UnfinishedFile
from streamcit.sources.notes import Notes
from streamcit.state.intake.listing_diff import SourceNeeded
from streamcit.state.intake.scan_hook import FingerprintHook
from streamcit.state.intake.scanning import FilePart

_BATCH_ROWS = 1 << 16


def is_fault_of_a_file(error: StreamcitError) -> bool:
    """Whether the error is a lasting defect of a file, unlike an outage or a partial write."""
    if isinstance(error, StorageError):
        return isinstance(error.__cause__, PermissionError)
    return isinstance(error, DataError) and not isinstance(error, UnfinishedFile | SourceNeeded)


def fault_of(error: StreamcitError) -> Message:
    """The error's message without secrets, so that it may be stored."""
    return message_of(error).edited(scrubbed)


def faults(
    engine: Engine,
    plan: ScanPlan,
    periods: Periods | None,
    parts: Sequence[FilePart],
    counted: Notes,
) -> dict[str, Message]:
    """What is wrong with each bad file. `counted` has the types that columns have had so far."""
    plan = plan.with_transforms(dict.fromkeys(plan.quantiles, parse_bin([0])))  # Any edges will do.
    reading = replace(plan.reading, batch_rows=_BATCH_ROWS)
    plan = replace(plan, reading=reading, run_rows=4 * _BATCH_ROWS)
    plan = replace(plan, hook=FingerprintHook(plan, periods, {}))
    outcomes = map_on(engine, partial(_trial_scan, plan), parts)
    found, types = {}, {}
    for part, outcome in zip(parts, outcomes, strict=True):
        if isinstance(outcome, Message):
            found[part.name] = outcome
        else:
            types[part.name] = outcome
    # Where files disagree on a column's type, the state's type wins, and then the commonest.
    votes = Counter(map(_types_in, types.values()))
    agreed = counted
    for name in sorted(types, key=lambda name: -votes[_types_in(types[name])]):
        try:
            agreed = with_types(agreed, types[name])
        except DataError as error:
            found[name] = fault_of(error)
    return found


def with_types(known: Notes, more: Notes) -> Notes:
    """Combine the column types of both notes. Raise DataError if a column's type differs."""
    both = Notes(copy.deepcopy(known.kinds))
    both.add(Notes(more.kinds))
    return both


def _types_in(notes: Notes) -> frozenset[tuple[str, str]]:
    return frozenset((column, kind) for column, kinds in notes.kinds.items() for kind in kinds)


def _trial_scan(plan: ScanPlan, part: FilePart) -> Notes | Message:
    """Scan one file and discard its counts. Return its column types, or what is wrong."""
    try:
        chunks = part.as_piece.chunks(plan.reading)
        return Notes(scan(chunks, plan, plan.registers(), _ignore, _ignore).notes.kinds)
    except UnfinishedFile:
        return Notes()
    except StreamcitError as error:
        if not is_fault_of_a_file(error):
            raise
        return fault_of(error)


def _ignore(*_: object) -> None:
    pass
