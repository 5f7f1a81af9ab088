"""Notice when most of an update's new rows do not reach the alarm."""

from collections import Counter
from typing import NamedTuple

from streamcit.messages import Text, message

_FEWEST_ROWS_TO_MISS = 10  # Among fewer, all may be null by chance.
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
    """Those of one update, duplicates aside."""

    watched: int
    with_nulls: int
    unwatched: Counter[str]  # the others, by their cause
    bad_files: int = 0


def blindness(new: NewRows, usual_share: float) -> Text | None:
    """Why over half of the new rows are not watched; "" if they are; None if there were none.

    `usual_share` is the share of earlier rows that had no nulls. Some logs always have many.
    """
    unwatched = +new.unwatched
    expected = usual_share * (new.watched + new.with_nulls)
    if expected >= _FEWEST_ROWS_TO_MISS and expected > new.watched:
        unwatched["nulls"] += round(expected - new.watched)
    if unwatched.total() > new.watched:
        total = new.watched + new.with_nulls + new.unwatched.total()
        return (
            f"The alarm watches only {new.watched:,} of the latest {total:,} new rows. Of the "
            "others, most are not watched because " + _CAUSES[unwatched.most_common(1)[0][0]] + "."
        )
    if new.bad_files and not new.watched:
        return "The alarm watches none of the latest new rows, because their files cannot be read."
    return "" if new.watched else None
