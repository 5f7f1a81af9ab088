"""Which 2×2 tables are cut from each stratum."""

from dataclasses import dataclass

import numpy as np

_FEWEST_OUTCOMES = 10  # that are kept when both X and Y have too many levels


@dataclass(frozen=True)
class Layout:
    """Each pair of a level of X and an outcome makes a table: the level against a reference, and
    the outcome against all other values of Y. The reference is the baseline or, without one, all
    other levels of X. Levels are given by their codes."""

    levels: np.ndarray
    outcomes: np.ndarray
    baseline: int | None
    x_count: int
    y_count: int

    @staticmethod
    def of_cells(x_rows: np.ndarray, y_rows: np.ndarray) -> "Layout":
        """Every cell against the rest. Of two levels, one says all."""
        x, y = (
            common_first(rows) if len(rows) > 2 else np.arange(1, len(rows))
            for rows in (x_rows, y_rows)
        )
        return Layout(x, y, None, len(x_rows), len(y_rows))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.levels), len(self.outcomes)

    @property
    def pairs(self) -> int:
        return len(self.levels) * len(self.outcomes)

    def limited(self, most_pairs: int) -> "Layout":
        """Only the first levels and outcomes, which are then put in the order of their codes."""
        outcomes = self.outcomes[: max(_FEWEST_OUTCOMES, most_pairs // max(len(self.levels), 1))]
        levels = self.levels[: most_pairs // max(len(outcomes), 1)]
        return Layout(np.sort(levels), np.sort(outcomes), self.baseline, self.x_count, self.y_count)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row of each code of X, and the column of each code of Y, in a stratum's table.

        The row after the levels is the reference's, and −1 is none. The last column is the rest.
        """
        reference, rest = self.shape
        rows = np.full(self.x_count, reference if self.baseline is None else -1, np.int64)
        if self.baseline is not None:
            rows[self.baseline] = reference
        rows[self.levels] = np.arange(reference)
        columns = np.full(self.y_count, rest, np.int64)
        columns[self.outcomes] = np.arange(rest)
        return rows, columns


def commonest_first(rows: np.ndarray) -> np.ndarray:
    return np.argsort(-rows, kind="stable")


def common_first(rows: np.ndarray) -> np.ndarray:
    """Ranking by octave keeps the layout of a growing state steady, and so its sums usable."""
    return commonest_first(np.frexp(rows)[1])
