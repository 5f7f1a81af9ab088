"""For a first run: kernels over texts, run as plain Python on the distinct texts alone."""

from itertools import pairwise
from typing import Any

import numpy as np

from streamcit.jit import run_as_python
from streamcit.stats.tables.strata import starts_of


def on_distinct(kernel: Any, outputs: int, starts: np.ndarray, data: np.ndarray, *rest: Any) -> Any:
    """The kernel's last `outputs` arguments get an entry for each text, the same for equal ones."""
    whole, bounds = data[: starts[-1]].tobytes(), starts.tolist()
    numbers: dict[bytes, int] = {}
    places = [numbers.setdefault(whole[a:b], len(numbers)) for a, b in pairwise(bounds)]
    if 2 * len(numbers) > len(places):
        return NotImplemented
    own = [np.zeros(len(numbers), each.dtype) for each in rest[-outputs:]]
    distinct = (
        starts_of(np.array(list(map(len, numbers)), int)),
        np.frombuffer(b"".join(numbers), "u1"),
    )
    answer = run_as_python(kernel, *distinct, *rest[:-outputs], *own)
    for each, found in zip(rest[-outputs:], own, strict=True):
        each[: len(places)] = found[places]
    return answer
