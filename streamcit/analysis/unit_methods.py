"""Plan the test under --unit, for all rows or for each of several segments."""

import math
from dataclasses import replace

from streamcit.analysis.context import Context
from streamcit.stats.independence.methods import METHODS
from streamcit.stats.rates.layout import Layout
from streamcit.stats.units.decision import UnitMethod
from streamcit.stats.units.design import MOST_CELLS, Coding, UnitDesign

_NUMBERS_FOR_SEGMENTS = 1 << 21  # the budget for all segments' buckets
_NUMBERS_IN_A_CELL = 4  # of one bucket
_FEWEST_BUCKET_BITS = 5


def design_by_level(context: Context, most_cells: int = MOST_CELLS) -> UnitDesign:
    """The design with a feature for each level, or for each group of rare levels."""
    x, y = context.levels
    return UnitDesign.of(x.rows, y.rows, context.design.seed_word, most_cells)


def unit_method(context: Context, by_level: UnitDesign) -> UnitMethod:
    design, direction, designs = context.design, context.direction, [by_level]
    if direction:
        outcomes = Coding.of_indicators(direction.layout.outcomes, design.l2)
        designs = _one_sided(by_level, direction.layout, outcomes, direction.side)
    elif design.x_scores is not None and design.y_scores is not None:
        x, y = Coding.of_scores(design.x_scores), Coding.of_scores(design.y_scores)
        designs = [by_level.pooled_only(x, y)]
    return UnitMethod(design.record, tuple(designs))


def _one_sided(by_level: UnitDesign, layout: Layout, y: Coding, side: int) -> list[UnitDesign]:
    if layout.baseline is None or not layout.pairs:
        return []
    return [by_level.one_sided(level, layout.baseline, y, side) for level in layout.levels.tolist()]


def unit_method_for_segments(context: Context, segments: int, unit_bits: int) -> UnitMethod:
    return _fitted(unit_method(context, _design_for(context, segments)), segments, unit_bits)


def ordered_unit_methods(context: Context, groups: int, unit_bits: int) -> list[UnitMethod]:
    """One method for each part of numbers/passes.py. A numeric Y is in its measure's groups."""
    by_level, measure, side = (
        _design_for(context, groups),
        context.measure,
        context.settings.comparison.side,
    )
    x = by_level.x if context.x_scores is None else Coding.of_scores(context.x_scores)
    codings = [by_level.y]
    if measure:
        scores = measure.scale.scaled, measure.scale.ranks
        codings = [Coding.of_scores(measure.scale.averaged(own, measure.groups)) for own in scores]
    designs = [[by_level.pooled_only(x, y)] for y in codings]
    if side:
        designs = [_one_sided(by_level, context.mean_layout, codings[0], side)]
    return [_fitted(UnitMethod(METHODS["cmh"], tuple(own)), groups, unit_bits) for own in designs]


def _design_for(context: Context, groups: int) -> UnitDesign:
    """With many groups each gets fewer buckets and then fewer cells, to bound the memory."""
    return design_by_level(context, min(max(_room(groups) >> _FEWEST_BUCKET_BITS, 4), MOST_CELLS))


def _room(groups: int) -> int:
    """For one group's cells times its buckets."""
    return _NUMBERS_FOR_SEGMENTS // (_NUMBERS_IN_A_CELL * groups)


def _fitted(method: UnitMethod, groups: int, unit_bits: int) -> UnitMethod:
    cells = max(sum(math.prod(each.table) for each in method.designs), 1)
    bits = max((_room(groups) // cells).bit_length() - 1, _FEWEST_BUCKET_BITS)
    designs = (
        replace(each, unit_bits=unit_bits, bucket_bits=min(each.bucket_bits, bits))
        for each in method.designs
    )
    return replace(method, designs=tuple(designs))
