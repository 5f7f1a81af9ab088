"""Choose the periods that a state with `--window` tests.

The window has only a lower edge, the horizon. It is measured back from the newest period that has
an ordinary number of rows, so a few rows with wrong timestamps cannot move it.
"""

from collections.abc import Mapping
from typing import NamedTuple

from streamcit.sources.columns.periods import NO_TIME, Periods

# Local times without a zone can be up to 14 hours ahead of UTC, so a day ahead is accepted.
MOST_SECONDS_AHEAD = 86_400
_ORDINARY_SHARE = 0.25  # An ordinary period has this share of the rows of the row-weighted median.


class Window(NamedTuple):
    horizon: int = NO_TIME  # Older periods have left the window.
    ahead: frozenset[int] = frozenset()  # future periods, which are stored but not tested yet


def window_for(
    periods: Periods | None, rows: Mapping[int, int], horizon: int, now: float
) -> Window:
    """The window after an update, from each period's rows and the horizon before the update."""
    if periods is None or periods.window is None:
        return Window()
    ahead = frozenset(period for period in rows if period > now + MOST_SECONDS_AHEAD)
    dated = {p: count for p, count in rows.items() if p != NO_TIME and p not in ahead}
    # The window moves back only if the rows that determined its horizon were removed.
    if any(periods.horizon(period) >= horizon for period in dated):
        dated = {period: count for period, count in dated.items() if period >= horizon}
    elif dated:
        horizon = NO_TIME
    if (newest := newest_ordinary_period(dated, now)) is not None:
        # The current period stays in the window, however many rows are dated hours ahead.
        horizon = max(horizon, min(periods.horizon(newest), periods.start_of(now)))
    return Window(max(horizon, NO_TIME + 1), ahead)


def newest_ordinary_period(rows: Mapping[int, int], now: float) -> int | None:
    """The newest period that has an ordinary number of rows, and is not ahead of the clock."""
    rows = {period: count for period, count in rows.items() if period <= now + MOST_SECONDS_AHEAD}
    left = sum(rows.values()) / 2
    for median in sorted(rows.values()):
        left -= median
        if left <= 0:
            return max(p for p, count in rows.items() if count >= _ORDINARY_SHARE * median)
    return None
