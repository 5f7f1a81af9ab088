"""Turn the sums over units into the test's p-value."""

import math

from streamcit.stats.independence.combining import deciding_part
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import NO_EVIDENCE, Evidence, PartResult, normal_score
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.units.pooled import PooledUnits
from streamcit.stats.units.quadratic import Quadratic
from streamcit.stats.units.sums import LARGE, SMALL, UnitSums

FEWEST_UNITS = 10
# Simulation has checked p-values down to here. Below it, the log p-value falls only half as fast.
CHECKED_TAIL = 1e-4
# The pooled part's share of alpha. The tests for varying signs lose little power by a small share.
_POOLED_SHARE = 0.8
_QUADRATIC_PARTS = {"small_strata": SMALL, "large_strata": LARGE}


def decide(
    sums: UnitSums, pooled: PooledUnits, pooled_name: str, with_varying: bool, alpha: float
) -> Decision:
    """Test the pooled part and, if `with_varying`, the parts for effects whose sign varies.

    The weighted rule of Bonferroni combines the parts.
    """
    # G units have at most 2**G assignments of signs, and the opposite of the observed one is
    # equally extreme. That bounds the p-value from below.
    least = (2 - sums.units) * math.log(2)
    if sums.units < FEWEST_UNITS or not len(pooled.excess):
        parts = {pooled_name: normal_score(NO_EVIDENCE, "moments")}
        return Decision(parts, {pooled_name: 1.0}, pooled_name, 0.0, False, None, False)
    found = {
        name: quadratic.log_pvalue()
        for name, part in _QUADRATIC_PARTS.items()
        if with_varying and (quadratic := Quadratic.of(sums, part))
    }
    shares = {name: (1 - _POOLED_SHARE) / len(found) for name in found}
    shares[pooled_name] = _POOLED_SHARE if found else 1.0
    found[pooled_name] = pooled.log_pvalue()
    parts = {name: _tested(log_pvalue, least) for name, log_pvalue in found.items()}
    log_pvalues = {name: part.evidence.log_pvalue for name, part in parts.items()}
    deciding = deciding_part(log_pvalues, shares)
    log_pvalue = log_bonferroni(log_pvalues[deciding], 1 / shares[deciding])
    is_possible = least <= math.log(alpha * shares[pooled_name])
    return Decision(parts, shares, deciding, log_pvalue, is_possible, None, False)


def _tested(log_pvalue: float, least: float) -> PartResult:
    cautious = max(log_pvalue, (log_pvalue + math.log(CHECKED_TAIL)) / 2, least)
    return normal_score(Evidence(cautious, least), "moments")
