"""Find logs that gained rows after they were counted, and then reappeared as new files.

That happens when a log is rotated, compressed, copied or uploaded again. The new text file begins
with all the records of a known one (its head), and only the remaining records (its tail) are new.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from streamcit.sources.formats import format_by_name
from streamcit.state.intake.scanning import FilePart, RowsRead
from streamcit.state.ledger.entries import Entry, Kind, Role, file_name
from streamcit.state.ledger.fingerprints import Fingerprint
from streamcit.state.reconcile.items import Growth, Situation
from streamcit.state.reconcile.plan import UpdatePlan

_TEXTS_TRIED = 4
_FEWEST_LINES_OF_A_COPY = 100


def find_rotated_logs(
    situation: Situation,
    plan: UpdatePlan,
    parts: Mapping[str, FilePart],
    read: Callable[[Sequence[FilePart]], Mapping[FilePart, RowsRead]],
    is_copy: Callable[[str, FilePart], bool],
) -> dict[str, Growth]:
    """Find the new text files that continue known ones. Return them by the new file's name.

    `is_copy` compares a known file with the head of a new one, in all columns.
    """
    texts = sorted(name for name in plan.unmatched - situation.grown.keys() if _is_text(name))
    pairs = list(_candidates(situation, plan.lost, texts)) if texts else []
    heads = [replace(parts[new], end=situation.known[old].lines) for old, new in pairs]
    contents = read(list(dict.fromkeys(heads)))
    found: dict[str, Growth] = {}
    continued = {growth.known for growth in situation.grown.values()}
    for (old, new), head in zip(pairs, heads, strict=True):
        first_rows = contents[head].fingerprints
        if new in found or old in continued or not _are_equal(situation.known[old], first_rows):
            continue
        if old in situation.missing or is_copy(old, head):
            found[new] = Growth(old, _tail(situation.new[new].fingerprints, first_rows))
            continued.add(old)
    return found


def _is_text(name: str) -> bool:
    return not format_by_name(name)


def _candidates(
    situation: Situation, lost: set[str], texts: list[str]
) -> Iterator[tuple[str, str]]:
    """Yield pairs of a known file and a new text file that may begin with its records."""
    by_base_name, by_period = defaultdict(list), defaultdict(list)
    for text in texts:
        by_base_name[os.path.basename(text)].append(text)
        for period in situation.new[text].fingerprints:
            by_period[period].append(text)
    for name, old in situation.known.items():
        if not old.shares or old.table or old.kind is Kind.IGNORED or not _is_text(name):
            continue
        if name in lost:
            longer = (t for t in by_period[old.main_period] if situation.new[t].lines > old.lines)
            tried = sorted(longer, key=lambda text: -_common_prefix_length(file_name(name), text))
        elif name in situation.missing:
            tried = [name] if old.has(Role.DUPLICATE) and name in texts else []
        elif name in situation.listed or old.kind is not Kind.FILE or not situation.skips_copies:
            continue
        else:  # The known file's folder may have been copied.
            is_long = old.lines >= _FEWEST_LINES_OF_A_COPY
            tried = by_base_name.get(os.path.basename(name), []) if is_long else []
        fitting = (text for text in tried if _may_begin_with(situation.new[text], old))
        yield from ((name, text) for text in itertools.islice(fitting, _TEXTS_TRIED))


def _are_equal(entry: Entry, found: Mapping[int, Fingerprint]) -> bool:
    """Whether the fingerprints equal the entry's, in the periods that the entry still has."""
    return all(p in found and found[p].content == f.content for p, f in entry.fingerprints.items())


def _tail(
    whole: Mapping[int, Fingerprint], head: Mapping[int, Fingerprint]
) -> dict[int, Fingerprint]:
    """Subtract the head's fingerprints from those of the whole file.

    Only the row count and the hash sum can be subtracted. The times and the sample stay as they
    are.
    """
    tail = dict(whole)
    for period, (rows, total, *_) in head.items():
        own = tail.pop(period)
        if own.rows > rows:
            tail[period] = own._replace(rows=own.rows - rows, total=(own.total - total) % 2**64)
    return tail


def _may_begin_with(whole: Entry, head: Entry) -> bool:
    own = whole.fingerprints
    return whole.lines > head.lines and all(
        period in own and own[period].may_contain(fingerprint)
        for period, fingerprint in head.fingerprints.items()
    )


def _common_prefix_length(name: str, other: str) -> int:
    """Score two paths by similarity. Rotation keeps the start of the path or file name."""
    paths = [name, other], [os.path.basename(name), os.path.basename(other)]
    return sum(len(os.path.commonprefix(pair)) for pair in paths)  # noqa: RUF071
