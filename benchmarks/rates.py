"""How often the intervals of rates cover, and how often segments, strata and --min-lift err."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks.common import in_parallel, print_table
from benchmarks.panels import COUNTRIES, NULLS, Users
from streamcit import Result, ci_test

_RUNS = 500
_MEASURES = ("difference", "ratio", "odds_ratio")
_LEAST_COVERAGE = 0.93
_ALPHA = 0.05


@dataclass(frozen=True)
class Trial:
    """Arm 0 is the baseline. Each row takes its stratum and its arm at random."""

    strata: int
    rows: tuple[int, int]  # the least and the most in a stratum
    rates: tuple[float, float]  # the baseline's, over the strata
    lifts: tuple[float, ...] = (0.0,)  # which the strata take in turn
    shares: tuple[float, float] = (0.3, 0.7)  # of the rows outside the baseline, over the strata
    arms: int = 2

    def chances(self) -> np.ndarray:
        lifts = np.resize(self.lifts, self.strata)[:, None] * (np.arange(self.arms) > 0)
        return np.geomspace(*self.rates, self.strata)[:, None] * (1 + lifts)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Counts by stratum, arm and outcome."""
        share = np.linspace(*self.shares, self.strata)[:, None]
        shares = np.hstack([1 - share, np.repeat(share / (self.arms - 1), self.arms - 1, axis=1)])
        rows = rng.multinomial(rng.integers(*self.rows, self.strata, endpoint=True), shares)
        hits = rng.binomial(rows, self.chances())
        return np.stack([rows - hits, hits], axis=2)


TRIALS = {
    "10 strata of 5,000 rows": Trial(10, (5_000, 5_000), (0.05, 0.4), (0.2,)),
    "one table of 20 rows": Trial(1, (20, 20), (0.3, 0.3), (1.0,), (0.5, 0.5)),
    "3,000 strata of 2 to 4 rows": Trial(3_000, (2, 4), (0.05, 0.7), (0.3,)),
    "60 strata of 2 to 4 rows": Trial(60, (2, 4), (0.2, 0.6), (0.5,)),
    "the outcome at 0.1%, 40 events": Trial(20, (2_000, 2_000), (0.0005, 0.002), (0.3,)),
    "at 0.1%, 5 events": Trial(5, (1_000, 1_000), (0.001, 0.001), (0.5,)),
    "at 0.1%, arms of 99:1": Trial(10, (20_000, 20_000), (0.001, 0.001), (0.0,), (0.01, 0.01)),
    "at 0.1%, strata of 2 to 4": Trial(5_000, (2, 4), (0.001, 0.001), (0.5,)),
    "at 99.9%": Trial(5, (1_000, 1_000), (0.999, 0.999), (-0.001,)),
    "lifts of -80% and 200%, large strata": Trial(10, (2_000, 2_000), (0.2, 0.3), (-0.8, 2.0)),
    "the same, arms of 95:5": Trial(10, (2_000, 2_000), (0.2, 0.3), (-0.8, 2.0), (0.05, 0.05)),
    "the same, strata of 10 to 40": Trial(300, (10, 40), (0.2, 0.3), (-0.8, 2.0)),
    "the same, strata of 2 to 4": Trial(3_000, (2, 4), (0.2, 0.3), (-0.8, 2.0)),
}
PANELS = {
    "users, 240 strata": Users(lift=0.2),
    "users, 5,000 strata": Users(lift=0.2, strata=5_000),
    "users, lifts of ±60%": Users(varying_lift=1.2, rate=0.05),
    **{
        f"users: {name}": NULLS[name]
        for name in (
            "arms of 99:1, Y at 2%",
            "three bots",
            "X drawn for each row",
            "40 users",
            "12 users, 10 strata",
            "repeated events",
        )
    },
}
NULL_TRIALS = {
    "200 strata of 2,000 rows": Trial(200, (2_000, 2_000), (0.05, 0.4)),
    "4,000 strata of 2 to 12": Trial(4_000, (2, 12), (0.05, 0.5)),
    "the outcome at 0.1%": Trial(200, (200, 3_000), (0.001, 0.001)),
    "at 1%, arms of 98:2": Trial(200, (500, 5_000), (0.01, 0.01), shares=(0.02, 0.02)),
    "6 arms, rates of 0.1% to 30%": Trial(100, (100, 3_000), (0.001, 0.3), arms=6),
}
AT_THE_BAR = {
    "2 arms, 10 million rows": Trial(10, (10**6, 10**6), (0.02, 0.2), (0.05,)),
    "a ratio of 1/1.05": Trial(10, (10**6, 10**6), (0.02, 0.2), (1 / 1.05 - 1,)),
    "10 arms": Trial(10, (10**6, 10**6), (0.02, 0.2), (0.05,), arms=10),
    "at 0.1%, arms of 99:1": Trial(10, (10**5, 10**5), (0.001, 0.001), (0.05,), (0.01, 0.01)),
}


def _tested(counts: np.ndarray, segments: int = 20, **options: object) -> Result:
    """Rates do not depend on the method, so a quick one serves."""
    z, x, y = cells = np.nonzero(counts)
    columns = {"z": z, "segment": z % segments, "x": x, "y": y, "n": counts[cells]}
    quick = {"method": "chi2", "calibration": "moments", "workers": 1}
    return ci_test(columns, "x", "y", "z", count="n", baseline=0, **quick | options)


def _tested_by_user(users: Users, rng: np.random.Generator, **options: object) -> Result:
    columns = (panel := users(rng)).columns() | {"segment": panel.z % COUNTRIES}
    quick = {"method": "cmh", "workers": 1, "baseline": int(panel.x.min())}
    return ci_test(columns, "x", "y", "z", unit="user", **quick | options)


def _true_values(counts: np.ndarray, chances: np.ndarray) -> list[float]:
    """What the three measures estimate, at the mean weights of the first runs."""
    n0, n1 = np.moveaxis(counts[:500].sum(axis=3), 2, 0)
    weight, (p0, p1) = (n0 * n1 / (n0 + n1)).mean(axis=0), chances.T
    odds_ratio = weight @ (p1 * (1 - p0)) / (weight @ (p0 * (1 - p1)))
    return [weight @ (p1 - p0) / weight.sum(), weight @ p1 / (weight @ p0), odds_ratio]


def _coverage(rates: list[dict], truths: list[float]) -> list[float]:
    """Among the runs that give an interval."""
    shares = []
    for name, truth in zip(_MEASURES, truths, strict=True):
        given = filter(None, (rate[f"{name}_interval"] for rate in rates))
        shares.append(
            np.mean([low <= truth and (high is None or truth <= high) for low, high in given])
        )
    return shares


def trial_coverage(trial: Trial, runs: int = _RUNS) -> list[float]:
    rng = np.random.default_rng(1)
    counts = np.array([trial.draw(rng).astype(np.int32) for _ in range(runs)])
    rates = []
    # Each run is a segment, so that one call serves many.
    for batch in np.array_split(counts, max(counts.size // 10**6, runs // 500, 1)):
        joined = np.concatenate(batch.swapaxes(0, 1))
        segments = _tested(joined, len(batch), by="segment", top=0).segments
        rates += [rate for segment in segments for rate in segment["rates"]]
    return _coverage(rates, _true_values(counts, trial.chances()))


def panel_coverage(users: Users, runs: int = _RUNS) -> list[float]:
    rng = np.random.default_rng(1)
    rates = [rate for _ in range(runs) for rate in _tested_by_user(users, rng, top=0).rates]
    if not users.lift:
        return _coverage(rates, [0.0, 1.0, 1.0])
    many = replace(users, users=600_000, strata=COUNTRIES)(rng)
    (truth,) = ci_test(many.columns(), "x", "y", "z", baseline=0, method="cmh").rates
    return _coverage(rates, [truth[name] for name in _MEASURES])


def false_findings(source: Trial | Users, runs: int = _RUNS) -> list[float]:
    """The share of runs with a segment, a stratum (with no --by), and either (with it)."""
    rng, errors = np.random.default_rng(2), np.zeros(3)
    for _ in range(runs):
        if isinstance(source, Trial):
            result = _tested(source.draw(rng), by="segment", top=20)
        else:
            result = _tested_by_user(source, rng, by="segment")
        segment = any(each["verdict"] == "dependent" for each in result.segments)
        alone = any(each["pvalue"] * result.strata_used <= _ALPHA for each in result.top_strata)
        stratum = any(each["adjusted_pvalue"] <= _ALPHA for each in result.top_strata)
        errors += segment, alone, segment or stratum
    return list(errors / runs)


def false_lifts(trial: Trial, runs: int = _RUNS) -> list[float]:
    rng = np.random.default_rng(3)
    found = (_tested(trial.draw(rng), min_lift=0.05, top=0) for _ in range(runs))
    return [np.mean([result.verdict == "dependent" for result in found])]


def _table(header: list[str], jobs: dict[str, Callable[[], list[float]]]) -> np.ndarray:
    shares = in_parallel(_called, jobs.values())
    print_table(
        header, ([n, *(f"{v:.1%}" for v in own)] for n, own in zip(jobs, shares, strict=True))
    )
    return np.array(shares)


def _called(job: Callable[[], list[float]]) -> list[float]:
    return job()


def main(runs: int = _RUNS) -> bool:
    def jobs(function: Callable[..., list[float]], sources: dict, runs: int) -> dict:
        return {name: partial(function, source, runs) for name, source in sources.items()}

    covered = _table(
        ["95% intervals", "difference", "ratio", "odds ratio"],
        jobs(trial_coverage, TRIALS, 4 * runs) | jobs(panel_coverage, PANELS, runs),
    )
    names = ("240 strata", "arms of 99:1, Y at 2%", "three bots")
    nulls = NULL_TRIALS | {f"users: {name}": NULLS[name] for name in names}
    found = _table(
        ["null", "a segment of --by", "a stratum, without --by", "either, with --by"],
        jobs(false_findings, nulls, runs),
    )
    lifts = _table(["a true lift of 5%", "dependent"], jobs(false_lifts, AT_THE_BAR, runs))
    # A test of exactly this size lands above alpha in half of all simulations.
    most = _ALPHA + 2 * math.sqrt(_ALPHA * (1 - _ALPHA) / runs)
    return covered.min() >= _LEAST_COVERAGE and max(found.max(), lifts.max()) <= most
