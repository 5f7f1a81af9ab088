"""A column as integers, computed for a block of rows at a time."""

from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding import number_texts
from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import NULL_CODE, read_only
from streamcit.counts.encoding.values import Column
from streamcit.errors import DataError
from streamcit.jit import interpreted_as, kernel

_NO_INTEGERS, _NO_FLAGS = read_only(np.empty(0, np.int64)), read_only(np.empty(0, np.bool_))


class IntegerColumn(NamedTuple):
    """A column's own integers, or its codes in a dictionary."""

    values: np.ndarray
    codes: np.ndarray = _NO_INTEGERS  # If there are any, a row's integer is codes[value].
    valid: np.ndarray = _NO_FLAGS  # empty if no row is null

    @staticmethod
    def of(column: Column, dictionary: Dictionary | None) -> "IntegerColumn":
        values, texts = column.values, column.texts
        if texts is None:
            assert values is not None
            if dictionary is None:
                return IntegerColumn(values)
            distinct, values = factorised(values)
            texts = number_texts.of_integers(distinct)
        assert dictionary is not None
        codes = dictionary.codes(texts)
        valid = _NO_FLAGS if column.valid is None else column.valid
        if values is None:
            return IntegerColumn(codes, valid=valid)
        is_same = (codes == np.arange(len(codes))).all()
        return IntegerColumn(values, _NO_INTEGERS if is_same else codes, valid)

    def at(self, rows: slice | np.ndarray) -> np.ndarray:
        """The integers of a range of rows, or of the rows at one or more indices."""
        values, codes, valid = self
        if isinstance(rows, slice):
            values, valid, rows = values[rows], valid[rows], _NO_INTEGERS
            if not len(codes) and not len(valid):
                return values.astype(np.int64, copy=False)
        integers = np.empty(len(rows) or len(values), np.int64)
        values, codes, valid, rows = map(read_only, (values, codes, valid, rows))
        if not _gather(values, codes, valid, rows, integers):
            raise DataError("A dictionary-encoded column refers to an entry that it does not have.")
        return integers


def _gather_with_numpy(
    values: np.ndarray, codes: np.ndarray, valid: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> bool:
    chosen = rows if len(rows) else slice(None)
    out[:] = values[chosen]
    if len(codes):
        if (out.view(np.uint64) >= len(codes)).any():
            return False
        out[:] = codes[out]
    if len(valid):
        out[~valid[chosen]] = NULL_CODE
    return True


@interpreted_as(_gather_with_numpy)
@kernel
def _gather(
    values: np.ndarray, codes: np.ndarray, valid: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> bool:
    """Fill `out` and return True, unless a value has no code."""
    for i in range(len(out)):
        row = np.uint64(rows[i] if len(rows) else i)
        value = np.int64(values[row])
        if len(codes):
            if np.uint64(value) >= np.uint64(len(codes)):
                return False
            value = codes[np.uint64(value)]
        out[i] = value if not len(valid) or valid[row] else NULL_CODE
    return True
