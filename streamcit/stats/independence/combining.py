"""Divide alpha among the parts of a method, and combine their p-values into one."""

import math
from collections.abc import Mapping

from streamcit.stats.independence.evidence import PartResult
from streamcit.stats.independence.methods import Method

# A small share of alpha costs the most power in a part with few degrees of freedom, and that is
# also where the paper's statistics add least. So a guarded part with d degrees of freedom gains a
# share of _GAIN / sqrt(d).
_GAIN = 0.165


def guarded_shares(
    method: Method, shares: Mapping[str, float], dimensions: Mapping[str, float]
) -> dict[str, float]:
    """Raise the shares of the method's `guarded` parts, and scale the others down to match."""
    gains = {name: _GAIN / math.sqrt(max(dimensions[name], 1)) for name in method.guarded}
    others = sum(share for name, share in shares.items() if name not in gains)
    kept = 1 - sum(gains.values()) / others
    return {name: s + gains[name] if name in gains else s * kept for name, s in shares.items()}


def reachable_shares(
    parts: Mapping[str, PartResult], wanted: Mapping[str, float], alpha: float
) -> dict[str, float]:
    """Drop the parts that cannot be significant at their share, and rescale the other shares.

    The choice depends only on the margins, so it does not affect the test's size.
    """
    least = {name: part.evidence.log_least_pvalue for name, part in parts.items()}
    names = sorted(parts, key=lambda name: round(max(least[name], -1e3), 9))
    while len(names) > 1:
        share = wanted[names[-1]] / sum(wanted[name] for name in names)
        if least[names[-1]] <= math.log(alpha * share):
            break
        names.pop()
    total = sum(wanted[name] for name in names)
    return {name: wanted[name] / total for name in parts if name in names}


def deciding_part(log_pvalues: Mapping[str, float], shares: Mapping[str, float]) -> str:
    """Name the part whose p-value is smallest for its share. Of tied parts, the first is named."""
    return min(log_pvalues, key=lambda name: round(log_pvalues[name] - math.log(shares[name]), 9))


def simes(log_pvalues: Mapping[str, float], shares: Mapping[str, float]) -> float:
    """Combine log p-values by the weighted Simes rule.

    Each p-value is divided by the total share of the parts that are at least as significant, and
    the smallest quotient is returned. Unlike Bonferroni's rule, this has no penalty when parts
    agree.
    """
    combined, joined = 0.0, 0.0
    for name in sorted(shares, key=log_pvalues.__getitem__):
        joined += shares[name]
        combined = min(combined, log_pvalues[name] - math.log(joined))
    return combined
