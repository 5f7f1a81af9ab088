"""From sums of means to the entries that a Result lists, for all rows or for each segment."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.numbers.passes import Means
from streamcit.analysis.rate_results import estimate_columns, finite
from streamcit.messages import Message, message, notice
from streamcit.result import Mean
from streamcit.stats.numbers.means import ROWS
from streamcit.stats.numbers.scale import Scale, quantiles

_SHARES = {"0.5": 0.5, "0.9": 0.9, "0.99": 0.99}


@np.errstate(all="ignore")
def listed_means(context: Context, means: Means, most: int) -> list[list[Mean]]:
    """For each group, the means of those of the `most` commonest levels of X that occur in it."""
    layout, (sums, compared, step_values) = context.mean_layout, means
    if layout.baseline is None:
        return [[] for _ in sums.totals]
    rows, scale = sums.histograms.sum(axis=2), compared.scale
    raw = finite(scale.centre + scale.width * sums.totals / rows)
    mean, base = compared.means()
    columns: dict[str, Any] = {
        "rows_compared": compared[ROWS].round().astype(np.int64).tolist(),
        "mean": finite(mean),
        "baseline_mean": finite(base),
        **estimate_columns("difference", compared.difference(context.alpha)),
        **estimate_columns("ratio", compared.ratio(context.alpha)),
        "few_rows_decide": compared.is_rough().tolist(),
    }
    x, listed = context.levels[0], []
    chosen = context.in_order(
        layout.levels, np.argsort(-x.rows[layout.levels], kind="stable")[:most]
    )
    names = [
        context.label(context.question.x, x.values[k])
        for k in (*layout.levels.tolist(), layout.baseline)
    ]
    for group, histograms in enumerate(sums.histograms):
        of_baseline = {
            "baseline": names[-1],
            "baseline_rows": int(rows[group, -1]),
            "raw_baseline_mean": raw[group][-1],
            "baseline_quantiles": _quantiles(step_values, histograms[-1]),
        }
        entries = (
            {"x": names[k], "rows": int(rows[group, k]), "raw_mean": raw[group][k]}
            | {"quantiles": _quantiles(step_values, histograms[k])}
            | of_baseline
            | {name: column[group][k] for name, column in columns.items()}
            for k in chosen.tolist()
            if rows[group, k]
        )
        listed.append(
            [cast(Mean, {key: own[key] for key in Mean.__annotations__}) for own in entries]
        )
    return listed


def _quantiles(values: np.ndarray, rows: np.ndarray) -> dict[str, float] | None:
    if not rows.any():
        return None
    found = quantiles(values, rows, np.array([*_SHARES.values()]))
    # A key lacks its value's last bit, which would show in the 16th digit.
    return {name: float(f"{own:.15g}") for name, own in zip(_SHARES, found.tolist(), strict=True)}


def about_means(column: str, scale: Scale, listed: list[Mean]) -> Iterator[Message]:
    if not any(each["few_rows_decide"] for each in listed):
        return
    squares = (scale.scaled - np.average(scale.scaled, weights=scale.rows)) ** 2
    order = np.argsort(-squares, kind="stable")
    variances = np.cumsum((scale.rows * squares)[order])
    last = int(variances.searchsorted(variances[-1] / 2))
    rows = int(
        scale.rows[order[: last + 1]].sum()
        - (variances[last] - variances[-1] / 2) // squares[order[last]]
    )
    yield notice(
        "few_rows_decide_mean",
        f"Few rows decide the mean of {column!r}: {rows:,} of {scale.rows.sum():,} make up half of "
        "its variance. So the intervals may be too narrow. The verdict allows for that. "
        + message(
            "Read the quantiles, add rows, or cap the values with {--derive:{given!r}}.",
            given=f'{column}=least("{column}", LIMIT)',
        ),
    )
