"""Write blocks of cells as runs: with exact keys, the levels' codes, and a bounded size."""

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
    side_by_side,
)
from streamcit.counts.encoding.levels import LevelRegister, Levels, Values
from streamcit.counts.merge import label_table
from streamcit.counts.merge.counts import Packed, merge
from streamcit.counts.merge.partition import Run
from streamcit.counts.tally.packing import CellBlock, count_into
from streamcit.stats.tables.strata import Strata

_MOST_KEY_BYTES = 1 << 22  # spelled at once
_MOST_RUN_BYTES = 1 << 25  # Freed arrays up to this size are used again, without page faults.
_MOST_GLOSSARY_BYTES = 1 << 20
_LONG_LABEL = 40
_TRIAL_EVERY = 32  # blocks


class RunWriter:
    def __init__(
        self, registers: Sequence[LevelRegister], run_bytes: int, emit: Callable[[Run], None]
    ) -> None:
        self._registers, self._emit = registers, emit
        self._run_bytes = min(run_bytes, _MOST_RUN_BYTES)
        self._key_bytes = min(run_bytes // 8, _MOST_KEY_BYTES)
        self._runs: list[Run] = []
        self._size = self._unmerged = 0
        self._listed: dict[int, Texts] = {}  # the Z columns in the glossary, and their labels

    def write(self, block: CellBlock, texts: Sequence[Texts | None], may_repeat: bool) -> None:
        """`texts` has the labels of (*Z, X, Y), or None for a column of plain integers."""
        x, y = (
            _level_codes(register, numbers, own, block.n)
            for register, numbers, own in zip(self._registers, block[2:4], texts[-2:], strict=True)
        )
        block, texts = block._replace(x=x, y=y), texts[:-2]
        self._choose_glossary(block, texts)
        kept = [None if k in self._listed else own for k, own in enumerate(texts)]
        for strata in self._parts(block.z, kept):
            part = block.part(strata)
            cells = Strata(part.starts, part.x, part.y, part.n)
            packed = Packed.of(self._keys(part.z, texts), cells, part.units)
            self._runs.append(Run.of(self._merged(packed) if may_repeat else packed))
            self._size += self._runs[-1].nbytes
            if self._size > self._run_bytes:
                self.flush()

    def flush(self) -> None:
        runs, self._runs, self._size = self._runs, [], 0
        if runs:
            run = Run.joined(runs)
            del runs
            labels = [encoded(np.arange(NULL_CODE, len(own)), own) for own in self._listed.values()]
            self._emit(run.abbreviated(Texts.joined(labels)) if labels else run)

    def _merged(self, packed: Packed) -> Packed:
        """Merge a block's rows for as long as that halves them. Later, try again."""
        if self._unmerged:
            self._unmerged -= 1
            return packed
        merged = merge([packed]).packed()
        self._unmerged = _TRIAL_EVERY * (2 * merged.nbytes > packed.nbytes)
        return merged

    def _choose_glossary(self, block: CellBlock, texts: Sequence[Texts | None]) -> None:
        """List the columns whose labels are long, and each in many strata."""
        strata = len(block.starts) - 1
        listed = {
            k: own
            for k, own in enumerate(texts)
            if own
            and _LONG_LABEL * len(own) <= len(own.data) <= _MOST_GLOSSARY_BYTES
            and (k in self._listed or (len(texts) > 1 and 4 * len(own) <= strata))
        }
        if listed.keys() == self._listed.keys() and all(
            np.array_equal(own.starts, self._listed[k].starts)
            and np.array_equal(own.data, self._listed[k].data)
            for k, own in listed.items()
        ):
            return
        self.flush()
        self._listed = listed

    def _parts(self, z: list[np.ndarray], texts: Sequence[Texts | None]) -> Iterator[slice]:
        """Ranges of strata whose keys are not too long together."""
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
        columns = list(zip(z, texts, strict=True))
        if not self._listed:
            return Keys.of(columns, len(z[0]))
        hashes = [
            Keys.of([(codes[part], own) for codes, own in columns], part.stop - part.start).hashes
            for part in self._parts(z, texts)
        ]
        parts, first = [], 0
        for k, (codes, own) in enumerate(columns):
            if k in self._listed:
                parts.append(label_table.references(codes - NULL_CODE + first))
                first += len(self._listed[k]) + 1
            else:
                parts.append(fragments(codes, own))
        return Keys(np.concatenate(hashes), side_by_side(parts))


def _key_sizes(z: list[np.ndarray], texts: Sequence[Texts | None]) -> np.ndarray:
    """Roughly the bytes of each key."""
    sizes = np.zeros(len(z[0]), np.int64)
    for codes, own in zip(z, texts, strict=True):
        sizes += own.starts[1:][codes] - own.starts[:-1][codes] + 2 if own else INTEGER_BYTES
    return sizes


def _level_codes(
    register: LevelRegister, numbers: np.ndarray, texts: Texts | None, n: np.ndarray
) -> np.ndarray:
    """Turn the numbers of X or Y into level codes, and add their rows to the register."""
    distinct, places = factorised(numbers)
    rows = np.zeros(len(distinct), np.int64)
    count_into(rows, places, n)
    present, codes = np.flatnonzero(rows), np.arange(len(distinct))
    codes[present] = register.add(Levels(Values(encoded(distinct[present], texts)), rows[present]))
    return places if (codes == np.arange(len(codes))).all() else codes.take(places)
