"""A numeric Y: the accuracy of its means, false alarms, coverage, and the rows needed."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import stats

import streamcit
from benchmarks.common import in_parallel, print_table
from benchmarks.few_units import units_ratio
from examples.flights import load_flights

_RUNS, _POWER_RUNS, _ALPHA = 1_000, 400, 0.05
Rng = np.random.Generator


def lognormal(rng: Rng, rows: int, spread: float = 1.0) -> np.ndarray:
    return rng.lognormal(0, spread, rows)


def heavy(rng: Rng, rows: int) -> np.ndarray:
    return lognormal(rng, rows, 2.0)


def pareto(rng: Rng, rows: int) -> np.ndarray:
    return 1 + rng.pareto(1.3, rows)


def normal(rng: Rng, rows: int) -> np.ndarray:
    return rng.normal(10, 1, rows)


def student(rng: Rng, rows: int) -> np.ndarray:
    return 10 + rng.standard_t(2, rows)


def exponential(rng: Rng, rows: int) -> np.ndarray:
    return rng.exponential(1, rows)


@dataclass(frozen=True)
class Log:
    values: Callable[[Rng, int], np.ndarray] = lognormal
    rows: int = 10_000
    strata: int = 20
    arm_share: float = 0.5
    zeros: float = 0.0
    users: int | None = None
    is_confounded: bool = False  # whether strata differ in their scale and their share of arm 1
    lift: float = 0.0
    shift: float = 0.0
    fewer_zeros: float = 0.0  # a lift of the share of rows that are not 0
    slow_share: float = 0.0  # of arm 1's rows, which are ten times as large
    wider: float = 0.0
    varying_lift: float = 0.0

    def __call__(self, rng: Rng) -> dict[str, np.ndarray]:
        rows, z = self.rows, rng.integers(self.strata, size=self.rows)
        place = z / self.strata * self.is_confounded
        log = {"z": z, "x": rng.random(rows) < self.arm_share * (1 - place / 2)}
        y = self.values(rng, rows) * (1 + 3 * place)
        if self.users:
            weights = rng.lognormal(0, 1, self.users)
            user = log["user"] = rng.choice(self.users, rows, p=weights / weights.sum())
            log["x"] = (rng.random(self.users) < self.arm_share)[user]
            y *= rng.lognormal(0, 0.5, self.users)[user]
        x = log["x"]
        y *= rng.random(rows) < (1 - self.zeros) * (1 + self.fewer_zeros * x)
        y *= (1 + x * (self.lift + self.varying_lift * (1 - 2 * (z % 2)))) * (
            1 + 9 * x * (rng.random(rows) < self.slow_share)
        )
        return log | {"y": y + x * (self.shift + self.wider * (y - np.median(y)))}

    def test(self, log: dict[str, np.ndarray], **options: object) -> streamcit.Result:
        options |= {"unit": "user" if self.users else None, "baseline": False, "workers": 1}
        return streamcit.ci_test(log, "x", "y", "z", numeric="y", top=0, **options)


NULLS = {
    "lognormal": Log(),
    "lognormal with σ = 2": Log(heavy),
    "Pareto with tail index 1.3": Log(pareto),
    "99% zeros": Log(zeros=0.99),
    "99% zeros, 2,000 rows": Log(zeros=0.99, rows=2_000, strata=1),
    "arms of 99:1": Log(arm_share=0.01),
    "arms of 99:1, σ = 2": Log(heavy, arm_share=0.01),
    "arms of 99:1, 90% zeros": Log(arm_share=0.01, zeros=0.9),
    "confounded strata of 3 rows": Log(rows=3_000, strata=1_000, is_confounded=True),
    "20 rows": Log(normal, rows=20, strata=1),
    "1,000 users": Log(users=1_000),
    "1,000 users, 95% zeros, arms of 9:1": Log(users=1_000, zeros=0.95, arm_share=0.1),
    "30 users": Log(users=30, rows=2_000, strata=4),
}
POWER = {
    "lognormal latency, +6%": Log(lift=0.06),
    "revenue with 90% zeros, +14%": Log(normal, zeros=0.9, lift=0.14, rows=1_500),
    "the same, lognormal": Log(zeros=0.9, lift=0.28, rows=20_000),
    "1% of requests ten times slower": Log(slow_share=0.01, rows=10_000),
    "a wider spread": Log(normal, wider=0.1),
    "signs vary by stratum": Log(varying_lift=0.15),
    "a shift of normal values": Log(normal, shift=0.1, rows=3_200),
    "a shift of Student's t with 2 degrees": Log(student, shift=0.14, rows=3_200),
    "20% more buyers": Log(zeros=0.95, fewer_zeros=0.2, rows=16_000),
    "exponential, +20%, arms of 9:1": Log(exponential, lift=0.2, arm_share=0.1, rows=2_800),
}
_RIVALS = {
    "Welch": lambda a, b: stats.ttest_ind(a, b, equal_var=False),
    "Mann-Whitney": stats.mannwhitneyu,
    "Kolmogorov-Smirnov": lambda a, b: stats.ks_2samp(a, b, method="asymp"),
}


def _rng(name: str) -> Rng:
    return np.random.default_rng(zlib.crc32(name.encode()))


def false_alarms(name: str, runs: int = _RUNS) -> list[float]:
    """The shares of runs: dependent at two levels, covered, warned, and covered or warned."""
    source, rng, found = NULLS[name], _rng(name), []
    for _ in range(runs):
        result = source.test(source(rng))
        for mean in result.means:
            low, high = mean["difference_interval"] or (-math.inf, math.inf)
            covers, warns = low <= 0 <= high, mean["few_rows_decide"]
            found.append(
                (result.pvalue <= 0.05, result.pvalue <= 0.01, covers, warns, covers or warns)
            )
    return np.mean(found, axis=0).tolist()


def ratio_coverage(name: str, runs: int = _RUNS // 3) -> float:
    """With a lift of 50%: the share of runs whose ratio is covered, undefined or warned of."""
    source, rng = replace(NULLS[name], lift=0.5), _rng(name)
    means = (mean for _ in range(runs) for mean in source.test(source(rng), method="cmh").means)
    ends = ((*(each["ratio_interval"] or (0, 2)), each["few_rows_decide"]) for each in means)
    return float(np.mean([low <= 1.5 <= high or warns for low, high, warns in ends]))


def powers(name: str, runs: int = _POWER_RUNS) -> np.ndarray:
    """Ours, and then each rival's."""
    source, rng, found = POWER[name], _rng(name), []
    for _ in range(runs):
        log = source(rng)
        arms = log["y"][log["x"]], log["y"][~log["x"]]
        found.append([source.test(log).pvalue, *(test(*arms).pvalue for test in _RIVALS.values())])
    return np.mean(np.array(found) <= _ALPHA, axis=0)


def with_users(runs: int = _POWER_RUNS) -> np.ndarray:
    """Our power and tea-tasting's, and the ratio of the widths of the two intervals."""
    import tea_tasting

    source, rng, found = Log(users=2_000, rows=14_000, zeros=0.5, lift=0.2), _rng(""), []
    experiment = tea_tasting.Experiment(mean=tea_tasting.RatioOfMeans("total", "rows"))
    for _ in range(runs):
        log = source(rng)
        rows, total, arm = (np.bincount(log["user"], each) for each in (None, log["y"], log["x"]))
        users = {"variant": (arm > 0).astype(np.int64), "rows": rows, "total": total}
        theirs, ours = (
            experiment.analyze(pa.table(users).filter(rows > 0))["mean"],
            source.test(log),
        )
        (width,) = np.diff(ours.means[0]["difference_interval"])
        width /= theirs.effect_size_ci_upper - theirs.effect_size_ci_lower
        found.append((ours.pvalue <= _ALPHA, theirs.pvalue <= _ALPHA, width))
    return np.mean(found, axis=0)


def errors(frame: pd.DataFrame) -> tuple[float, float, float]:
    """Against pandas: the largest relative errors of a mean and of a quantile, and the largest
    error of a difference in standard errors.
    """
    worst = np.zeros(3)
    cells = frame.groupby(["x", "z"])["y"].agg(["mean", "size"])
    for found in streamcit.ci_test(frame, "x", "y", "z", numeric="y").means:
        own, base = cells.loc[found["x"]].align(cells.loc[found["baseline"]], "inner")
        weights = own["size"] * base["size"] / (own["size"] + base["size"])
        mean, base_mean = (np.average(each["mean"], weights=weights) for each in (own, base))
        values = frame["y"][frame["x"] == found["x"]]
        means = (
            found["mean"] / mean,
            found["baseline_mean"] / base_mean,
            found["raw_mean"] / values.mean(),
        )
        quantiles = [own / values.quantile(float(k)) for k, own in found["quantiles"].items()]
        error = np.diff(found["difference_interval"])[0] / 3.92
        gaps = np.abs(np.subtract(means, 1)).max(), np.abs(np.subtract(quantiles, 1)).max()
        worst = np.maximum(worst, [*gaps, abs(found["difference"] - mean + base_mean) / error])
    return tuple(worst)


def accuracy_cases(rows: int = 2_000_000) -> dict[str, pd.DataFrame]:
    rng = _rng("")
    x, z = rng.integers(2, size=rows), rng.integers(50, size=rows)
    listed = rng.choice([4.99, 9.99, 19.99, 129.99], rows) + x
    values = {
        "lognormal": rng.lognormal(4 + x / 50, 1),
        "prices, half of them from a list": np.where(
            z % 2, listed, rng.lognormal(4, 1.5, rows).round(2)
        ),
        "epoch seconds": 1.77e9 + rng.normal(100 * x, 3e4),
        "kelvin": rng.normal(290 + x / 100, 4),
    }
    flights = load_flights().select(["origin", "arr_delay", "month"]).rename_columns(list("xyz"))
    frames = {name: pd.DataFrame({"x": x, "y": y, "z": z}) for name, y in values.items()}
    return {"flights": flights.to_pandas()} | frames


def main() -> bool:
    gaps = {name: errors(frame) for name, frame in accuracy_cases().items()}
    rows = ((n, f"{a:.4%}", f"{b:.3%}", f"{c:.3f}") for n, (a, b, c) in gaps.items())
    print_table(("values", "means", "quantiles", "difference, in standard errors"), rows)
    holds = np.all(np.array([*gaps.values()]) <= (0.0005, 0.01, 0.1))

    found = np.column_stack([in_parallel(false_alarms, NULLS), in_parallel(ratio_coverage, NULLS)])
    header = (
        "at 0.05",
        "at 0.01",
        "covered",
        "warned",
        "covered or warned",
        "the same for a ratio",
    )
    print_table(
        ("null", *header),
        ((n, *(f"{v:.1%}" for v in own)) for n, own in zip(NULLS, found, strict=True)),
    )
    holds &= stats.binom.sf(found[:, 0].max() * _RUNS - 1, _RUNS, 1.2 * _ALPHA) > 0.05
    holds &= found[:, 4:].min() >= 0.92

    rows = []
    for name, (ours, *others) in zip(POWER, in_parallel(powers, POWER), strict=True):
        best, ratio = [*_RIVALS][np.argmax(others)], units_ratio(min(ours, 0.999), max(others))
        rows.append((name, f"{ours:.0%}", best, f"{max(others):.0%}", f"{ratio:.2f}"))
        holds &= ratio <= 1.4
    print_table(("effect", "power", "the best rival", "its power", "ratio of rows"), rows)
    ours, theirs, width = with_users()
    print(
        f"With users: power {ours:.0%}, and tea-tasting's {theirs:.0%}. "
        f"Our interval is {width:.2f} times as wide.\n"
    )
    return bool(holds)
