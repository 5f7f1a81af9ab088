"""Find in a log the kernels that fell back to a slower way for a reason that is a bug."""

import re

_FALLBACK = re.compile(r"Kernel \S+: (?P<way>.+?) raised (?P<error>.*)")
# Python's own numbers raise on a division by zero or an overflow, where machine code goes on.
# A memoryview reports the overflow of an element as a ValueError.
_EXPECTED_WHEN_UNBOXED = (
    "ZeroDivisionError",
    "OverflowError",
    "ValueError: memoryview: invalid value",
)


def unexpected_fallbacks(lines):
    return [
        found[0]
        for found in filter(None, map(_FALLBACK.search, lines))
        if found["way"] != "its unboxed source"
        or not found["error"].startswith(_EXPECTED_WHEN_UNBOXED)
    ]
