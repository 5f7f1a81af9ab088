"""What a shard must tell the reducer about one statistic, so that its null can be built.

Strata are sorted into bands by their reach. Moments are summed within each band. Strata that
reach too far for a smooth curve are also listed, by class. Adding strata can only raise the bar
for "too far", so a shard's list always holds all that the reducer will ask for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcit.errors import UsageError
from streamcit.jit import numeric_kernel
from streamcit.stats.independence.terms import Shapes, Terms
from streamcit.stats.null.classes import Classes, classes_of
from streamcit.stats.tables.strata import Strata

_BANDS = 256
# Two bands an octave. The odd offset keeps round numbers, and so rounding, off the edges.
_BAND_OFFSET = 128.37
_BAND_SCALE = 2**_BAND_OFFSET
BAND_TOPS = 2 ** ((np.arange(_BANDS) + 1 - _BAND_OFFSET) / 2)
STRATA, VALUE, VARIANCE, THIRD, FINE_VARIANCE, REGULAR_VARIANCE, REGULAR_DOF = range(7)

# A curve is trusted with steps up to this share of its standard deviation.
_SMOOTH_STEP = 1 / 16
# Lattices of regular strata blur into one another from this many degrees of freedom.
BLURRING_DOF = 6
# Bands listed beyond need, so that a state can lose some variance without a full rescoring.
_SPARE_BANDS = 1
_MOST_CLASSES = {"auto": 20_000, "permutation": 500_000}


@dataclass(frozen=True)
class Profile:
    mean: float
    bands: np.ndarray
    classes: Classes  # of all strata in bands above `floor`
    floor: int

    def total(self, column: int) -> float:
        return float(self.bands[column].sum())

    @property
    def lists_enough(self) -> bool:
        unlisted = self.bands[STRATA, last_smooth_band(self.bands) + 1 : self.floor + 1]
        return not unlisted.any()

    @property
    def is_lumpy(self) -> bool:
        """Whether single steps are so large that a curve will mislead, not just err a little."""
        coarse = self.bands[VARIANCE] - self.bands[FINE_VARIANCE] - self.bands[REGULAR_VARIANCE]
        variance = self.total(VARIANCE)
        return bool(coarse[variance < BAND_TOPS**2].sum() > variance / 2)

    def plus(self, other: "Profile", sign: int) -> "Profile":
        bands = self.bands + sign * other.bands
        bands[:, bands[STRATA] == 0] = 0  # A band that was emptied keeps no rounding error.
        floor = max(self.floor, other.floor)
        classes = self.classes.plus(other.classes, sign, floor)
        return Profile(self.mean + sign * other.mean, bands, classes, floor)

    def trimmed(self, calibration: str) -> "Profile":
        """Drop the classes that this calibration will not need, or cannot afford."""
        if calibration == "permutation":
            if len(self.classes) > _MOST_CLASSES[calibration]:
                raise UsageError(
                    f"The strata have more than {_MOST_CLASSES[calibration]:,} different margins, "
                    "too many for --calibration permutation. Use --calibration auto."
                )
            return self
        floor = max(self.floor, last_smooth_band(self.bands) - _SPARE_BANDS)
        if len(self.classes) > (most := _MOST_CLASSES["auto"]):
            floor = max(floor, int(np.sort(self.classes.bands)[-most - 1]))
        if floor == self.floor:
            return self
        return replace(self, classes=self.classes.above(floor), floor=floor)


def profiles_of(
    tables: Strata,
    members: np.ndarray,
    shapes: Shapes,
    terms: Sequence[Terms],
    floors: Sequence[int | None],
) -> tuple[Profile, ...]:
    """One for each statistic. It lists the bands above its floor, or by need if that is None."""
    band = np.empty((len(terms), len(members)), np.int64)
    sums = np.zeros((len(terms), REGULAR_DOF + 1, _BANDS))
    means = [_add_to_bands(members, shapes, own, band[k], sums[k]) for k, own in enumerate(terms)]
    chosen = [
        max(last_smooth_band(own) - _SPARE_BANDS, -1) if floor is None else floor
        for own, floor in zip(sums, floors, strict=True)
    ]
    return tuple(map(Profile, means, sums, classes_of(tables, members, list(band), chosen), chosen))


def last_smooth_band(bands: np.ndarray) -> int:
    """The highest band whose steps are small beside the smooth variance, or -1.

    The variance of lumpy strata in higher bands does not count: a jump that is rarely taken
    smooths nothing.
    """
    continuous = bands[FINE_VARIANCE]
    if bands[REGULAR_DOF].sum() >= BLURRING_DOF:
        continuous = continuous + bands[REGULAR_VARIANCE]
    smooth = np.cumsum(bands[VARIANCE] - continuous) + continuous.sum()
    passing = np.flatnonzero(_SMOOTH_STEP**2 * smooth >= BAND_TOPS**2)
    return int(passing[-1]) if len(passing) else -1


@numeric_kernel
def _add_to_bands(
    members: np.ndarray,
    shapes: Shapes,
    terms: Terms,
    band: np.ndarray,
    bands: np.ndarray,
) -> float:
    """Give each table its band, or -1 if it cannot vary. Return the sum of the means."""
    value, mean, variance, third, largest_step, spacing = terms
    total, dof, regular = 0.0, shapes.dof, shapes.regular
    for t in range(len(members)):
        weight, band[t] = float(members[t]), -1
        total += weight * mean[t]
        if variance[t] > 0:
            # The exponent of a float is the whole part of its logarithm.
            exponent = np.float64(largest_step[t] ** 2 * _BAND_SCALE).view(np.int64) >> 52
            k = band[t] = min(max(int(exponent) - 1023, 0), _BANDS - 1)
            is_fine = 64 * spacing[t] ** 2 <= variance[t]
            bands[STRATA, k] += weight
            bands[VALUE, k] += weight * value[t]
            bands[VARIANCE, k] += weight * variance[t]
            bands[THIRD, k] += weight * third[t]
            bands[FINE_VARIANCE, k] += weight * variance[t] * is_fine
            bands[REGULAR_VARIANCE, k] += weight * variance[t] * regular[t] * (not is_fine)
            bands[REGULAR_DOF, k] += weight * dof[t] * regular[t]
    return total
