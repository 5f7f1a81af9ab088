"""Which periods a state with `--window` tests.

The window has only a lower edge, the horizon. That hangs from the anchor: the newest period with
an ordinary number of rows. A few rows with wrong clocks therefore cannot move it.
"""

from collections.abc import Mapping
from typing import NamedTuple

from streamcit.sources.columns.periods import NO_TIME, Periods

# Local times without a zone lie up to 14 hours past UTC, so a day ahead is still ordinary.
MOST_SECONDS_AHEAD = 86_400
_ORDINARY_SHARE = 0.25  # of the rows of the row-weighted median period


class Window(NamedTuple):
    horizon: int = NO_TIME  # Older periods have left the window.
    ahead: frozenset[int] = frozenset()  # Their counts are stored, and join when their time comes.


def window_for(
    periods: Periods | None, rows: Mapping[int, int], horizon: int, now: float
) -> Window:
    """The window after an update, from each period's rows and the horizon before the update."""
    if periods is None or periods.window is None:
        return Window()
    ahead = frozenset(period for period in rows if period > now + MOST_SECONDS_AHEAD)
    dated = {p: count for p, count in rows.items() if p != NO_TIME and p not in ahead}
    # The window moves back only if the rows that it hung from were removed.
    if any(periods.horizon(period) >= horizon for period in dated):
        dated = {period: count for period, count in dated.items() if period >= horizon}
    elif dated:
        horizon = NO_TIME
    if (anchor := newest_ordinary_period(dated, now)) is not None:
        # Rows that bear the present time always fit, however many others lie hours ahead.
        horizon = max(horizon, min(periods.horizon(anchor), periods.start_of(now)))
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
