"""A twin for kernels that process one text at a time, which saves work where texts repeat.

`jit/interpreter.py` explains twins.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from streamcit.jit import run_as_python
from streamcit.stats.tables.strata import starts_of


def on_distinct(kernel: Any, outputs: int, starts: np.ndarray, data: np.ndarray, *rest: Any) -> Any:
    """Run a kernel as plain Python on the distinct texts only, and copy the results to duplicates.

    The kernel's first two arguments are the texts. Its last `outputs` arguments are arrays with an
    entry for each text, which must be the same for equal texts. This declines if more than half of
    the texts are distinct.
    """
    whole, offsets = data[: starts[-1]].tobytes(), starts.tolist()
    index_of: dict[bytes, int] = {}
    indices = [index_of.setdefault(whole[a:b], len(index_of)) for a, b in pairwise(offsets)]
    if 2 * len(index_of) > len(indices):
        return NotImplemented
    distinct_starts = starts_of(np.array(list(map(len, index_of)), int))
    distinct_data = np.frombuffer(b"".join(index_of), np.uint8)
    results = [np.zeros(len(index_of), output.dtype) for output in rest[-outputs:]]
    answer = run_as_python(kernel, distinct_starts, distinct_data, *rest[:-outputs], *results)
    for output, result in zip(rest[-outputs:], results, strict=True):
        output[: len(indices)] = result[indices]
    return answer
