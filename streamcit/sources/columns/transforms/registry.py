"""The transforms that `--bin COLUMN=SPEC` can name."""

from collections.abc import Sequence

import numpy as np

from streamcit.errors import UsageError
from streamcit.sources.columns.transforms.base import Binning
from streamcit.sources.columns.transforms.edges import Edges
from streamcit.sources.columns.transforms.quantiles import Quantiles
from streamcit.sources.columns.transforms.time_bins import TimeBins

TRANSFORMS: tuple[type[Binning], ...] = (Quantiles, Edges, TimeBins)  # tried in this order


def parse_bin(spec: str | int | Sequence[float]) -> Binning:
    if isinstance(spec, list | tuple | np.ndarray):
        spec = ",".join(map(str, spec)) + ","
    text = str(spec).strip()
    for kind in TRANSFORMS:
        if (transform := kind.parse(text)) is not None:
            return transform
    *others, last = (kind.usage for kind in TRANSFORMS)
    raise UsageError(f"Cannot read the bins {text!r}. Give {', '.join(others)}, or {last}.")
