"""Detect when the alarm does not test most of an update's new rows."""

from collections import Counter
from typing import NamedTuple

from streamcit.messages import Text, message

_FEWEST_ROWS_TO_MISS = 10  # With fewer rows, all may have nulls by chance.
_CAUSES: dict[str, Text] = {
    "before_window": message(
        "they lie before the window. Check the writers' clocks. If a misdated file has moved "
        "the window, leave it out with {--exclude} and update once with {--on-missing:drop}"
    ),
    "ahead": "they are dated over a day ahead of this machine's clock. Check both clocks",
    "before_reset": (
        "they lie in periods from before the last reset. If these are the present rows, reset again"
    ),
    "recounted": (
        "their period was counted again, which mixes them with the rows from before the last "
        "reset. The next period will be watched"
    ),
    "rebuilt": message(
        "all files were counted again, which mixes them with the rows from before the last "
        "reset. Start a state with {--period}, so that a recount leaves the later periods "
        "watched"
    ),
    "overlap": "their files also repeat rows of counted ones. Remove the files that they supersede",
    "changed": message(
        "their files replaced counted ones, whose old rows {--on-missing:keep} keeps. Update "
        "once with {--on-missing:rebuild}"
    ),
    "nulls": message("they have a null in a column that the question or {--period} needs"),
}


class NewRows(NamedTuple):
    """The new rows of one update, without duplicates, by whether the alarm tests them."""

    tested: int
    with_nulls: int
    untested: Counter[str]  # the remaining rows, by the reason
    bad_files: int = 0


def blindness(new: NewRows, usual_share: float) -> Text | None:
    """Explain why the alarm misses over half of the new rows.

    Return "" if it does not miss that many, and None if there were no new rows. `usual_share` is
    the share of earlier rows that had no nulls. Only nulls beyond the usual count as missed, since
    some logs always have many.
    """
    untested = +new.untested
    expected = usual_share * (new.tested + new.with_nulls)
    if expected >= _FEWEST_ROWS_TO_MISS and expected > new.tested:
        untested["nulls"] += round(expected - new.tested)
    if untested.total() > new.tested:
        total = new.tested + new.with_nulls + new.untested.total()
        return (
            f"The alarm watches only {new.tested:,} of the latest {total:,} new rows. Of the "
            "others, most are not watched because " + _CAUSES[untested.most_common(1)[0][0]] + "."
        )
    if new.bad_files and not new.tested:
        return "The alarm watches none of the latest new rows, because their files cannot be read."
    return "" if new.tested else None
