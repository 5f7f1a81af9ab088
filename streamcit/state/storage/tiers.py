"""When to compact: the size-tiered rule that keeps both the counts and the ledger in few files."""

from collections.abc import Sequence

_MOST_FILES_WITHOUT_COMPACTION = 4


def first_to_merge(sizes: Sequence[int]) -> int | None:
    """Given file sizes from oldest to newest, the index from which to merge them, or None.

    Merging starts at the oldest file that is no larger than all newer ones together. Sizes then at
    least double with age, so the number of files is logarithmic, and so is the number of times that
    an entry is rewritten.
    """
    if len(sizes) <= _MOST_FILES_WITHOUT_COMPACTION:
        return None
    return next((k for k in range(len(sizes) - 1) if sizes[k] <= sum(sizes[k + 1 :])), None)
