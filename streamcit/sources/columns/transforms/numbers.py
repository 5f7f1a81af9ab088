"""The transforms of a Y that is a number: a measurement, or a count of successes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.counts.encoding.rounding import exact_keys
from streamcit.errors import DataError
from streamcit.messages import message
from streamcit.sources.batch import Batch
from streamcit.sources.columns.transforms.base import Transform
from streamcit.sources.columns.transforms.edges import measurements


@dataclass(frozen=True)
class Measurement(Transform):
    """Each value as an exact key of counts/encoding/rounding.py. The scan then rounds the keys."""

    least_shift: int = field(default=1, compare=False)  # A state starts where it left off.

    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        numbers, valid = measurements(name := columns[0], batch)
        if (is_infinite := np.isinf(numbers) & valid).any():
            raise DataError(
                f"holds {numbers[is_infinite.argmax()]}, so it has no mean. "
                + message(
                    "Leave such values out with {--derive:{given!r}}",
                    given=f'{name}=CASE WHEN isfinite("{name}") THEN "{name}" END',
                )
            )
        return values.as_arrow(exact_keys(numbers), None if valid.all() else valid)


@dataclass(frozen=True)
class Successes(Transform):
    """Y as a number of successes, for --trials. The scan counts successes and failures apart."""

    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        numbers, valid = measurements(columns[0], batch)
        trials, _ = measurements(columns[1], batch)
        is_wrong = valid & ((numbers < 0) | (numbers != np.floor(numbers)) | (numbers > trials))
        if is_wrong.any():
            row = is_wrong.argmax()
            raise DataError(
                f"has {numbers[row]:.15g} successes in {trials[row]:.15g} trials. Successes are a "
                "whole number from 0 to the trials"
            )
        return values.as_arrow(np.where(valid, numbers, 0).astype(np.int64), valid)
