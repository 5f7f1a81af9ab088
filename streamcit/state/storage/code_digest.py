"""The key of a state's caches: its scores, its result, and each period's p-value.

A cache is used only by the code that made it. After any change to that code, a state recomputes its
caches from its counts, so a correction reaches every state. Changes to other code keep them.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
# The code that turns stored counts into a result. A test traces a rescoring, to check this list.
COMPUTING_CODE = (
    "analysis",
    "counts",
    "stats",
    "config/comparison.py",
    "config/counting.py",
    "config/method.py",
    "config/question.py",
    "execution/plan.py",
    "messages.py",
    "result.py",
    "sources/notes.py",
    "state/alarm/drift.py",
    "state/evaluation.py",
    "state/storage/scores.py",
    "state/storage/trees.py",
    "state/times.py",
    "wording/phrases.py",
)
# A docstring, a comment, or a string, which is kept even if it holds a #.
_PROSE_OR_STRING = re.compile(
    rb'''"""[^"]*+(?:"(?!"")[^"]*+)*+"""|#.*|("(?:[^"\\\n]++|\\.)*+"|'(?:[^'\\\n]++|\\.)*+')'''
)


@cache
def code_digest() -> str:
    code = (without_prose(path.read_bytes()) for path in computing_files())
    return hashlib.sha256(b"\0".join(code)).hexdigest()[:16]


def computing_files() -> list[Path]:
    places = (_PACKAGE / name for name in COMPUTING_CODE)
    return [path for own in places for path in (sorted(own.rglob("*.py")) or [own])]


def without_prose(source: bytes) -> bytes:
    """Strip comments, docstrings and blank lines. Parsing would take ten times as long."""
    code = b"".join(filter(None, _PROSE_OR_STRING.split(source)))
    return b"\n".join(filter(None, map(bytes.rstrip, code.splitlines())))
