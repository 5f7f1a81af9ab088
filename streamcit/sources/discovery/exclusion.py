"""Match files against the patterns of `--exclude`."""

import fnmatch
import functools
import os
import re
from collections.abc import Sequence

from streamcit.common.safe_text import public
from streamcit.sources.fs import urls

_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
_TOKEN = re.compile(r"\*\*/|\*\*|\[!?[^\]]+\]|.", re.DOTALL)


def is_excluded(url: str, patterns: Sequence[str], root: str) -> bool:
    """Whether a pattern matches the end of the file's path, or of a folder from `root` down.

    Folders above the source are ignored. Otherwise `tmp*` would leave out everything in /tmp.
    """
    path = urls.path_of(public(url))
    first = len(root) if path.startswith(root) else len(path)
    ends = [k for k in range(first, len(path)) if path[k] == "/"] + [len(path)]
    return any(_compiled(each).fullmatch(path, 0, end) for each in patterns for end in ends)


@functools.cache
def _compiled(pattern: str) -> re.Pattern[str]:
    if pattern.startswith(("/", "./", "../", "~")) or urls.is_remote(pattern):
        start, pattern = "", public(urls.normalise(pattern))
    else:
        start, pattern = "(?:.*/)?", os.path.normpath(pattern)
    tokens = "".join(map(_translated, _TOKEN.findall(pattern)))
    # The pattern also matches literally, so that it can name a file with [ or * in its name.
    return re.compile(f"{start}(?:{tokens}|{re.escape(pattern)})", re.DOTALL)


def _translated(token: str) -> str:
    if token in _WILDCARDS:
        return _WILDCARDS[token]
    if len(token) == 1:
        return re.escape(token)
    return fnmatch.translate(token).removesuffix(r"\Z").removesuffix(r"\z")
