"""--unit: false alarms where users repeat, the users needed, and the effect's coverage."""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import special, stats

import streamcit
from benchmarks.common import in_parallel, print_table
from benchmarks.panels import FEW_UNITS, NULLS, Cities, Panel, RealUsers, Users
from streamcit.stats.independence.methods import METHODS
from streamcit.stats.tables.strata import Strata
from streamcit.stats.units.cells import UnitCells
from streamcit.stats.units.decision import UnitMethod
from streamcit.stats.units.design import UnitDesign

RUNS = 3_000
ALLOWED = {0.05: 1.2, 0.01: 1.5, 0.001: 2.0}  # times alpha
POWER_RUNS = COVERAGE_RUNS = 400
_EVERY_NULL = NULLS | FEW_UNITS


def cells_of(
    panel: Panel, hashes: np.ndarray, counts: np.ndarray | None = None
) -> tuple[Strata, UnitCells]:
    """What a scan would count. `hashes` has one for each user."""
    order = np.argsort(hashes)
    rank, l1, l2 = np.argsort(order), panel.x.max() + 1, panel.y.max() + 1
    keys = ((panel.z * len(rank) + rank[panel.user]) * l1 + panel.x) * l2 + panel.y
    entries, entry = np.unique(keys, return_inverse=True)
    n = np.bincount(entry, counts).astype(np.int64)
    (z, user), pair = np.divmod(entries // (l1 * l2), len(rank)), entries % (l1 * l2)
    cells, cell = np.unique(z * l1 * l2 + pair, return_inverse=True)
    totals = np.bincount(cell, n).astype(np.int64)
    strata = Strata(_starts(cells // (l1 * l2)), cells // l2 % l1, cells % l2, totals)
    return strata, UnitCells(_starts(z), hashes[order][user], cell, n, hashes[order])


def unit_pvalue(panel: Panel, hashes: np.ndarray, seed_word: int, alpha: float = 0.05) -> float:
    """The p-value of --unit from its statistics alone, which is several times quicker than a scan.

    A test holds it equal to that of `ci_test`.
    """
    x, y = (np.cumsum(np.bincount(column) > 0)[column] - 1 for column in (panel.x, panel.y))
    design = UnitDesign.of(
        *(np.bincount(codes, panel.n).astype(np.int64) for codes in (x, y)), np.uint64(seed_word)
    )
    strata, units = cells_of(panel._replace(x=x, y=y), hashes, panel.n)
    method = UnitMethod(METHODS["auto"], (design,))
    (sums,), surprises = method.score(strata, units, [np.arange(len(strata))])
    return math.exp(method.decide(sums, surprises.max(), alpha)[0].log_pvalue)


def _starts(keys: np.ndarray) -> np.ndarray:
    return np.append(np.flatnonzero(np.diff(keys, prepend=-1)), len(keys))


def with_units(panel: Panel, rng: np.random.Generator) -> float:
    hashes = rng.integers(2**64, size=panel.user.max() + 1, dtype=np.uint64)
    return unit_pvalue(panel, hashes, int(rng.integers(2**63)))


def on_rows(panel: Panel, rng: np.random.Generator) -> float:
    return panel.test(top=0).pvalue


def on_one_row_each(panel: Panel, rng: np.random.Generator) -> float:
    shuffled = rng.permutation(len(panel.user))
    firsts = np.unique(panel.user[shuffled], return_index=True)[1]
    return on_rows(panel.take(shuffled[firsts]), rng)


def by_delta_method(panel: Panel, rng: np.random.Generator) -> float:
    import tea_tasting

    rows = np.bincount(panel.user)
    users = {
        "variant": (np.bincount(panel.user, panel.x) > 0).astype(np.int64),
        "rows": rows,
        "clicks": np.bincount(panel.user, panel.y),
    }
    experiment = tea_tasting.Experiment(rate=tea_tasting.RatioOfMeans("clicks", "rows"))
    return experiment.analyze(pa.table(users))["rate"].pvalue


Test = Callable[[Panel, np.random.Generator], float]


def pvalues(source: Cities | RealUsers | Users, test: Test, runs: int) -> np.ndarray:
    rng = np.random.default_rng(zlib.crc32(repr(source).encode()))
    return np.array([test(source(rng), rng) for _ in range(runs)])


def _null_pvalues(name: str) -> tuple[np.ndarray, np.ndarray]:
    source = _EVERY_NULL[name]
    is_slow = isinstance(source, RealUsers) or getattr(source, "levels", None) is not None
    return pvalues(source, with_units, RUNS // 2 if is_slow else RUNS), pvalues(source, on_rows, 20)


def false_alarms() -> bool:
    found, rows, holds = in_parallel(_null_pvalues, _EVERY_NULL), [], True
    for name, (own, plain) in zip(_EVERY_NULL, found, strict=True):
        counts = {alpha: int((own <= alpha).sum()) for alpha in ALLOWED}
        for alpha, count in counts.items():
            holds &= stats.binom.sf(count - 1, len(own), ALLOWED[alpha] * alpha) > 0.01
        ratios = (f"{count / len(own) / alpha:.2f}" for alpha, count in counts.items())
        rows.append((name, f"{(plain <= 0.05).mean() / 0.05:.1f}", f"{len(own):,}", *ratios))
    print_table(("null", "without --unit", "runs", *map(str, ALLOWED)), rows)
    every = np.concatenate([own for own, _ in found])
    for alpha in (1e-4, 1e-5):
        print(f"At {alpha:g}: {(every <= alpha).sum()} of {len(every):,} runs.")
    print()
    return bool(holds)


def users_needed(source: Users, test: Test) -> float:
    """For 80% power at 0.05. Each step reads it off the normal score that 80% of runs pass."""
    users, wanted = source.users, -special.ndtri(0.025)
    for runs in (POWER_RUNS // 8, POWER_RUNS // 4, POWER_RUNS):
        found = pvalues(replace(source, users=round(users)), test, runs)
        scores = -special.ndtri(np.clip(found, 1e-300, 1) / 2)
        # Scores spread by about 1 around a centre that grows with the root of the users.
        centre = np.quantile(scores, 0.2) + special.ndtri(0.8)
        users *= np.clip(((wanted + special.ndtri(0.8)) / centre) ** 2, 0.25, 4)
    return users


_POWER = (
    ("lift of 23%, 240 strata", Users(lift=0.23, users=2_000), by_delta_method, 1.3),
    ("the same, 5,000 strata", Users(lift=0.23, users=2_000, strata=5_000), by_delta_method, 1.5),
    ("±60% by stratum, 240 strata", Users(varying_lift=0.6), on_one_row_each, 0.5),
    ("±120%, 5,000 strata", Users(varying_lift=1.2, strata=5_000), on_one_row_each, 0.5),
    (
        "one row for each user, lift of 50%",
        Users(lift=0.5, single_rows=True, strata=10, users=1_500),
        on_rows,
        None,
    ),
    (
        "one row for each user, ±100%",
        Users(varying_lift=1.0, single_rows=True),
        on_rows,
        None,
    ),
)
_NAMES = {
    by_delta_method: "tea-tasting's delta method",
    on_one_row_each: "streamcit on one row for each user",
    on_rows: "streamcit without --unit",
}


def _call(job: partial) -> float:
    return job()


def power() -> bool:
    jobs = [
        partial(users_needed, source, test)
        for _, source, peer, _ in _POWER
        for test in (with_units, peer)
    ]
    needed, rows, holds = np.reshape(in_parallel(_call, jobs), (-1, 2)), [], True
    for (name, _, peer, most), (own, other) in zip(_POWER, needed, strict=True):
        holds &= most is None or own / other <= most
        rows.append((name, f"{own:,.0f}", _NAMES[peer], f"{other:,.0f}", f"{own / other:.2f}"))
    print_table(("effect", "users, with --unit", "against", "its users", "ratio"), rows)
    return bool(holds)


def _covered(source: Users) -> tuple[float, float]:
    """The true effect is taken from one log of 200 times the users, in the same strata."""

    def test(users: Users) -> streamcit.Result:
        return users(rng).test(unit="user", top=0)

    rng = np.random.default_rng(0)
    has_effect = source.lift or source.varying_lift
    truth = test(replace(source, users=200 * source.users)).effect_size if has_effect else 0.0
    low, high = np.array([test(source).effect_interval for _ in range(COVERAGE_RUNS)]).T
    return truth, float(np.mean((low <= truth) & (truth <= high)))


def coverage() -> bool:
    sources = {
        "no effect, no Z": Users(strata=1, users=1_000),
        "lift of 30%, no Z": Users(strata=1, users=1_000, lift=0.3),
        "lift of 200%, 10 strata": Users(strata=10, users=1_000, lift=2),
        "lift of 200%, 100 users": Users(strata=1, users=100, lift=2),
        "lift of 200%, arms of 95:5, Y at 2%": Users(strata=10, lift=2, arm_share=0.05, rate=0.02),
        "±120%, 240 strata": Users(users=1_000, varying_lift=1.2),
        "lift of 200%, 1,000 strata": Users(users=1_000, strata=1_000, lift=2),
    }
    found = in_parallel(_covered, sources.values())
    rows = [(name, f"{a:.3f}", f"{b:.1%}") for name, (a, b) in zip(sources, found, strict=True)]
    print_table(("case", "true effect", "covered by the 95% interval"), rows)
    return min(share for _, share in found) >= 0.93


def main() -> bool:
    return false_alarms() & power() & coverage()
