"""Choose the 2×2 tables that are taken from each stratum's table."""

from dataclasses import dataclass

import numpy as np

_FEWEST_OUTCOMES = 10  # At least this many outcomes are kept when X and Y have too many levels.


@dataclass(frozen=True)
class Layout:
    """The levels of X and the outcomes (levels of Y) to compare, given by their codes.

    Each pair of a level and an outcome defines a 2×2 table: the level against a reference, and the
    outcome against all other values of Y. The reference is the baseline or, if there is none, all
    other levels of X. The level and the reference are the table's two arms.
    """

    levels: np.ndarray
    outcomes: np.ndarray
    baseline: int | None
    x_count: int  # the number of levels of X in the data
    y_count: int

    @staticmethod
    def of_cells(x_rows: np.ndarray, y_rows: np.ndarray) -> "Layout":
        """Compare every cell with the rest of the table.

        Of a variable with two levels only one is used, since the other would give the same test.
        """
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

    @property
    def signature(self) -> str:
        """A key that two layouts must share for their sums to be added."""
        return repr((self.baseline, self.levels.tolist(), self.outcomes.tolist()))

    def limited(self, most_pairs: int) -> "Layout":
        """Keep only the first levels and outcomes, up to `most_pairs`, and sort them by code."""
        outcomes = self.outcomes[: max(_FEWEST_OUTCOMES, most_pairs // max(len(self.levels), 1))]
        levels = self.levels[: most_pairs // max(len(outcomes), 1)]
        return Layout(np.sort(levels), np.sort(outcomes), self.baseline, self.x_count, self.y_count)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of each code of X, and the column of each code of Y, in a stratum's table.

        The reference has the row after the levels, and a code that is not compared has the row −1.
        The column after the outcomes holds all other values of Y.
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
    """Order the levels by descending row count."""
    return np.argsort(-rows, kind="stable")


def common_first(rows: np.ndarray) -> np.ndarray:
    """Order the levels roughly by descending row count, comparing only powers of two.

    The order then seldom changes as a state grows, so its stored sums stay valid.
    """
    return commonest_first(np.frexp(rows)[1])
