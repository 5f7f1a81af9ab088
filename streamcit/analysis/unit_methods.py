"""Plan the test under --unit, for all rows or for each of several segments."""

import math
from dataclasses import replace

from streamcit.analysis.context import Context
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
        layout, designs = direction.layout, []
        if layout.baseline is not None and layout.pairs:
            arguments = layout.baseline, layout.outcomes, direction.side
            designs = [by_level.one_sided(level, *arguments) for level in layout.levels.tolist()]
    elif design.x_scores is not None and design.y_scores is not None:
        x, y = Coding.of_scores(design.x_scores), Coding.of_scores(design.y_scores)
        designs = [by_level.pooled_only(x, y)]
    return UnitMethod(design.record, tuple(designs))


def unit_method_for_segments(context: Context, segments: int, unit_bits: int) -> UnitMethod:
    """With many segments each gets fewer buckets and then fewer cells, to bound the memory."""
    room = _NUMBERS_FOR_SEGMENTS // (_NUMBERS_IN_A_CELL * segments)  # for cells times buckets
    most_cells = min(max(room >> _FEWEST_BUCKET_BITS, 4), MOST_CELLS)
    method = unit_method(context, design_by_level(context, most_cells))
    cells = max(sum(math.prod(each.table) for each in method.designs), 1)
    bits = max((room // cells).bit_length() - 1, _FEWEST_BUCKET_BITS)
    designs = (
        replace(each, unit_bits=unit_bits, bucket_bits=min(each.bucket_bits, bits))
        for each in method.designs
    )
    return replace(method, designs=tuple(designs))
