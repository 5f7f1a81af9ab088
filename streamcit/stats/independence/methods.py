"""The definitions of the statistics, and of the methods that `--method` can name.

Other modules read the fields of these records, and never branch on a name. docs/method.md has the
formulas.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

# Weightings: the weight u of a level that holds r of a stratum's N rows, among l levels in all.
EQUAL = 0  # 1
SET_ASIDE = 1  # 1/(1 + b), where b of the rows set aside had this level
FLATTENING = 2  # 1/(1 + min(N, l)·r/N), which is SET_ASIDE with b replaced by its expectation
INVERSE_COUNT = 3  # 1/r
SCORES = 4  # none: each level has a score instead

# Forms: what is summed over a stratum's cells, with weights u for X and v for Y.
UNBIASED = 0  # U, the paper's unbiased estimate of Σ u v (p_ij − p_i p_j)²
RESIDUALS = 1  # W, which is Σ u v (n − expected)² minus its null mean
DEVIANCE = 2  # G, which is 2 Σ n log(n / expected)
RISE, FALL = 3, 4  # Σ n (a − ā)(b − b̄) for the scores a and b, and its negative


class Formula(NamedTuple):
    """The definition of a stratum's term: its form, times N**rows_power, and optionally times ω.

    ω is sqrt(min(N, l1)·min(N, l2)). Kernels read this record, so it holds only numbers.
    """

    weighting: int
    form: int
    rows_power: int = 0
    times_omega: bool = False


@dataclass(frozen=True)
class Statistic:
    """A sum of one term for each stratum."""

    name: str
    formula: Formula
    # True if the statistic is asymptotically chi-squared. It is then reported without centring.
    is_chi_squared: bool = False


PLAIN = Statistic("plain", Formula(EQUAL, UNBIASED, 1))
SPLIT = Statistic("split", Formula(SET_ASIDE, UNBIASED, 1, times_omega=True))
FLATTENED = Statistic("flattened", Formula(FLATTENING, UNBIASED, 1, times_omega=True))
BY_STRATUM = Statistic("by_stratum", Formula(FLATTENING, RESIDUALS, -1, times_omega=True))
BY_ROW = Statistic("by_row", Formula(FLATTENING, RESIDUALS, 0, times_omega=True))
CHI2 = Statistic("chi2", Formula(INVERSE_COUNT, RESIDUALS, 1), is_chi_squared=True)
G = Statistic("g", Formula(INVERSE_COUNT, DEVIANCE), is_chi_squared=True)
RISING = Statistic("rising", Formula(SCORES, RISE))
FALLING = Statistic("falling", Formula(SCORES, FALL))


# Two parts test each stratum, or each segment, on its own, and take the least p-value. They are
# added to a method's own parts, which give up these shares of alpha.
BEST_STRATUM, BEST_SEGMENT = "best_stratum", "best_segment"
ADDED_SHARES = {BEST_STRATUM: 0.1, BEST_SEGMENT: 0.2}


@dataclass(frozen=True)
class Pooling:
    """The options of a test on observed minus expected counts, summed over strata."""

    name: str
    most_cells: int  # If X and Y have more pairs of levels, the rarer levels are grouped.
    most_single_cells: int = 0  # If levels are grouped, this many cells are also pooled ungrouped.
    reports_cmh: bool = False  # Report the CMH statistic, instead of the p-value's normal score.


@dataclass(frozen=True)
class Method:
    """A test, made of one or more parts that share alpha."""

    name: str
    statistics: tuple[Statistic, ...]  # A statistic without a share only ranks the top strata.
    shares: Mapping[str, float] = field(hash=False)  # each part's share of alpha, by name
    pooling: Pooling | None = None
    guarded: tuple[str, ...] = ()  # parts whose share grows if they have few degrees of freedom
    # Two statistics whose terms are proportional within each stratum. If their sums are highly
    # correlated, the first takes both shares.
    redundant_pair: tuple[Statistic, Statistic] | None = None
    has_textbook_law: bool = False  # whether --calibration asymptotic applies
    with_zeta: str | None = None  # the method used instead under --zeta, the paper's threshold
    sets_rows_aside: bool = False  # whether it splits the sample, as in split.py
    respects_units: bool = False  # whether --unit applies
    tests_single_strata: bool = False  # whether the part BEST_STRATUM is added
    needs_order: bool = False  # whether the levels of X and of Y must have numeric scores
    is_two_sided: bool = False  # whether its two statistics are one sum and its negative


def _alone(statistic: Statistic, sets_rows_aside: bool = False) -> Method:
    """Make the method that tests only this statistic."""
    return Method(
        statistic.name,
        (statistic,),
        {statistic.name: 1.0},
        has_textbook_law=statistic.is_chi_squared,
        with_zeta=None if statistic.is_chi_squared else statistic.name,
        sets_rows_aside=sets_rows_aside,
    )


METHODS = {
    method.name: method
    for method in (
        Method(
            "auto",
            (FLATTENED, BY_STRATUM, BY_ROW, CHI2),
            {"flattened": 0.15, "by_stratum": 0.1, "by_row": 0.19, "chi2": 0.28, "pooled": 0.28},
            Pooling("pooled", 256, most_single_cells=16_384),
            guarded=("chi2", "pooled"),
            redundant_pair=(BY_STRATUM, BY_ROW),
            with_zeta="flattened",
            respects_units=True,
            tests_single_strata=True,
        ),
        _alone(FLATTENED),
        _alone(PLAIN),
        _alone(SPLIT, sets_rows_aside=True),
        _alone(CHI2),
        _alone(G),
        Method(
            "cmh",
            (CHI2,),
            {"cmh": 1.0},
            Pooling("cmh", 4096, reports_cmh=True),
            has_textbook_law=True,
            respects_units=True,
        ),
        Method(
            "trend",
            (RISING, FALLING),
            {"rising": 0.5, "falling": 0.5},
            has_textbook_law=True,
            respects_units=True,
            needs_order=True,
            is_two_sided=True,
        ),
    )
}
