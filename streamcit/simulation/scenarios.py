"""Distributions of (X, Y, Z) whose dependence is known exactly. docs/planning.md describes each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from streamcit.errors import UsageError
from streamcit.messages import message


class Truth(NamedTuple):
    distance: float  # the total variation distance from the product of the conditional margins
    cmi: float  # conditional mutual information, in nats


class World(Protocol):
    """A distribution of (X, Y, Z) that rows can be drawn from."""

    @property
    def truth(self) -> Truth: ...

    def draw(self, rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
        """Draw rows, as the columns x, y and z."""


@dataclass(frozen=True)
class TabulatedWorld:
    """A distribution given by each stratum's weight and its table of probabilities."""

    mass: np.ndarray  # in proportion to each stratum's probability
    tables: np.ndarray  # P(x, y | z), in the shape (strata, x levels, y levels)

    @cached_property
    def joint(self) -> np.ndarray:
        return self.tables * (self.mass / self.mass.sum())[:, None, None]

    @property
    def products(self) -> np.ndarray:
        """The tables that the same margins would give under independence."""
        return self.tables.sum(axis=2, keepdims=True) * self.tables.sum(axis=1, keepdims=True)

    @property
    def truth(self) -> Truth:
        share, products = self.mass / self.mass.sum(), self.products
        distance = share @ np.abs(self.tables - products).sum(axis=(1, 2)) / 2
        cmi = share @ special.rel_entr(self.tables, products).sum(axis=(1, 2))
        return Truth(float(distance), float(cmi)) if distance > 1e-14 else Truth(0.0, 0.0)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return np.cumsum(self.joint)

    def draw(self, rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
        cells = self._cumulative.searchsorted(rng.random(rows) * self._cumulative[-1], "right")
        z, x, y = np.unravel_index(cells, self.tables.shape)
        return {"x": x.copy(), "y": y.copy(), "z": z.copy()}

    def counts(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        """Draw rows, as counts in the shape of `tables`."""
        chances = self.joint.ravel()
        return rng.multinomial(rows, chances / chances.sum()).reshape(self.tables.shape)


@dataclass(frozen=True)
class Cube:
    """The paper's n × n × n family. The column x encodes both the paper's X and its extra bit W.

    In each stratum, a few "heavy" levels of X and of Y hold half of the rows. The others are
    "light".
    """

    size: int
    is_dependent: bool
    salt: int

    @property
    def _heavy(self) -> int:
        return min(max(round(self.size**0.75), 1), self.size - 1)

    @property
    def truth(self) -> Truth:
        """The limit for large n.

        If the family is dependent, W is determined on the quarter of the rows where X and Y are
        both light.
        """
        return Truth(1 / 8, float(np.log(2)) / 4) if self.is_dependent else Truth(0.0, 0.0)

    def draw(self, rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
        n, z = self.size, rng.integers(self.size, size=rows)
        light = rng.random((2, rows)) < 0.5
        ranks = np.where(
            light,
            rng.integers(self._heavy, n, (2, rows)),
            rng.integers(self._heavy, size=(2, rows)),
        )
        # Each stratum has its own heavy levels. Hashes replace lookup tables of size n² and n³.
        x, y = ((ranks[side] + self._hash(2 * z + side) % n) % n for side in range(2))
        w = rng.integers(2, size=rows)
        if self.is_dependent:
            w = np.where(light.all(axis=0), self._hash((z * n + x) * n + y + 2 * n) & 1, w)
        return {"x": 2 * x + w, "y": y, "z": z}

    def _hash(self, values: np.ndarray) -> np.ndarray:
        words = values.astype(np.uint64) + np.uint64(self.salt)
        for _ in range(3):
            words = (words ^ words >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
        return (words >> np.uint64(20)).astype(np.int64)


class Shape(NamedTuple):
    """The parameters from which a scenario builds its distribution."""

    rng: np.random.Generator
    strata: int
    effect: float
    rows: int  # The paper's first two families depend on the number of rows that will be drawn.


class Scenario(NamedTuple):
    """A function that builds a distribution, with its default number of strata and effect."""

    build: Callable[[Shape], World]
    strata: int
    effect: float
    cells: int = 4  # the number of cells in one stratum


_CHECKERBOARD = np.array([[1.0, -1.0], [-1.0, 1.0]])


def _binary(
    flips: bool = True,
    mass: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    where: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    x_range: tuple[float, float] = (0.3, 0.7),
    y_range: tuple[float, float] = (0.3, 0.7),
) -> Callable[[Shape], TabulatedWorld]:
    """Build 2×2 strata. The effect is a fraction of the largest covariance that the margins allow.

    With `flips`, its sign is random in each stratum. `mass` and `where` map a stratum's rank to its
    weight and to a factor on its effect.
    """

    def build(shape: Shape) -> TabulatedWorld:
        rank = np.arange(1.0, shape.strata + 1)
        p, q = (shape.rng.uniform(*ends, shape.strata) for ends in (x_range, y_range))
        products = np.stack([1 - p, p], 1)[:, :, None] * np.stack([1 - q, q], 1)[:, None, :]
        rises = shape.rng.random(shape.strata) < (0.5 if flips else 1)
        largest = np.where(rises, np.minimum(p, q) - p * q, np.maximum(p + q - 1, 0) - p * q)
        covariance = shape.effect * where(rank) * largest
        return TabulatedWorld(
            mass(rank), np.abs(products + covariance[:, None, None] * _CHECKERBOARD)
        )

    return build


def _wide(where: Callable[[np.ndarray], np.ndarray]) -> Callable[[Shape], TabulatedWorld]:
    """Build 16×16 strata whose levels come in pairs.

    Each 2×2 block gets a checkerboard of random sign. `where` selects the pairs that have an
    effect.
    """

    def build(shape: Shape) -> TabulatedWorld:
        pair = np.arange(1.0, 9)
        margin = np.repeat(pair**-1.5, 2) / (2 * np.sum(pair**-1.5))
        signs = shape.rng.choice([-1, 1], (shape.strata, 8, 8)) * np.outer(where(pair), where(pair))
        tables = np.outer(margin, margin) * (1 + shape.effect * np.kron(signs, _CHECKERBOARD))
        return TabulatedWorld(np.ones(shape.strata), tables)

    return build


def _copying(x_levels: int, concentration: float) -> Callable[[Shape], TabulatedWorld]:
    """Build strata in which Y has the same distribution as X, and copies X with chance `effect`."""

    def build(shape: Shape) -> TabulatedWorld:
        p = shape.rng.dirichlet(np.full(x_levels, concentration), shape.strata)
        copied = p[:, :, None] * np.eye(x_levels)
        return TabulatedWorld(
            np.ones(shape.strata),
            (1 - shape.effect) * p[:, :, None] * p[:, None, :] + shape.effect * copied,
        )

    return build


def _from_rates(mass: np.ndarray, x_shares: np.ndarray, rates: np.ndarray) -> TabulatedWorld:
    """Build a distribution with a binary Y, from its rate in each stratum and level of X."""
    joint = (x_shares / x_shares.sum(axis=-1, keepdims=True))[..., None]
    return TabulatedWorld(mass, joint * np.stack([1 - rates, rates], axis=-1))


def _one_low(common_rate: float, top_ratio: float) -> Callable[[Shape], TabulatedWorld]:
    """Build two equal arms. Only the first stratum, whose rate is 0.2%, has an effect."""

    def build(shape: Shape) -> TabulatedWorld:
        rates = np.full((shape.strata, 2), common_rate)
        rates[0] = 0.002, 0.002 * (1 + shape.effect * (top_ratio - 1))
        return _from_rates(np.ones(shape.strata), np.ones(2), rates)

    return build


def _low_rates(
    x_shares: list[float],
    flips: bool = True,
    mass: Callable[[np.ndarray], np.ndarray] = np.ones_like,
) -> Callable[[Shape], TabulatedWorld]:
    """Build rates from 0.1% to 30%. The last arm scales those under 1% by a factor 1 + effect."""

    def build(shape: Shape) -> TabulatedWorld:
        base = np.exp(shape.rng.uniform(np.log(0.001), np.log(0.3), shape.strata))
        signs = shape.rng.choice([-1, 1], shape.strata) if flips else 1
        rates = np.repeat(base[:, None], len(x_shares), axis=1)
        rates[:, -1] *= (1 + shape.effect) ** (signs * (base < 0.01))
        return _from_rates(mass(np.arange(1.0, shape.strata + 1)), np.array(x_shares), rates)

    return build


def _rare_level(shape: Shape) -> TabulatedWorld:
    """Build 130 Zipf levels with Y at 5%. Only the last (60 rows in a million) has an effect."""
    shares = 1 / np.arange(1.0, 131)
    shares[-1] = 6e-5 * shares[:-1].sum()
    rates = np.full((shape.strata, 130), 0.05)
    rates[:, -1] += 0.45 * shape.effect
    return _from_rates(np.ones(shape.strata), shares, rates)


def _many_levels(shape: Shape) -> TabulatedWorld:
    """Build 300 levels, each with its own effect in all strata. Base rates run from 1% to 30%."""
    base = np.exp(shape.rng.uniform(np.log(0.01), np.log(0.3), shape.strata))
    rates = np.outer(base, 1 + shape.effect * shape.rng.choice([-1, 1], 300))
    return _from_rates(np.ones(shape.strata), np.arange(1.0, 301) ** -0.5, rates)


_YES = np.array([[[16, 24], [24, 36]], [[36, 24], [24, 16]]]) / 100
_NO = np.array([[[6, 24], [24, 46]], [[46, 24], [24, 6]], *[[[26, 24], [24, 26]]] * 6]) / 100


def _heavy_and_light(regime: int, light_tables: np.ndarray) -> Callable[[Shape], TabulatedWorld]:
    """Build the paper's first or second lower-bound family, as `regime` says.

    Heavy strata are uniform and independent. Light strata take their tables from _YES (independent)
    or _NO (dependent), which are hard to tell apart because their first three moments agree.
    """

    def build(shape: Shape) -> TabulatedWorld:
        n, m = shape.strata, max(shape.rows, 1)
        heavy = shape.rng.random(n) < (min(m / n, 0.5) if regime == 1 else 0.5)
        tables = light_tables[shape.rng.integers(len(light_tables), size=n)]
        mass = np.where(heavy, 1 / m, shape.effect / n)
        if regime == 2 or not mass.any():
            heavy[-1], mass[-1] = True, 1.0
        tables[heavy] = 0.25
        return TabulatedWorld(mass, tables)

    return build


def _paninski(is_dependent: bool) -> Callable[[Shape], TabulatedWorld]:
    """Build the paper's third family, in which each row of a 2×2 table is perturbed at random."""

    def build(shape: Shape) -> TabulatedWorld:
        if shape.effect > 0.5:
            raise UsageError(
                message("The paper's third family takes an {--effect} of at most 0.5.")
            )
        signs = shape.rng.choice([-1, 1], (shape.strata, 2, 1)) * np.array([1, -1])
        return TabulatedWorld(
            np.ones(shape.strata), (1 + 2 * shape.effect * is_dependent * signs) / 4
        )

    return build


def _cube(is_dependent: bool) -> Callable[[Shape], Cube]:
    def build(shape: Shape) -> Cube:
        if not 2 <= shape.strata <= 500_000:
            raise UsageError(message("The n × n × n family takes {--strata} from 2 to 500,000."))
        return Cube(shape.strata, is_dependent, int(shape.rng.integers(2**62)))

    return build


SCENARIOS = {
    "flip": Scenario(_binary(), 2_000, 0.4),
    "same": Scenario(_binary(flips=False), 2_000, 0.1),
    "zipf-flip": Scenario(_binary(mass=np.reciprocal), 2_000, 0.2),
    "zipf-tail": Scenario(_binary(mass=np.reciprocal, where=lambda rank: rank > 100), 2_000, 0.4),
    "rare": Scenario(_binary(y_range=(0.005, 0.03)), 2_000, 0.8),
    "wide-all": Scenario(_wide(np.ones_like), 60, 0.4, 256),
    "wide-light": Scenario(_wide(lambda pair: pair > 2), 60, 0.95, 256),
    "wide-heavy": Scenario(_wide(lambda pair: pair <= 2), 60, 0.4, 256),
    "one-stratum": Scenario(_binary(where=lambda rank: rank == 1), 50, 0.6),
    "few-large": Scenario(_binary(), 5, 0.15),
    "zipf-same": Scenario(_binary(flips=False, mass=np.reciprocal), 2_000, 0.1),
    "small-strata": Scenario(
        _binary(
            mass=lambda rank: np.where(rank <= 3, len(rank) / 3, 1), where=lambda rank: rank > 3
        ),
        500,
        0.4,
    ),
    "copy": Scenario(_copying(6, 2.0), 300, 0.1, 36),
    "copy-skewed": Scenario(_copying(3, 0.2), 1_000, 0.1, 36),
    "one-low": Scenario(_one_low(0.3, 10), 51, 1.0),
    "one-lower": Scenario(_one_low(0.1, 5), 21, 1.0),
    "low-rates": Scenario(_low_rates([1, 1]), 100, 0.6),
    "rare-level": Scenario(_rare_level, 1, 1.0, 260),
    "low-same": Scenario(_low_rates([1, 1], flips=False), 30, 0.6),
    "low-canary": Scenario(_low_rates([9, 9, 2], mass=np.reciprocal), 60, 1.0, 6),
    "many-levels": Scenario(_many_levels, 20, 0.4, 600),
    "confounded": Scenario(_copying(2, 1.0), 2_000, 0.0),
    "paper-1-yes": Scenario(_heavy_and_light(1, _YES), 100_000, 1.0),
    "paper-1-no": Scenario(_heavy_and_light(1, _NO), 100_000, 1.0),
    "paper-2-yes": Scenario(_heavy_and_light(2, _YES), 10_000, 0.3),
    "paper-2-no": Scenario(_heavy_and_light(2, _NO), 10_000, 0.3),
    "paper-3-yes": Scenario(_paninski(False), 1_000, 0.05),
    "paper-3-no": Scenario(_paninski(True), 1_000, 0.05),
    "paper-cube-yes": Scenario(_cube(False), 64, 0.0),
    "paper-cube-no": Scenario(_cube(True), 64, 0.0),
}


def world(
    name: str,
    rng: np.random.Generator,
    rows: int,
    strata: int | None = None,
    effect: float | None = None,
) -> World:
    scenario = SCENARIOS[name]
    return scenario.build(
        Shape(rng, strata or scenario.strata, scenario.effect if effect is None else effect, rows)
    )
