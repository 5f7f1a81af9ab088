"""The true size of tests in the far tail, on lumpy nulls.

The truth comes from importance sampling that shares no code with streamcit: a Metropolis chain on
tables with fixed margins, drawn towards small p-values and weighted back. Any attraction gives an
unbiased answer; the reported p-values only make it efficient.
"""

import math

import numba
import numpy as np
from scipy import special, stats

from benchmarks.common import in_parallel, print_table
from benchmarks.tables import Sample, pooled_log_pvalues, rejections

ALPHAS = (1e-3, 1e-5, 1e-6, 1e-8)
METHODS = ("auto", "chi2", "g")
_STEPS, _KEPT, _BATCHES = 30_000_000, 6_000, 10
_GRID, _STRONGEST_PULL = 4_096, 1e10
_ZIPF = [1296, 322, 143, 80, 51, 35, 26, 20, 15, 12]

# The margins of X and of Y in each stratum.
NULLS = {
    "10 × 10 Zipf, 2,000 rows": [(_ZIPF, _ZIPF)],
    "5 × 5 Zipf, 300 rows": [([205, 51, 23, 13, 8], [205, 51, 23, 13, 8])],
    "30 × 2, Y at 2%, 1,500 rows": [([380 // k for k in range(1, 30)] + [10], [1470, 30])],
    "20 × 20 even, 100 rows": [([5] * 20, [5] * 20)],
    "8 × 8 even, 640 rows": [([80] * 8, [80] * 8)],
    "4 × 4 with levels of 2 and 3 rows": [([600, 300, 98, 2], [700, 250, 47, 3])],
    "6 strata of 4 × 3 Zipf": [
        ([28 * k, 7 * k, 3 * k, 2 * k], [32 * k, 6 * k, 2 * k]) for k in range(1, 7)
    ],
    "120 2×2 strata, rare X and Y": [
        ([400 + 7 * k, 3 + k % 11], [398 + 7 * k + k % 11 - k % 17, 5 + k % 17]) for k in range(120)
    ],
    "12 2×2 strata, 20 expected": [([1800, 200 + k], [1800 + k, 200]) for k in range(12)],
    "140 × 2, Y at 10%, 1,500 rows": [([110] + [10] * 139, [1350, 150])],
}


def first_table(margins: list) -> np.ndarray:
    margins = [(r, [sum(r) - sum(c[1:]), *c[1:]]) for r, c in margins]
    return np.array([stats.random_table(r, c, seed=0).rvs() for r, c in margins]).astype(np.int64)


def _coefficients(counts: np.ndarray) -> dict[str, np.ndarray]:
    """Up to a constant, each statistic is Σ a·n² + b·n + c·n·log n over cells: (a, b, c)."""
    r, c = counts.sum(2, keepdims=True), counts.sum(1, keepdims=True)
    total, (l1, l2) = r.sum(1, keepdims=True), counts.shape[1:]
    x_spread, y_spread = np.minimum(total, l1), np.minimum(total, l2)
    weight = np.sqrt(x_spread * y_spread) / (1 + x_spread * r / total) / (1 + y_spread * c / total)
    expected, zero = r * c / total, 0.0 * counts
    unbiased = weight / (total - 3)
    found = {
        "flattened": (unbiased, -unbiased * (1 + 2 * (r - 1) * (c - 1) / (total - 2)), zero),
        "by_stratum": (weight / total, -2 * weight * expected / total, zero),
        "by_row": (weight, -2 * weight * expected, zero),
        "chi2": (1 / expected, zero, zero),
        "g": (zero, zero, zero + 2),
    }
    return {name: np.stack(parts, axis=-1) for name, parts in found.items()}


def _values(coefficients: np.ndarray, counts: np.ndarray) -> np.ndarray:
    powers = np.stack([counts**2, counts, special.xlogy(counts, counts)], axis=-1)
    return (coefficients * powers).sum(axis=(-1, -2, -3, -4))


@numba.njit
def _chain(rng, counts, coefficients, values, lows, scales, pulls, steps, kept):
    """Move one row round a random rectangle of cells. The last value is the pooled deviance."""
    strata, l1, l2 = counts.shape
    pooled, moved, pull = counts.sum(axis=0), values.copy(), 1.0
    entropy = np.arange(counts.sum() + 2.0)
    entropy[1:] *= np.log(entropy[1:])
    tables, weights = np.empty((kept, strata, l1, l2), np.int64), np.empty(kept)
    every, inverse_pulls = steps // kept, np.zeros(kept)
    for step in range(every * kept):
        s, i, j = int(rng.random() * strata), int(rng.random() * l1), int(rng.random() * l2)
        k = (i + 1 + int(rng.random() * (l1 - 1))) % l1
        m = (j + 1 + int(rng.random() * (l2 - 1))) % l2
        if counts[s, i, m] and counts[s, k, j]:
            odds = counts[s, i, m] * counts[s, k, j] / (counts[s, i, j] + 1) / (counts[s, k, m] + 1)
            corners = (i, j, 1), (k, m, 1), (i, m, -1), (k, j, -1)
            new_pull = 1.0
            for t in range(len(values)):
                value = values[t]
                for row, column, d in corners:
                    if t == len(coefficients):
                        n = pooled[row, column]
                        value += 2 * (entropy[n + d] - entropy[n])
                        value -= 2 * d * coefficients[0, 0, row, column, 3]
                    else:
                        n = counts[s, row, column]
                        value += coefficients[t, s, row, column, 0] * (2 * n * d + 1)
                        value += coefficients[t, s, row, column, 1] * d
                        value += coefficients[t, s, row, column, 2] * (entropy[n + d] - entropy[n])
                moved[t] = value
                place = int(math.sqrt(max(value - lows[t], 0.0)) * scales[t])
                new_pull += pulls[t, min(place, pulls.shape[1] - 1)]
            if rng.random() * pull < odds * new_pull:
                for row, column, d in corners:
                    counts[s, row, column] += d
                    pooled[row, column] += d
                values, moved, pull = moved, values, new_pull
        inverse_pulls[step // every] += 1 / pull / every
        if step % every == every - 1:
            tables[step // every], weights[step // every] = counts, 1 / pull
    return tables, weights, inverse_pulls


def true_sizes(job: tuple[str, str], steps: int = _STEPS, kept: int = _KEPT) -> np.ndarray:
    """Size over alpha at each of ALPHAS, and below that its standard error."""
    name, method = job
    counts = first_table(NULLS[name])
    sample, coefficients = Sample.of(counts), _coefficients(counts)
    decision = sample.decisions(method)[-1]
    parts = {name: part for name, part in decision.parts.items() if name in coefficients}
    starts, grids, pulls = [], [], []
    for part in parts.values():
        low, high = part.null_mean, part.threshold(1 / _STRONGEST_PULL)
        points = np.linspace(0, math.sqrt(high - low), _GRID) ** 2
        starts.append(part.statistic)
        grids.append((low, high))
        pulls.append(np.exp([-part.null.log_survival(point) for point in points]))
    expected = (counts.sum(2, keepdims=True) * counts.sum(1, keepdims=True)) / counts.sum(
        (1, 2), keepdims=True
    )
    if "pooled" in decision.parts:
        law = stats.chi2((counts.shape[1] - 1) * (counts.shape[2] - 1))
        starts.append(2 * special.rel_entr(counts.sum(0), expected.sum(0)).sum())
        grids.append((0.0, law.isf(1 / _STRONGEST_PULL)))
        pulls.append(1 / law.sf(np.linspace(0, math.sqrt(grids[-1][1]), _GRID) ** 2))
    logs = np.broadcast_to(np.log(expected.sum(0))[..., None], (*counts.shape, 1))
    stacked = np.array([np.concatenate([coefficients[name], logs], axis=-1) for name in parts])
    lows, highs = np.array(grids).T.copy()
    scales, pulls = (_GRID - 1) / np.sqrt(highs - lows), np.minimum(pulls, _STRONGEST_PULL)
    rng = np.random.default_rng(0)
    tables, weights, inverse_pulls = _chain(
        rng, counts.copy(), stacked, np.array(starts), lows, scales, pulls, steps, kept
    )
    values = {
        name: part.statistic
        + _values(coefficients[name], tables)
        - _values(coefficients[name], counts)
        for name, part in parts.items()
    }
    if "pooled" in decision.parts:
        values["pooled"] = pooled_log_pvalues(sample, method, ALPHAS[2], tables.sum(axis=1))
    hits = np.array([weights * rejections(decision, alpha, values) / alpha for alpha in ALPHAS])
    sizes = hits.mean(axis=1) / inverse_pulls.mean()
    residuals = (hits - sizes[:, None] * inverse_pulls).reshape(len(ALPHAS), _BATCHES, -1).mean(2)
    errors = residuals.std(axis=1, ddof=1) / math.sqrt(_BATCHES) / inverse_pulls.mean()
    return np.array([sizes, errors])


def main() -> bool:
    jobs = [(name, method) for name in NULLS for method in METHODS]
    found = dict(zip(jobs, in_parallel(true_sizes, jobs), strict=True))
    levels = " / ".join(f"{alpha:g}" for alpha in ALPHAS)
    print(f"True size as a multiple of alpha, at {levels}, and the largest standard error.\n")
    print_table(
        ["null", *METHODS],
        (
            [
                name,
                *(
                    " / ".join(f"{size:.2f}" for size in sizes) + f" (±{errors.max():.2f})"
                    for sizes, errors in (found[name, method] for method in METHODS)
                ),
            ]
            for name in NULLS
        ),
    )
    return max(sizes.max() for sizes, _ in found.values()) <= 2
