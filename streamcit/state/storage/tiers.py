"""When to compact: the rule that keeps both counts and the ledger in few files."""

from collections.abc import Sequence

_MOST_FILES_WITHOUT_COMPACTION = 4


def first_to_merge(sizes: Sequence[int]) -> int | None:
    """Merge from the oldest file that is no larger than all newer ones together.

    Sizes then at least double with age, so there are logarithmically many files, and each entry is
    rewritten logarithmically often.
    """
    if len(sizes) <= _MOST_FILES_WITHOUT_COMPACTION:
        return None
    return next((k for k in range(len(sizes) - 1) if sizes[k] <= sum(sizes[k + 1 :])), None)
