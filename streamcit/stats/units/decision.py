"""A method under --unit: the sums that it needs, and the p-value that it makes of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import NO_EVIDENCE, Evidence, normal_score
from streamcit.stats.independence.methods import BEST_STRATUM, Method
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.tables.strata import Strata
from streamcit.stats.units.cells import UnitCells
from streamcit.stats.units.design import UnitDesign
from streamcit.stats.units.pooled import PooledUnits
from streamcit.stats.units.quadratic import Quadratic
from streamcit.stats.units.summing import unit_sums
from streamcit.stats.units.sums import LARGE, SMALL, STRATA_USED, TESTABLE_STRATA, UnitSums

# The share of alpha for effects whose sign varies. Those tests lose little power by a small share.
_VARYING_SHARE = 0.16
# More than for independent rows, since no other part here standardises a stratum by its own rate.
_BEST_STRATUM_SHARE = 0.18
_QUADRATIC_PARTS = {"small_strata": SMALL, "large_strata": LARGE}
_FEWEST_FOR_VARYING = 10  # units


@dataclass(frozen=True)
class UnitMethod:
    method: Method
    # One design, except under --direction, where each level of X has its own.
    designs: tuple[UnitDesign, ...]

    def score(
        self, strata: Strata, units: UnitCells, groups: Sequence[np.ndarray]
    ) -> tuple[list[list[UnitSums]], np.ndarray]:
        """Return the sums by group and design, and minus the log p-value of each stratum."""
        sums: list[list[UnitSums]] = [[] for _ in groups]
        surprises = np.zeros(len(strata))
        for design in self.designs:
            by_group, own = unit_sums(strata, units, design, groups)
            surprises = np.maximum(surprises, own - math.log(len(self.designs)))
            for collected, found in zip(sums, by_group, strict=True):
                collected.append(found)
        return sums, surprises

    def decide(
        self, sums: Sequence[UnitSums], surprise: float, alpha: float
    ) -> tuple[Decision, list[PooledUnits]]:
        """Test one group, given its strata's largest -log(p). Also return its pooled sums."""
        name = "pooled" if self.method.tests_single_strata else self.method.name
        pooled = list(map(PooledUnits.of, sums))
        found = {name: self._pooled_evidence([each for each in pooled if each.cells])}
        shares, least = {name: 1.0}, found[name].log_least_pvalue
        strata = round(max((each.tallies[STRATA_USED] for each in sums), default=0))
        is_default = self.method.tests_single_strata and bool(sums)
        has_units = is_default and max(each.units for each in sums) >= _FEWEST_FOR_VARYING
        has_more = has_units and strata > 1  # With one stratum, every part tests the same table.
        if has_units and not self.designs[0].side:
            varying = {each: Quadratic.of(sums[0], k) for each, k in _QUADRATIC_PARTS.items()}
            tested = {each: own.log_pvalue() for each, own in varying.items() if own}
            found |= {each: Evidence(max(own, least), least) for each, own in tested.items()}
            if tested and has_more and least <= math.log(alpha * (1 - _VARYING_SHARE)):
                shares = dict.fromkeys(tested, _VARYING_SHARE / len(tested))
                shares[name] = 1 - _VARYING_SHARE
        parts = {each: normal_score(evidence, "moments") for each, evidence in found.items()}
        decision = Decision.of(parts, shares)
        if has_more and any(each.tallies[TESTABLE_STRATA] > 0.5 for each in sums):
            best = Evidence(max(log_bonferroni(-surprise, strata), least), least)
            decision = decision.with_part(BEST_STRATUM, best, alpha, _BEST_STRATUM_SHARE)
        return decision, pooled

    def _pooled_evidence(self, pooled: list[PooledUnits]) -> Evidence:
        if not pooled:
            return NO_EVIDENCE
        side = self.designs[0].side
        found = min(each.log_pvalue(side) for each in pooled)
        least = min(float(each.contrast.log_least_pvalue) for each in pooled)
        least -= math.log(2) if side else 0.0
        return Evidence(*(log_bonferroni(each, len(pooled)) for each in (found, least)))
