"""How the parts of a method share alpha, and how their p-values become one."""

import math
from collections.abc import Mapping

from streamcit.stats.independence.evidence import Tested
from streamcit.stats.independence.methods import Method

# A part with few dimensions loses most by a small share, and the paper's parts have least to add
# there. So a guarded part with d of them gains this over sqrt(d).
_GAIN = 0.165


def guarded_shares(
    method: Method, shares: Mapping[str, float], dimensions: Mapping[str, float]
) -> dict[str, float]:
    """Raise the shares of the guarded parts, at the cost of the others."""
    gains = {name: _GAIN / math.sqrt(max(dimensions[name], 1)) for name in method.guarded}
    others = sum(share for name, share in shares.items() if name not in gains)
    kept = 1 - sum(gains.values()) / others
    return {name: s + gains[name] if name in gains else s * kept for name, s in shares.items()}


def reachable_shares(
    parts: Mapping[str, Tested], wanted: Mapping[str, float], alpha: float
) -> dict[str, float]:
    """A part that cannot reach its share gives it to the others. This looks at margins only."""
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
    """The weighted rule of Simes (Benjamini and Hochberg, 1997), in logarithms.

    Each p-value is divided by the shares of all parts that are at least as significant. Parts that
    agree then cost nothing, where Bonferroni's rule would charge for each.
    """
    combined, joined = 0.0, 0.0
    for name in sorted(shares, key=log_pvalues.__getitem__):
        joined += shares[name]
        combined = min(combined, log_pvalues[name] - math.log(joined))
    return combined
