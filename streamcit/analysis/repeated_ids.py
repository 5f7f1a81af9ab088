"""Notice an unused column of user ids that repeat, since rows are then not independent."""

import re
from collections.abc import Sequence

import numpy as np

from streamcit.common.logs import suppress
from streamcit.counts.encoding.values import canonical
from streamcit.errors import DataError
from streamcit.execution.plan import ScanPlan
from streamcit.messages import message
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.sources.sampling import sample_columns

_SAMPLE_ROWS = 16_384  # enough to meet some users twice among 50 million
_PEOPLE = "user|visitor|customer|member|player|patient|subscriber|student|shopper|viewer"
_OTHERS = "device|account|client|session|cookie|browser|install|anonymous|anon|distinct|household"
_ID = re.compile(
    rf"({_PEOPLE}|{_OTHERS})(pseudo)?(id|uuid|guid|key|hash)$|^id({_PEOPLE})$"
    r"|^(uid|idfa|idfv|gaid|username)$"
)
_BARE = re.compile(rf"({_PEOPLE})$")
_FEWEST_BARE_IDS = 10  # With fewer values, a column named `customer` holds kinds of customer.


def warn_of_repeated_ids(pieces: Sequence[Piece], plan: ScanPlan, notes: Notes) -> None:
    if plan.unit is not None:
        return
    found = []
    for name, array in sample_columns(pieces, plan.reading, _may_be_id, _SAMPLE_ROWS).items():
        column = None
        with suppress(DataError, NotImplementedError):
            column = canonical(array.dictionary_encode())
        if column is None or column.values is None:
            continue
        ids = column.values if column.valid is None else column.values[column.valid]
        distinct = np.count_nonzero(np.diff(np.sort(ids))) + bool(len(ids))
        # A sample of a long log meets few of the repeats that it has.
        enough = 3 if len(array) == _SAMPLE_ROWS else max(len(ids) // 100, 3)
        fewest = 2 if _ID.search(_letters(name)) else _FEWEST_BARE_IDS
        if len(ids) - distinct >= enough and distinct >= fewest:
            found.append((distinct, name, len(ids)))
    if found:
        distinct, name, rows = min(
            found
        )  # The coarsest id is the safest unit: a user has many sessions.
        notes.warn(
            "repeated_ids",
            f"Column {name!r} looks like an id that repeats: {distinct:,} values in a sample "
            f"of {rows:,} rows. "
            + message(
                "Rows of one user are not independent, which causes false alarms. Give "
                "{--unit:{name!r}}.",
                name=name,
            ),
        )


def _letters(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.casefold())


def _may_be_id(name: str) -> bool:
    return bool(_ID.search(_letters(name)) or _BARE.match(_letters(name)))
