"""How many rows a test needs."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from streamcit.common.checks import check_alpha, number, whole
from streamcit.errors import UsageError
from streamcit.messages import message
from streamcit.stats import sample_size

_METHOD = (
    "The paper's bound, with its constants fitted by simulating the default test on the paper's "
    "hard families and on strata of random sign. It is a fit, not a guarantee."
)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What `plan` returns. docs/planning.md says more.

    Attributes
    ----------
    strata, x_levels, y_levels, alpha, power
        What was asked.
    rows, epsilon
        The rows, and the distance that they detect. It is None if they are too few for any.
    cmi
        Information of this many nats or more implies that distance.
    theorem, regime, paper_bound
        The paper's theorem, the term of it that binds, and its value without the unknown constant.
    method
        How the number was reached.

    Examples
    --------
    >>> plan(100, epsilon=0.1).theorem
    '1.1'
    """

    strata: int
    x_levels: int
    y_levels: int
    alpha: float
    power: float
    rows: int
    epsilon: float | None
    cmi: float | None
    theorem: str
    regime: str
    paper_bound: float
    method: str = _METHOD

    def to_dict(self) -> dict[str, Any]:
        """The JSON form.

        Returns
        -------
        dict

        Examples
        --------
        >>> plan(100, rows=5_000).to_dict()["rows"]
        5000
        """
        return asdict(self)


def plan(
    strata: int,
    x_levels: int = 2,
    y_levels: int = 2,
    *,
    epsilon: float | None = None,
    cmi: float | None = None,
    rows: int | None = None,
    alpha: float = 0.05,
    power: float = 0.8,
) -> Plan:
    """The rows needed to detect a given dependence, or the dependence that given rows can detect.

    Give exactly one of `epsilon`, `cmi` and `rows`. The answer is a fit, not a guarantee.

    Parameters
    ----------
    strata : int
        The number of values of Z.
    x_levels, y_levels : int, default 2
        The numbers of values of X and of Y.
    epsilon : float, optional
        The total variation distance from conditional independence.
    cmi : float, optional
        The conditional mutual information, in nats.
    rows : int, optional
        The rows at hand.
    alpha : float, default 0.05
        The level of the test.
    power : float, default 0.8
        The chance of detecting the dependence.

    Returns
    -------
    Plan

    Raises
    ------
    UsageError
        If an argument is out of range, or not exactly one of the three is given.

    Examples
    --------
    >>> needed = plan(10_000, epsilon=0.05).rows
    >>> round(plan(10_000, rows=needed).epsilon, 3)
    0.05
    """
    if sum(value is not None for value in (epsilon, cmi, rows)) != 1:
        raise UsageError(message("Give exactly one of {--epsilon}, {--cmi} and {--rows}."))
    n = whole("strata", strata, 1, 10**18)
    l1, l2 = whole("x_levels", x_levels, 2, 10**9), whole("y_levels", y_levels, 2, 10**9)
    alpha = check_alpha(alpha)
    power = number(
        "power", power, lambda value: alpha < value <= 0.9999, "above alpha and up to 0.9999"
    )
    largest = sample_size.largest_distance(l1, l2)

    def needed(distance: float) -> float:
        return sample_size.rows_needed(n, l1, l2, distance, alpha, power)

    if rows is not None:
        given = whole("rows", rows, 1, 10**30)
        epsilon = sample_size.least_epsilon(lambda distance: needed(distance) <= given, largest)
    else:
        if cmi is not None:
            most = sample_size.largest_cmi(largest, l1, l2)
            nats = number(
                "cmi", cmi, lambda value: 1e-12 <= value <= most, f"from 1e-12 to {most:.4f}"
            )
            epsilon = sample_size.least_epsilon(
                lambda d: sample_size.largest_cmi(d, l1, l2) >= nats, largest
            )
        epsilon = number(
            "epsilon", epsilon, lambda value: 1e-15 <= value <= 1, "above 0 and up to 1"
        )
        given = math.ceil(needed(epsilon))
    theorem, term = sample_size.paper_bound(n, l1, l2, epsilon or largest)
    if cmi is None and epsilon is not None:
        cmi = sample_size.largest_cmi(min(epsilon, largest), l1, l2)
    return Plan(
        strata=n,
        x_levels=l1,
        y_levels=l2,
        alpha=alpha,
        power=power,
        rows=given,
        epsilon=epsilon,
        cmi=cmi,
        theorem=theorem,
        regime=term.formula,
        paper_bound=term.value,
    )
