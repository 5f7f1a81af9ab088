"""The interface of a transform."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import pyarrow as pa

from streamcit.sources.batch import Batch


class Transform(ABC):
    """A function from each row's stored values to a label, such as a bin.

    Subclasses are frozen dataclasses, so they compare by value and can be sent to the workers.
    """

    @abstractmethod
    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        """Return a label for each row. A label may depend only on its row's values in `columns`."""


class Binning(Transform):
    """A transform that `--bin COLUMN=SPEC` can name."""

    usage: ClassVar[str]  # how to write one, for an error message

    @classmethod
    @abstractmethod
    def parse(cls, spec: str) -> Self | None:
        """Parse the SPEC. Return None if it is for another transform."""

    @abstractmethod
    def __str__(self) -> str:
        """Return a spec that parses to an equal transform. States store this text."""

    def wider_bin(self, label: bytes) -> int | None:
        """Number the bin that would hold this one, if bins were twice as wide.

        With None, the bin stays as it is. stats/numbers/leftover.py compares the two.
        """
        return None
