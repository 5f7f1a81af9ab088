"""Put the options' descriptions into the docstrings of the public functions."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

from streamcit.config import options

Output = TypeVar("Output")


def documents(group: type) -> Callable[[Output], Output]:
    """Replace the entry `**options` of a docstring by one entry for each option of the group."""

    def decorate(target: Output) -> Output:
        entries = (
            f"{keyword}\n{textwrap.indent(textwrap.fill(about.meaning, 84), '    ')}"
            for keyword, about in options.described(group).items()
        )
        section = "Other Parameters\n----------------\n" + "\n".join(entries)
        text = inspect.cleandoc(target.__doc__ or "")  # Python -OO leaves none.
        pattern = r"^(\*\*options.*\n(?:    .*\n)*)"
        target.__doc__ = re.sub(pattern, lambda m: f"{m[1]}\n{section}\n", text, flags=re.MULTILINE)
        return target

    return decorate
