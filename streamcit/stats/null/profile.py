"""What a shard reports about one statistic, so that the driver can build its null distribution.

Strata are put in bands by the largest step that their term can take, on a logarithmic scale, and
their moments are summed within each band. Strata whose steps are too large for a continuous curve
are also listed, by class. More strata only raise the variance, and with it the step size that a
curve can absorb. So a shard's list always includes every class that the driver will need.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcit.errors import UsageError
from streamcit.jit import numeric_kernel
from streamcit.messages import message
from streamcit.stats.independence.terms import Shapes, Terms
from streamcit.stats.null.classes import Classes, classes_of
from streamcit.stats.tables.strata import Strata

_BANDS = 256
# There are two bands for each doubling of the step. The fractional offset keeps round numbers away
# from the edges, where a rounding error could change their band.
_BAND_OFFSET = 128.37
_BAND_SCALE = 2**_BAND_OFFSET
BAND_TOPS = 2 ** ((np.arange(_BANDS) + 1 - _BAND_OFFSET) / 2)  # each band's largest step
# The rows of Profile.bands. FINE_VARIANCE is the variance of strata whose values are closely spaced
# for their standard deviation. REGULAR_VARIANCE is that of the other strata that are `regular`,
# which means that all their cells are nearly normal. REGULAR_DOF counts all regular strata.
STRATA, VALUE, VARIANCE, THIRD, FINE_VARIANCE, REGULAR_VARIANCE, REGULAR_DOF = range(7)

# A curve is trusted with steps up to this fraction of its standard deviation.
_SMOOTH_STEP = 1 / 16
# From this many degrees of freedom in all, the sum over regular strata counts as continuous.
CONTINUOUS_DOF = 6
# Extra bands to list, so that a state can lose some variance without scoring all strata again.
_SPARE_BANDS = 1
_MOST_CLASSES = {"auto": 20_000, "permutation": 500_000}


@dataclass(frozen=True)
class Profile:
    """One statistic's sums over a set of strata, by band, and the classes with large steps."""

    mean: float  # the statistic's null mean
    bands: np.ndarray  # indexed by STRATA, VALUE and so on, and then by band
    classes: Classes  # the classes of all strata in bands above `floor`
    floor: int

    def total(self, column: int) -> float:
        return float(self.bands[column].sum())

    @property
    def lists_all_lumpy(self) -> bool:
        """Whether `classes` includes every stratum whose steps are too large for a curve."""
        unlisted = self.bands[STRATA, last_smooth_band(self.bands) + 1 : self.floor + 1]
        return not unlisted.any()

    @property
    def is_lumpy(self) -> bool:
        """Whether the null is so discrete that a curve would be badly wrong.

        That is so if most of the variance comes from steps larger than the standard deviation.
        """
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
                    + message("too many for {--calibration:permutation}. Use {--calibration:auto}.")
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
    """Return a profile for each statistic. A floor of None lists as many classes as are needed."""
    band = np.empty((len(terms), len(members)), np.int64)
    sums = np.zeros((len(terms), REGULAR_DOF + 1, _BANDS))
    means = [_add_to_bands(members, shapes, own, band[k], sums[k]) for k, own in enumerate(terms)]
    chosen = [
        max(last_smooth_band(own) - _SPARE_BANDS, -1) if floor is None else floor
        for own, floor in zip(sums, floors, strict=True)
    ]
    return tuple(map(Profile, means, sums, classes_of(tables, members, list(band), chosen), chosen))


def last_smooth_band(bands: np.ndarray) -> int:
    """Return the highest band whose steps are small enough for a curve, or −1 if there is none.

    The steps are compared with the variance of the sum's smooth part. Lumpy strata in higher bands
    are not in that part, because a rare large jump does not fill the gaps between small steps.
    """
    continuous = bands[FINE_VARIANCE]
    if bands[REGULAR_DOF].sum() >= CONTINUOUS_DOF:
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
    """Add each table to its band, and return the sum of the null means.

    `band` receives each table's band, or −1 if its term cannot vary.
    """
    value, mean, variance, third, largest_step, spacing = terms
    total, dof, regular = 0.0, shapes.dof, shapes.regular
    for t in range(len(members)):
        weight, band[t] = float(members[t]), -1
        total += weight * mean[t]
        if variance[t] > 0:
            # A float's exponent bits are the integer part of its base-2 logarithm.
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
