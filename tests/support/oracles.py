"""Slow, exact answers from the definitions. Nothing here uses streamcit."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np


def paper_u(table, u, v):
    """Algorithm 4, cell by cell."""
    total, value = sum(map(sum, table)), Fraction(0)
    for i, j in itertools.product(range(len(table)), range(len(table[0]))):
        own = table[i][j]
        row, column = sum(table[i]) - own, sum(line[j] for line in table) - own
        rest = total - own - row - column
        square = (own * rest - row * column) ** 2
        value += (
            u[i]
            * v[j]
            * (square + own * rest * (1 - own - rest) + row * column * (1 - row - column))
        )
    return value / math.perm(total, 4)


def term(table, method):
    """A stratum's term. Those built on squared residuals are not centred."""
    rows, columns = [sum(line) for line in table], [sum(line) for line in zip(*table, strict=True)]
    total, l1, l2 = sum(rows), len(rows), len(columns)
    if method == "plain":
        return float(total * paper_u(table, [1] * l1, [1] * l2)) if total >= 4 else 0.0
    u, v = ([1 / (1 + Fraction(min(total, len(m)) * r, total)) for r in m] for m in (rows, columns))
    omega = math.sqrt(min(total, l1) * min(total, l2))
    if method == "flattened":
        return omega * float(total * paper_u(table, u, v)) if total >= 4 else 0.0
    cells = [
        (table[i][j], Fraction(rows[i] * columns[j], total), u[i] * v[j])
        for i in range(l1)
        for j in range(l2)
        if rows[i] and columns[j]
    ]
    if method == "chi2":
        return float(sum((n - e) ** 2 / e for n, e, _ in cells))
    if method == "g":
        return 2 * sum(n * math.log(n / e) for n, e, _ in cells if n)
    squares = omega * float(sum(w * (n - e) ** 2 for n, e, w in cells))
    return squares if method == "by_row" else squares / total


def shuffles(table):
    """Every table with these margins, and its chance, by trying every order of the Y values."""
    x, y = (
        np.repeat(index.ravel(), np.ravel(table)).tolist() for index in np.indices(np.shape(table))
    )
    orders = set(itertools.permutations(y))
    counts = Counter(tuple(sorted(zip(x, order, strict=True))) for order in orders)
    for pairs, count in counts.items():
        found = [[pairs.count((i, j)) for j in range(len(table[0]))] for i in range(len(table))]
        yield found, Fraction(count, len(orders))


def exact_pvalue(tables, method):
    observed, law = sum(term(table, method) for table in tables), {0.0: Fraction(1)}
    for table in tables:
        own, law_before, law = [(term(t, method), p) for t, p in shuffles(table)], law, Counter()
        for (a, p), (b, q) in itertools.product(law_before.items(), own):
            law[round(a + b, 11)] += p * q
    return float(sum(p for value, p in law.items() if value >= observed - 1e-9))
