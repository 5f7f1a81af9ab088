"""From the sums over units to a p-value."""

import math

from streamcit.stats.independence.combining import deciding_part
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import NO_EVIDENCE, Evidence, Tested, normal_score
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.units.pooled import PooledUnits
from streamcit.stats.units.quadratic import Quadratic
from streamcit.stats.units.sums import LARGE, SMALL, UnitSums

FEWEST_UNITS = 10
# Simulation has checked the tail down to here. Past it, the exponent grows half as fast.
CHECKED_TAIL = 1e-4
_POOLED_SHARE = 0.8  # of alpha. The tests of signs that vary lose little by having less.
_QUADRATIC_PARTS = {"small_strata": SMALL, "large_strata": LARGE}


def decide(
    sums: UnitSums, pooled: PooledUnits, pooled_name: str, with_varying: bool, alpha: float
) -> Decision:
    """Bonferroni's rule over the pooled part, and those for signs that vary if they are wanted."""
    # G units can be arranged in at most 2**G ways, and one of them mirrors the observed.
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


def _tested(log_pvalue: float, least: float) -> Tested:
    cautious = max(log_pvalue, (log_pvalue + math.log(CHECKED_TAIL)) / 2, least)
    return normal_score(Evidence(cautious, least), "moments")
