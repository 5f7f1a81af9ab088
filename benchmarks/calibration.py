"""False alarms of every method under --calibration auto.

Each null fixes its margins, which is the harsher check: validity must hold for these very margins
and not just on average. Y is then shuffled within strata, by a sampler that shares no code with
streamcit's own.
"""

import math
from collections.abc import Callable, Iterator

import numba
import numpy as np
from scipy import fft, stats

from benchmarks.common import in_parallel, print_table
from benchmarks.tables import Sample, pooled_log_pvalues, rejections
from streamcit.simulation.scenarios import world
from streamcit.stats.independence import terms
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.independence.methods import (
    BY_ROW,
    BY_STRATUM,
    CHI2,
    FLATTENED,
    METHODS,
    PLAIN,
    SPLIT,
)
from streamcit.stats.independence.split import split
from streamcit.stats.tables.strata import Strata

ALPHAS = {0.05: 1.2, 0.01: 1.2, 0.001: 2.0}  # with the multiple of each that is allowed
Builder = Callable[[np.random.Generator], np.ndarray]
_QUADRATIC = [PLAIN, FLATTENED, BY_STRATUM, BY_ROW, CHI2]


def _independent(sizes: Callable, x: Callable, y: Callable | None = None) -> Builder:
    def build(rng: np.random.Generator) -> np.ndarray:
        rows = np.asarray(sizes(rng), np.int64)
        p, q = (np.asarray(law(rng, len(rows))) for law in (x, y or x))
        joint = p[:, :, None] * q[:, None, :]
        return rng.multinomial(rows, joint.reshape(len(rows), -1)).reshape(joint.shape)

    return build


def _coin(low: float, high: float | None = None) -> Callable:
    return lambda rng, n: np.stack([1 - (p := rng.uniform(low, high or low, n)), p], axis=1)


def _zipf(levels: int, power: float) -> Callable:
    law = np.arange(1.0, levels + 1) ** -power
    return lambda _, n: np.tile(law / law.sum(), (n, 1))


def _scenario(name: str, rows: int) -> Builder:
    return lambda rng: world(name, rng, rows, effect=0.0).counts(rng, rows)


def _flights(x: str, z: list[str]) -> Builder:
    def build(_: np.random.Generator) -> np.ndarray:
        from examples.flights import load_flights

        flights = load_flights().to_pandas()
        codes = flights.groupby(z).ngroup(), flights[x].factorize()[0], flights["late"].astype(int)
        counts = np.zeros([code.max() + 1 for code in codes], np.int64)
        np.add.at(counts, codes, 1)
        return counts

    return build


_FAIR = _coin(0.3, 0.7)
_FEW, _SOME, _MANY = 5_000, 15_000, 50_000  # draws, by what one costs
_SCENARIO_ROWS = {
    "flip": 3_000,
    "same": 4_000,
    "zipf-flip": 2_500,
    "zipf-tail": 6_000,
    "rare": 16_000,
    "wide-all": 1_200,
    "wide-light": 9_000,
    "wide-heavy": 2_100,
}
NULLS: dict[str, tuple[Builder, int]] = {
    "flights: carrier given dest, month, day": (
        _flights("carrier", ["dest", "month", "day"]),
        _FEW,
    ),
    "flights: origin given tailnum, month": (_flights("origin", ["tailnum", "month"]), _FEW),
    "flights: weekend given carrier, flight, month": (
        _flights("weekend", ["carrier", "flight", "month"]),
        _FEW,
    ),
    "50 × 50 levels, 40 strata of 60 rows": (_independent(lambda _: [60] * 40, _zipf(50, 0)), _FEW),
    "50 × 50 Zipf levels, 2 strata of 1,500": (
        _independent(lambda _: [1500] * 2, _zipf(50, 1.5)),
        _FEW,
    ),
    "50 × 50 levels, 1 stratum of 40": (_independent(lambda _: [40], _zipf(50, 0)), _SOME),
    "2,000 strata of about 3 rows": (_independent(lambda r: r.poisson(3, 2000), _FAIR), _MANY),
    "3,000 of 30 rows, X and Y at 2%": (_independent(lambda _: [30] * 3000, _coin(0.02)), _MANY),
    "Zipf sizes, 30,000 rows": (
        _independent(lambda _: 3700 // np.arange(1, 2001) + 1, _FAIR),
        _SOME,
    ),
    "1 stratum of 8 rows": (lambda _: np.full((1, 2, 2), 2), _MANY),
    "20 of 100,000 rows, X and Y at 0.01%": (
        _independent(lambda _: [100_000] * 20, _coin(1e-4)),
        4 * _MANY,
    ),
    "200 of 5,000 rows, X at 0.1%, Y at 2%": (
        _independent(
            lambda r: r.integers(2000, 8000, 200), _coin(0.0005, 0.002), _coin(0.01, 0.03)
        ),
        _MANY,
    ),
    "1 giant stratum among 3,000 tiny": (
        _independent(lambda r: [30_000, *r.poisson(3, 3000)], _FAIR),
        _SOME,
    ),
    "12 strata of 100 rows": (_independent(lambda _: [100] * 12, _FAIR), 4 * _MANY),
    "5 × 4 Zipf levels, 1 stratum of 3,000": (
        _independent(lambda _: [3000], _zipf(5, 2), _zipf(4, 2)),
        _SOME,
    ),
    "5 × 4 Zipf levels, 300 strata of 10": (
        _independent(lambda _: [10] * 300, _zipf(5, 3), _zipf(4, 2)),
        _SOME,
    ),
    **{f"{name} at e = 0": (_scenario(name, rows), _MANY) for name, rows in _SCENARIO_ROWS.items()},
    "300 × 2 levels, 1,000 strata of 6": (
        _independent(lambda _: [6] * 1000, _zipf(300, 0.5), _FAIR),
        _FEW,
    ),
    "400 Zipf levels, Y at 1%, 1 stratum of 30,000": (
        _independent(lambda _: [30_000], _zipf(400, 1.2), _coin(0.01)),
        _FEW,
    ),
    "many-levels at e = 0": (_scenario("many-levels", 6_000), _FEW),
}


@numba.njit
def _shuffle(rng, starts, x, y, n, draws):
    """Strata in the order (stratum, draw). Rows at the commonest Y level need not be placed."""
    room = 0
    for s in range(len(starts) - 1):
        cells = slice(starts[s], starts[s + 1])
        room += min(n[cells].sum(), len(np.unique(x[cells])) * len(np.unique(y[cells])))
    out, ends, filled = (
        np.empty((3, room * draws), np.int64),
        np.zeros((len(starts) - 1) * draws + 1, np.int64),
        0,
    )
    for s in range(len(starts) - 1):
        cells = slice(starts[s], starts[s + 1])
        xs, ys = np.unique(x[cells]), np.unique(y[cells])
        labels = np.repeat(np.searchsorted(xs, x[cells]), n[cells])
        rows, columns = np.bincount(labels), np.bincount(np.searchsorted(ys, y[cells]), n[cells])
        table, common = np.zeros((len(xs), len(ys)), np.int64), columns.argmax()
        for draw in range(draws):
            placed = 0
            for i in range(len(xs)):
                table[i, common] = rows[i]
            for j in range(len(ys)):
                for _ in range(int(columns[j]) if j != common else 0):
                    other = placed + int(rng.random() * (len(labels) - placed))
                    labels[placed], labels[other] = labels[other], labels[placed]
                    table[labels[placed], j] += 1
                    table[labels[placed], common] -= 1
                    placed += 1
            for i in range(len(xs)):
                for j in range(len(ys)):
                    if table[i, j]:
                        out[0, filled], out[1, filled], out[2, filled] = xs[i], ys[j], table[i, j]
                        table[i, j], filled = 0, filled + 1
            ends[s * draws + draw + 1] = filled
    return ends, out[0, :filled], out[1, :filled], out[2, :filled]


def _shuffles(
    rng: np.random.Generator, strata: Strata, draws: int
) -> Iterator[tuple[Strata, np.ndarray]]:
    """Distinct tables, and the number of each stratum's table in each draw."""
    at_once = max(8_000_000 // len(strata.n), 1)
    for first in range(0, draws, at_once):
        shuffled = Strata(*_shuffle(rng, *strata.arrays, min(at_once, draws - first)))
        examples, _, numbers = shuffled.distinct()
        yield shuffled.take(examples), numbers.reshape(len(strata), -1)


@numba.njit
def _g_and_pooled(starts, x, y, n, numbers, l1, l2):
    g, pooled = np.zeros(len(starts) - 1), np.zeros((numbers.shape[1], l1, l2))
    r, c = np.zeros(l1), np.zeros(l2)
    for t in range(len(g)):
        r[:], c[:] = 0, 0
        for at in range(starts[t], starts[t + 1]):
            r[x[at]] += n[at]
            c[y[at]] += n[at]
        total = r.sum()
        for at in range(starts[t], starts[t + 1]):
            g[t] += 2 * n[at] * math.log(n[at] * total / (r[x[at]] * c[y[at]]))
    for s in range(numbers.shape[0]):
        for draw in range(numbers.shape[1]):
            for at in range(starts[numbers[s, draw]], starts[numbers[s, draw] + 1]):
                pooled[draw, x[at], y[at]] += n[at]
    return g, pooled


def _mantel(strata: Strata, pooled: np.ndarray) -> np.ndarray:
    """M² of each pooled table, with the levels' codes as scores."""
    starts, x, y, n = strata.arrays
    rows, x_sum, y_sum, x_squares, y_squares = (
        np.add.reduceat(n * 1.0 * v, starts[:-1]) for v in (1, x, y, x * x, y * y)
    )
    spreads = (x_squares - x_sum**2 / rows) * (y_squares - y_sum**2 / rows)
    products = pooled @ np.arange(pooled.shape[2]) @ np.arange(pooled.shape[1])
    return (products - x_sum @ (y_sum / rows)) ** 2 / (spreads / np.maximum(rows - 1, 1)).sum()


def false_alarms(
    name: str, draws: int | None = None, methods: tuple[str, ...] = tuple(METHODS)
) -> dict[str, list[float]]:
    """Each method's rate at each alpha: with draws or without, whichever is higher."""
    rng = np.random.default_rng(list(NULLS).index(name))
    sample, draws = Sample.of(NULLS[name][0](rng)), draws or NULLS[name][1]
    design = sample.design("split")
    levels = design.l1, design.l2
    parts: dict[str, list[np.ndarray]] = {}
    for tables, numbers in _shuffles(rng, sample.strata, draws):
        g, pooled = _g_and_pooled(*tables.arrays, numbers, *levels)
        scored = [
            term.value + term.mean for term in terms.score(tables, _QUADRATIC, design.alphabets)[1]
        ]
        for part, term in zip(
            ("plain", "flattened", "by_stratum", "by_row", "chi2", "g"), (*scored, g), strict=True
        ):
            parts.setdefault(part, []).append(term[numbers].sum(axis=0))
        parts.setdefault("counts", []).append(pooled.astype(np.int32))
    # `split` is judged given the rows that it set aside, so only its test sample is shuffled.
    tested = split(sample.strata, sample.hashes ^ design.seed_word, design.alphabets)
    for tables, numbers in _shuffles(rng, tested.take(np.flatnonzero(tested.sizes)), draws):
        term = terms.score(tables, [SPLIT], design.alphabets)[1][0].value
        parts.setdefault("split", []).append(term[numbers].sum(axis=0))
    values = {part: np.concatenate(runs) for part, runs in parts.items()}
    values["rising"] = values["falling"] = _mantel(sample.strata, values["counts"])
    rates: dict[str, list[float]] = {}
    for method in methods:
        # One p-value is compared with every alpha, so it has to be valid at all of them at once.
        decisions = sample.decisions(method)
        if METHODS[method].pooling:
            values["pooled"] = values["cmh"] = pooled_log_pvalues(
                sample, method, 0.05, values["counts"]
            )
        rates[method] = [
            max(float(rejections(each, alpha, values).mean()) for each in decisions)
            for alpha in ALPHAS
        ]
    return rates


def is_excessive(rate: float, alpha: float, draws: int) -> bool:
    """Above the allowed multiple, beyond simulation error."""
    return bool(stats.binom.sf(round(rate * draws) - 1, draws, ALPHAS[alpha] * alpha) < 0.001)


EXACT_NULLS = [
    (400, 4, 2, 2),
    (3000, 30, 2, 2),
    (20, 100_000, 10, 10),
    (12, 100, 50, 50),
    (600, 1000, 30, 30),
    (40, 60, 6, 30),
    (1, 10**6, 10**5, 10**3),
]


def exact_size(null: tuple[int, int, int, int], alpha: float = 1e-5) -> float:
    """The default method's chance of a false alarm on equal 2×2 strata: (strata, rows, r, c).

    Every part is then a function of Σk and Σk² over the strata's corner cells k. Their joint law
    is a power of the hypergeometric one.
    """
    strata, rows, r, c = null
    k = np.arange(max(0, r + c - rows), min(r, c) + 1)
    chance = stats.hypergeom.pmf(k, rows, r, c)
    k, chance = k[chance > 1e-15], chance[chance > 1e-15]
    tables = np.stack([k, r - k, c - k, rows - r - c + k], axis=1).reshape(-1, 2, 2)
    start, d = int(chance.argmax()), k - k[chance.argmax()]
    if strata == 1:
        first, second, joint = d, d**2, chance
    else:
        spans = [
            2 * int(14 * math.sqrt(strata * (chance @ v**2))) + 8 * int(np.abs(v).max())
            for v in (d, d**2)
        ]
        grid = np.zeros(spans)
        np.add.at(grid, (d % spans[0], d**2 % spans[1]), chance)
        grid = fft.irfft2(fft.rfft2(grid) ** strata, spans)
        places = np.nonzero(grid > 1e-14)
        lows = [
            round(strata * (chance @ v)) - span // 2
            for v, span in zip((d, d**2), spans, strict=True)
        ]
        first, second = (
            (p - low) % span + low for p, low, span in zip(places, lows, spans, strict=True)
        )
        joint = grid[places]
    sample, values = Sample.of(np.repeat(tables[[start]], strata, axis=0)), {}
    for name, term in zip(
        ("flattened", "by_stratum", "by_row", "chi2"),
        terms.score(Sample.of(tables).strata, _QUADRATIC[1:], Alphabets((2, 2)))[1],
        strict=True,
    ):
        square, line, constant = np.polyfit(d, term.value + term.mean, 2)
        values[name] = square * second + line * first + constant * strata
    pooled = strata * tables[start] + first[:, None, None] * np.array([[1, -1], [-1, 1]])
    values["pooled"] = pooled_log_pvalues(sample, "auto", alpha, pooled)
    return float(joint @ rejections(sample.decide_by_sums(alpha), alpha, values))


def main() -> bool:
    results = dict(zip(NULLS, in_parallel(false_alarms, NULLS), strict=True))
    print("False alarms as a multiple of alpha, at 0.05 / 0.01 / 0.001. A ! marks an excess.\n")
    rows = [
        [
            name,
            f"{NULLS[name][1]:,}",
            *(
                " / ".join(
                    f"{rate / alpha:.{1 if alpha < 0.01 else 2}f}"
                    + "!" * is_excessive(rate, alpha, NULLS[name][1])
                    for alpha, rate in zip(ALPHAS, rates[method], strict=True)
                )
                for method in METHODS
            ),
        ]
        for name, rates in results.items()
    ]
    print_table(["null", "draws", *METHODS], rows)
    sizes = in_parallel(exact_size, EXACT_NULLS)
    print_table(
        ["strata", "rows in each", "X = 1", "Y = 1", "exact size of auto at 1e-5, as a multiple"],
        (
            [*(f"{v:,}" for v in null), f"{size / 1e-5:.2f}"]
            for null, size in zip(EXACT_NULLS, sizes, strict=True)
        ),
    )
    return "!" not in str(rows) and max(sizes) <= 2e-5
