"""A numeric Z: false alarms when X and Y both follow it, and the rows needed."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

import streamcit
from benchmarks.common import in_parallel, print_table
from benchmarks.few_units import units_ratio

_ALPHA = 0.05
_RUNS = {10**4: 300, 10**5: 100, 10**6: 20, 10**7: 4}


@dataclass(frozen=True)
class Confounded:
    """X and Y are logistic in the sum of some normal columns."""

    rows: int
    columns: int
    slope: float
    offset: float = 0.0  # of both log odds
    strata: int = 0  # of a discrete column beside them
    effect: float = 0.0  # X's log odds ratio
    is_folded: bool = False  # whether Y follows the sum's size, so that the bias has both signs

    def __call__(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        z = rng.normal(size=(self.columns, self.rows))
        odds = self.offset + self.slope * z.sum(axis=0)
        x = rng.random(self.rows) < special.expit(odds)
        of_y = np.abs(odds) - self.slope if self.is_folded else odds
        y = rng.random(self.rows) < special.expit(of_y + self.effect * x)
        log = {"x": x, "y": y} | {f"z{k}": column for k, column in enumerate(z)}
        return log | ({"shop": rng.integers(self.strata, size=self.rows)} if self.strata else {})

    def test(self, log: dict[str, np.ndarray]) -> streamcit.Result:
        z = [name for name in log if name not in ("x", "y")]
        return streamcit.ci_test(log, "x", "y", z, numeric=z[: self.columns], top=0, workers=1)

    def __str__(self) -> str:
        rare = ", rare X and Y" if self.offset else ""
        beside = f", beside {self.strata:,} strata" if self.strata else ""
        folded = ", Y in a V" if self.is_folded else ""
        return f"{self.columns} of slope {self.slope:g}{rare}{beside}{folded}"


_SHAPES = [
    *(Confounded(0, columns, slope) for columns in (1, 2, 3) for slope in (1, 3, 10)),
    Confounded(0, 2, 2, offset=-6),
    Confounded(0, 3, 3, offset=-8),
    Confounded(0, 3, 3, is_folded=True),
    Confounded(0, 2, 10, is_folded=True),
    Confounded(0, 1, 3, strata=1_000),
    Confounded(0, 2, 3, strata=10),
]
POWER = [
    Confounded(10**4, 1, 1, effect=0.135),
    Confounded(10**4, 1, 3, effect=0.19),
    Confounded(10**4, 2, 1, effect=0.15),
    Confounded(10**4, 2, 3, effect=0.22),
    Confounded(10**5, 2, 3, effect=0.07),
]


def verdicts(source: Confounded, runs: int | None = None) -> tuple[int, int, int]:
    """The runs that are dependent, those that are inconclusive, and all."""
    rng = np.random.default_rng(zlib.crc32(repr(source).encode()))
    found = [source.test(source(rng)).verdict for _ in range(runs or _RUNS[source.rows])]
    return found.count("dependent"), found.count("inconclusive"), len(found)


def _logistic_pvalue(log: dict[str, np.ndarray]) -> float:
    import statsmodels.api as sm

    columns = np.column_stack([log[name] for name in log if name != "y"])
    return sm.Logit(log["y"], sm.add_constant(columns.astype(np.float64))).fit(disp=0).pvalues[1]


def powers(source: Confounded, runs: int = 1_000) -> np.ndarray:
    rng = np.random.default_rng(0)
    logs = (source(rng) for _ in range(runs if source.rows <= 10**4 else runs // 3))
    found = [
        (source.test(each).verdict == "dependent", _logistic_pvalue(each) <= _ALPHA)
        for each in logs
    ]
    return np.mean(found, axis=0)


def main() -> bool:
    sources = [replace(shape, rows=rows) for shape in _SHAPES for rows in _RUNS]
    found = np.reshape(in_parallel(verdicts, sources), (len(_SHAPES), len(_RUNS), 3))
    cells = ([f"{a} ({b})" for a, b, _ in own] for own in found)
    header = (f"{rows:,} rows, {runs} runs" for rows, runs in _RUNS.items())
    print_table(
        ("numeric columns", *header), ((s, *own) for s, own in zip(_SHAPES, cells, strict=True))
    )
    holds = stats.binom.sf(found[..., 0] - 1, found[..., 2], 1.5 * _ALPHA).min() > 0.01
    rows = []
    for source, (ours, theirs) in zip(POWER, in_parallel(powers, POWER), strict=True):
        holds &= (ratio := units_ratio(ours, theirs)) <= 1.6
        rows.append((source, f"{source.rows:,}", f"{ours:.0%}", f"{theirs:.0%}", f"{ratio:.2f}"))
    print_table(
        ("numeric columns", "rows", "power", "the true logistic model's", "ratio of rows"), rows
    )
    return bool(holds)
