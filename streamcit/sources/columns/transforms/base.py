"""The interface of a transform."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import pyarrow as pa

from streamcit.sources.batch import Batch


class Transform(ABC):
    """Subclasses are frozen dataclasses, so they compare by value and travel to the workers."""

    usage: ClassVar[str]  # how to write one, for an error message

    @classmethod
    @abstractmethod
    def parse(cls, spec: str) -> Self | None:
        """The transform that a spec describes, or None if the spec is for another kind."""

    @abstractmethod
    def __str__(self) -> str:
        """A spec that parses to an equal transform. A state stores it."""

    @abstractmethod
    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        """A label for each row. It may depend on that row's values in `columns` alone."""
