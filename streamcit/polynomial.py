"""Unbiased estimates of any polynomial in the probabilities of a discrete distribution.

This is Section 4 of Canonne, Diakonikolas, Kane and Stewart (2018), called "the paper" below.
Integers and fractions give exact results; floats give floats.
"""

import itertools
import math
import numbers
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from streamcit.errors import UsageError

__all__ = [
    "Polynomial",
    "collision_probability",
    "estimate",
    "estimate_poissonised",
    "estimate_two_sample",
    "squared_l2_distance",
    "variables",
    "variance",
    "variance_bound",
    "variance_poissonised",
    "variance_two_sample",
]

Number = int | float | Fraction
Monomial = tuple[int, ...]  # The variables' numbers, with repeats: p0²·p3 is (0, 0, 3).


class Polynomial:
    """A polynomial in the variables p0, p1, ... Call it with their values to evaluate it.

    Build one from `variables` with +, -, * and **, or from a dict of terms.

    Parameters
    ----------
    terms : dict
        Each monomial's coefficient. A monomial lists its variables' numbers, with repeats.

    Raises
    ------
    UsageError
        If a variable's number is negative, or a coefficient is not a finite number.

    Examples
    --------
    >>> Polynomial({(0, 0): 1, (0, 1): -2})([3, 1])
    3
    """

    def __init__(self, terms: Mapping[Monomial, Number]) -> None:
        self.terms: dict[Monomial, Number] = _collected(
            (tuple(sorted(_counts(monomial, "Variable numbers"))), _exact(value))
            for monomial, value in terms.items()
        )

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    def __call__(self, point: Sequence[Number]) -> Number:
        values = [_exact(value) for value in point]
        _check_length(self, len(values))
        return sum(c * math.prod(values[i] for i in monomial) for monomial, c in self.terms.items())

    def __add__(self, other: "Polynomial | Number") -> "Polynomial":
        return _from_terms([*self.terms.items(), *_as_polynomial(other).terms.items()])

    def __mul__(self, other: "Polynomial | Number") -> "Polynomial":
        pairs = itertools.product(self.terms.items(), _as_polynomial(other).terms.items())
        return _from_terms((tuple(sorted(a + b)), c * d) for (a, c), (b, d) in pairs)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: "Polynomial | Number") -> "Polynomial":
        return self + -other

    def __rsub__(self, other: Number) -> "Polynomial":
        return -self + other

    def __pow__(self, power: int) -> "Polynomial":
        return math.prod([self] * _count(power, "Powers"), start=_as_polynomial(1))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __repr__(self) -> str:
        return f"Polynomial({self.terms!r})"


def variables(count: int) -> list[Polynomial]:
    """Return the variables p0, p1, ... as polynomials.

    For two samples, the second distribution's variables follow those of the first.

    Parameters
    ----------
    count : int
        The number of variables.

    Returns
    -------
    list of Polynomial

    Examples
    --------
    >>> p, q = variables(2)
    >>> (p * q).degree
    2
    """
    return [Polynomial({(i,): 1}) for i in range(count)]


def collision_probability(levels: int) -> Polynomial:
    """Return Σ p_i², the probability that two draws are equal.

    Parameters
    ----------
    levels : int
        The number of levels of a distribution.

    Returns
    -------
    Polynomial

    Examples
    --------
    >>> collision_probability(2)([0.5, 0.5])
    0.5
    """
    return Polynomial({(i, i): 1 for i in range(levels)})


def squared_l2_distance(levels: int) -> Polynomial:
    """Return Σ (p_i − q_i)², for `estimate_two_sample` and `variance_two_sample`.

    Parameters
    ----------
    levels : int
        The number of levels of a distribution.

    Returns
    -------
    Polynomial

    Examples
    --------
    >>> squared_l2_distance(2)([1, 0, 0, 1])
    2
    """
    crossed = Polynomial({(i, i + levels): -2 for i in range(levels)})
    return collision_probability(2 * levels) + crossed


def estimate(polynomial: Polynomial, counts: Sequence[int]) -> Number:
    """Estimate the polynomial without bias, from the counts of N independent draws.

    This is the paper's U_N, the only unbiased estimate that ignores the order of the draws.

    Parameters
    ----------
    polynomial : Polynomial
    counts : sequence of int
        The number of draws of each level.

    Returns
    -------
    number

    Raises
    ------
    UsageError
        If the counts do not fit the polynomial, or there are fewer draws than the degree.

    Examples
    --------
    >>> estimate(collision_probability(2), [3, 1])
    Fraction(1, 2)
    """
    return _estimate(polynomial, [counts])


def estimate_two_sample(
    polynomial: Polynomial, first: Sequence[int], second: Sequence[int]
) -> Number:
    """Estimate a polynomial in two distributions p and q without bias, from independent samples.

    Parameters
    ----------
    polynomial : Polynomial
    first, second : sequence of int
        The number of draws of each level, from p and from q.

    Returns
    -------
    number

    Raises
    ------
    UsageError
        If the counts do not fit the polynomial, or there are fewer draws than the degree.

    Examples
    --------
    >>> estimate_two_sample(squared_l2_distance(2), [2, 0], [0, 2])
    Fraction(2, 1)
    """
    return _estimate(polynomial, [first, second])


def estimate_poissonised(polynomial: Polynomial, counts: Sequence[int], rate: Number) -> Number:
    """Estimate the polynomial without bias, when the number of draws is Poisson with mean `rate`.

    Parameters
    ----------
    polynomial : Polynomial
    counts : sequence of int
        The number of draws of each level.
    rate : number
        The mean number of draws.

    Returns
    -------
    number

    Raises
    ------
    UsageError
        If the counts do not fit the polynomial, or the rate is not above 0.

    Examples
    --------
    >>> estimate_poissonised(collision_probability(2), [3, 1], 4)
    Fraction(3, 8)
    """
    whole, per_draw = _counts(counts, "Counts"), _reciprocal(rate)
    _check_length(polynomial, len(whole))
    return sum(
        c * _arrangements(m, whole) * per_draw ** len(m) for m, c in polynomial.terms.items()
    )


def variance(polynomial: Polynomial, p: Sequence[Number], samples: int) -> Number:
    """Return the exact variance of `estimate`, for `samples` draws from p.

    Parameters
    ----------
    polynomial : Polynomial
    p : sequence of numbers
        The true distribution.
    samples : int
        The number of draws.

    Returns
    -------
    number

    Raises
    ------
    UsageError
        If p is not a distribution, or there are fewer draws than the degree.

    Examples
    --------
    >>> variance(collision_probability(2), [0.5, 0.5], 2)
    0.25
    """
    return _variance(polynomial, [p], [samples])


def variance_two_sample(
    polynomial: Polynomial, p: Sequence[Number], q: Sequence[Number], p_samples: int, q_samples: int
) -> Number:
    """Return the exact variance of `estimate_two_sample`.

    Parameters
    ----------
    polynomial : Polynomial
    p, q : sequence of numbers
        The true distributions.
    p_samples, q_samples : int
        The number of draws from each.

    Returns
    -------
    number

    Raises
    ------
    UsageError
        If p or q is not a distribution, or there are fewer draws than the degree.

    Examples
    --------
    >>> p, _, q, _ = variables(4)
    >>> variance_two_sample(p - q, [0.5, 0.5], [0.5, 0.5], 4, 4)
    0.125
    """
    return _variance(polynomial, [p, q], [p_samples, q_samples])


def variance_poissonised(polynomial: Polynomial, p: Sequence[Number], rate: Number) -> Number:
    """Return the exact variance of `estimate_poissonised`.

    Parameters
    ----------
    polynomial : Polynomial
    p : sequence of numbers
        The true distribution.
    rate : number
        The mean number of draws.

    Returns
    -------
    number

    Raises
    ------
    UsageError
        If p is not a distribution, or the rate is not above 0.

    Examples
    --------
    >>> variance_poissonised(variables(2)[0], [0.5, 0.5], 4)
    0.125
    """
    per_draw = _reciprocal(rate)
    return _derivative_sum(polynomial, _distribution(p), lambda order: per_draw**order)


def variance_bound(polynomial: Polynomial, p: Sequence[Number], samples: int) -> Number:
    """Return the paper's upper bound on `variance` (Theorem 1.2).

    The polynomial is first made homogeneous, by multiplying its terms by powers of Σ p_i = 1.

    Parameters
    ----------
    polynomial : Polynomial
    p : sequence of numbers
        The true distribution.
    samples : int
        The number of draws.

    Returns
    -------
    number

    Raises
    ------
    UsageError
        If p is not a distribution, or there are fewer draws than the degree.

    Examples
    --------
    >>> variance_bound(collision_probability(2), [0.5, 0.5], 2)
    1.0
    """
    degree, total = polynomial.degree, _from_terms(((i,), 1) for i in range(len(p)))
    _check_samples(degree, samples)
    raised = (
        _from_terms([term]) * total ** (degree - len(term[0])) for term in polynomial.terms.items()
    )
    homogeneous = _from_terms(term for each in raised for term in each.terms.items())
    return _derivative_sum(
        homogeneous, _distribution(p), lambda k: Fraction(1, math.perm(samples, k))
    )


def _estimate(polynomial: Polynomial, samples: Sequence[Sequence[int]]) -> Number:
    counts = [_counts(sample, "Counts") for sample in samples]
    flat, sizes = list(itertools.chain(*counts)), list(map(sum, counts))
    degrees = _degrees(polynomial, list(map(len, counts)), sizes)
    return sum(
        c * Fraction(_arrangements(m, flat), math.prod(map(math.perm, sizes, degrees(m))))
        for m, c in polynomial.terms.items()
    )


def _variance(
    polynomial: Polynomial, points: Sequence[Sequence[Number]], sizes: Sequence[int]
) -> Number:
    """Return the exact variance of `_estimate`, from the paper's formula for the second moment.

    The formula is applied to each pair of degrees, so the polynomial need not be homogeneous.
    """
    point = [value for p in points for value in _distribution(p)]
    degrees = _degrees(polynomial, list(map(len, points)), sizes)

    def factor(size: int, a: int, b: int, shared: int) -> Fraction:
        return Fraction(math.perm(size, a + b - shared), math.perm(size, a) * math.perm(size, b))

    total: Number = 0
    for order, parts in _derivatives(polynomial, point, degrees).items():
        weight, shared = _weight(order, point), degrees(order)
        for (a, first), (b, second) in itertools.product(parts.items(), repeat=2):
            scale: Number = math.prod(map(factor, sizes, a, b, shared))
            if not order:
                scale -= 1  # This subtracts the squared mean, while `scale` is still exact.
            total += weight * first * second * scale
    return total


def _derivative_sum(
    polynomial: Polynomial, point: list[Number], factor: Callable[[int], Number]
) -> Number:
    """Sum `_weight` × derivative² × factor(order) over the partial derivatives of order ≥ 1."""
    _check_length(polynomial, len(point))
    derivatives = _derivatives(polynomial, point, lambda _: ())
    return sum(
        _weight(s, point) * parts[()] ** 2 * factor(len(s)) for s, parts in derivatives.items() if s
    )


def _derivatives(
    polynomial: Polynomial, point: list[Number], degrees: Callable[[Monomial], tuple[int, ...]]
) -> dict[Monomial, dict[tuple[int, ...], Number]]:
    """Evaluate every partial derivative at the point, split by the degrees of the original terms.

    A derivative's key is the monomial of the variables that it differentiates by.
    """
    found: dict[Monomial, dict[tuple[int, ...], Number]] = defaultdict(lambda: defaultdict(int))
    for monomial, coefficient in polynomial.terms.items():
        powers = Counter(monomial)
        for taken in itertools.product(*(range(power + 1) for power in powers.values())):
            steps = list(zip(powers.items(), taken, strict=True))
            order = tuple(i for (i, _), k in steps for _ in range(k))
            value = math.prod(
                math.perm(power, k) * point[i] ** (power - k) for (i, power), k in steps
            )
            found[order][degrees(monomial)] += coefficient * value
    return found


def _weight(order: Monomial, point: list[Number]) -> Number:
    """Return Π p_i**k / k!, where k is the power of variable i in `order`."""
    return math.prod(
        point[i] ** k * Fraction(1, math.factorial(k)) for i, k in Counter(order).items()
    )


def _arrangements(monomial: Monomial, counts: list[int]) -> int:
    """Count the ordered choices of distinct draws whose levels are the monomial's variables."""
    return math.prod(math.perm(counts[i], k) for i, k in Counter(monomial).items())


def _degrees(
    polynomial: Polynomial, lengths: list[int], sizes: Sequence[int]
) -> Callable[[Monomial], tuple[int, ...]]:
    """Return a function that gives a monomial's degree in each sample's variables.

    Raise UsageError if a sample has too few levels or draws for the polynomial.
    """
    _check_length(polynomial, sum(lengths))

    def degrees(monomial: Monomial) -> tuple[int, ...]:
        first = sum(i < lengths[0] for i in monomial)
        return (first, len(monomial) - first)[: len(lengths)]

    for k, size in enumerate(sizes):
        _check_samples(max((degrees(m)[k] for m in polynomial.terms), default=0), size)
    return degrees


def _check_samples(degree: int, samples: int) -> None:
    if _count(samples, "Sample sizes") < degree:
        raise UsageError(
            f"Too few samples: an unbiased estimate of a polynomial of degree {degree} needs at "
            f"least {degree}, and there are {samples}."
        )


def _check_length(polynomial: Polynomial, length: int) -> None:
    needed = max((monomial[-1] + 1 for monomial in polynomial.terms if monomial), default=0)
    if needed > length:
        raise UsageError(
            f"The polynomial has {needed} variables, and only {length} values were given."
        )


def _exact(value: Any) -> Number:
    if isinstance(value, numbers.Integral):
        return int(value)  # numpy's would overflow
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise UsageError(f"Expected a finite number, found {value!r}.")
    return value if isinstance(value, Fraction) else float(value)


def _counts(values: Iterable[Any], what: str) -> list[int]:
    exact = [_exact(value) for value in values]
    if wrong := [value for value in exact if value < 0 or value != int(value)]:
        raise UsageError(f"{what} are whole and not negative, unlike {wrong[0]}.")
    return list(map(int, exact))


def _count(value: Any, what: str) -> int:
    return _counts([value], what)[0]


def _distribution(p: Sequence[Number]) -> list[Number]:
    point = [_exact(value) for value in p]
    if any(value < 0 for value in point) or abs(math.fsum(point) - 1) > 1e-9:
        raise UsageError(
            f"Probabilities are not negative and add up to 1; these add up to {sum(point)}."
        )
    return point


def _reciprocal(rate: Number) -> Number:
    if _exact(rate) <= 0:
        raise UsageError(f"The Poisson rate must be above 0, not {rate}.")
    return Fraction(1) / _exact(rate)


def _collected(terms: Iterable[tuple[Monomial, Number]]) -> dict[Monomial, Number]:
    """Add up the coefficients of equal monomials, and drop those that are zero."""
    sums: dict[Monomial, Number] = defaultdict(int)
    for monomial, coefficient in terms:
        sums[monomial] += coefficient
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient}


def _from_terms(terms: Iterable[tuple[Monomial, Number]]) -> Polynomial:
    """Build a polynomial from terms that are already valid, without checking them again."""
    polynomial = Polynomial({})
    polynomial.terms = _collected(terms)
    return polynomial


def _as_polynomial(value: Polynomial | Number) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial({(): value})
