"""Turn blocks of cells into runs of bounded size, with keys for Z and level codes for X and Y."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import (
    INTEGER_BYTES,
    NULL_CODE,
    Keys,
    Texts,
    encoded,
    fragments,
    joined_by_row,
)
from streamcit.counts.encoding.levels import EncodedValues, LevelRegister
from streamcit.counts.merge import label_table
from streamcit.counts.merge.counts import Packed, merge
from streamcit.counts.merge.partition import Run
from streamcit.counts.tally.packing import CellBlock, count_into
from streamcit.stats.tables.strata import Strata

_MOST_KEY_BYTES = 1 << 22  # of keys that are encoded at one time
# The allocator reuses freed arrays up to this size, without page faults.
_MOST_RUN_BYTES = 1 << 25
_MOST_TABLE_BYTES = 1 << 20  # of one column's labels in a label table
_LONG_LABEL_BYTES = 40  # the least mean length of labels that are worth abbreviating
_BLOCKS_BETWEEN_TRIALS = 32


class RunWriter:
    """Collects blocks of cells, and passes a run to `emit` whenever they exceed `run_bytes`."""

    def __init__(
        self, registers: Sequence[LevelRegister], run_bytes: int, emit: Callable[[Run], None]
    ) -> None:
        self._coders, self._emit = list(map(_LevelCoder, registers)), emit
        self._run_bytes = min(run_bytes, _MOST_RUN_BYTES)
        self._key_bytes = min(run_bytes // 8, _MOST_KEY_BYTES)
        self._pending: list[Run] = []
        self._pending_bytes = 0
        self._blocks_to_skip = 0
        # The labels of each Z column that is in the label table, by the column's index.
        self._abbreviated: dict[int, Texts] = {}

    def write(self, block: CellBlock, texts: Sequence[Texts | None], may_repeat: bool) -> None:
        """Add a block of cells. With `may_repeat`, its strata and cells may have duplicates.

        `texts` has the labels of each column of (*Z, X, Y), or None for a column of integers.
        """
        *z_texts, x_texts, y_texts = texts
        x_coder, y_coder = self._coders
        block = block._replace(
            x=x_coder.codes(block.x, x_texts, block.n),
            y=y_coder.codes(block.y, y_texts, block.n),
        )
        self._choose_abbreviated(block, z_texts)
        inline = [None if k in self._abbreviated else labels for k, labels in enumerate(z_texts)]
        for strata in self._parts(block.z, inline):
            part = block.part(strata)
            cells = Strata(part.starts, part.x, part.y, part.n)
            packed = Packed.of(self._keys(part.z, z_texts), cells, part.units)
            if may_repeat:
                packed = self._merged_if_worthwhile(packed)
            self._pending.append(Run.of(packed))
            self._pending_bytes += self._pending[-1].nbytes
            if self._pending_bytes > self._run_bytes:
                self.flush()

    def forget_codes(self) -> None:
        """Call this when the dictionaries are replaced."""
        for coder in self._coders:
            coder.forget()

    def flush(self) -> None:
        runs = self._pending
        self._pending, self._pending_bytes = [], 0
        if runs:
            run = Run.joined(runs)
            del runs
            table = [
                encoded(np.arange(NULL_CODE, len(labels)), labels)
                for labels in self._abbreviated.values()
            ]
            self._emit(run.with_label_table(Texts.joined(table)) if table else run)

    def _merged_if_worthwhile(self, packed: Packed) -> Packed:
        """Merge a block's duplicates. If that does not halve its size, skip the next few blocks."""
        if self._blocks_to_skip:
            self._blocks_to_skip -= 1
            return packed
        merged = merge([packed]).packed()
        if 2 * merged.nbytes > packed.nbytes:
            self._blocks_to_skip = _BLOCKS_BETWEEN_TRIALS
        return merged

    def _choose_abbreviated(self, block: CellBlock, texts: Sequence[Texts | None]) -> None:
        """Choose the Z columns for the label table: those whose labels are long and often repeated.

        A run has one label table, so any change to the table first flushes the pending run.
        """
        strata = len(block.starts) - 1
        chosen = {
            k: labels
            for k, labels in enumerate(texts)
            if labels
            and _LONG_LABEL_BYTES * len(labels) <= len(labels.data) <= _MOST_TABLE_BYTES
            and (k in self._abbreviated or (len(texts) > 1 and 4 * len(labels) <= strata))
        }
        if chosen.keys() == self._abbreviated.keys() and all(
            np.array_equal(labels.starts, self._abbreviated[k].starts)
            and np.array_equal(labels.data, self._abbreviated[k].data)
            for k, labels in chosen.items()
        ):
            return
        self.flush()
        self._abbreviated = chosen

    def _parts(self, z: list[np.ndarray], texts: Sequence[Texts | None]) -> Iterator[slice]:
        """Split the strata into ranges whose keys take about `_key_bytes` at most."""
        count = len(z[0])
        if not any(texts):
            yield slice(0, count)
            return
        ends, first = np.cumsum(_key_sizes(z, texts)), 0
        while first < count:
            last = int(ends.searchsorted(ends[first] + self._key_bytes, "right"))
            yield slice(first, last)
            first = last

    def _keys(self, z: list[np.ndarray], texts: Sequence[Texts | None]) -> Keys:
        """Make the strata's keys. Abbreviated keys keep the hashes of their full forms."""
        columns = list(zip(z, texts, strict=True))
        if not self._abbreviated:
            return Keys.of(columns, len(z[0]))
        hashes = []
        for part in self._parts(z, texts):
            in_part = [(codes[part], labels) for codes, labels in columns]
            hashes.append(Keys.of(in_part, part.stop - part.start).hashes)
        parts, first = [], 0
        for k, (codes, labels) in enumerate(columns):
            if k in self._abbreviated:
                parts.append(label_table.references(codes - NULL_CODE + first))
                first += len(self._abbreviated[k]) + 1
            else:
                parts.append(fragments(codes, labels))
        return Keys(np.concatenate(hashes), joined_by_row(parts))


def _key_sizes(z: list[np.ndarray], texts: Sequence[Texts | None]) -> np.ndarray:
    """Estimate the number of bytes in each key."""
    sizes = np.zeros(len(z[0]), np.int64)
    for codes, labels in zip(z, texts, strict=True):
        if labels:
            sizes += labels.starts[1:][codes] - labels.starts[:-1][codes] + 2  # tag and length
        else:
            sizes += INTEGER_BYTES
    return sizes


class _LevelCoder:
    """Turns the tally's integers for X or Y into level codes, and adds their rows to a register."""

    def __init__(self, register: LevelRegister) -> None:
        self._register = register
        self.forget()

    def forget(self) -> None:
        # The level of null and of each dictionary code, or -1. It saves encoding their texts again.
        self._known = np.empty(0, np.int64)

    def codes(self, numbers: np.ndarray, texts: Texts | None, n: np.ndarray) -> np.ndarray:
        distinct, indices = factorised(numbers)
        rows = np.zeros(len(distinct), np.int64)
        count_into(rows, indices, n)
        present, codes = np.flatnonzero(rows), np.arange(len(distinct))
        codes[present] = self._of_distinct(distinct[present], texts)
        self._register.add_rows(codes[present], rows[present])
        return indices if (codes == np.arange(len(codes))).all() else codes.take(indices)

    def _of_distinct(self, numbers: np.ndarray, texts: Texts | None) -> np.ndarray:
        if texts is None:
            return self._register.codes_of(EncodedValues(encoded(numbers, None)))
        if (more := len(texts) + 1 - len(self._known)) > 0:
            self._known = np.append(self._known, np.full(more, -1))
        if len(new := numbers[self._known[numbers - NULL_CODE] < 0]):
            found = self._register.codes_of(EncodedValues(encoded(new, texts)))
            self._known[new - NULL_CODE] = found
        return self._known[numbers - NULL_CODE]
