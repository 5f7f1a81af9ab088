"""The reducers, in the order in which they finish."""

from typing import Any

from streamcit.analysis.reducers.base import Reducer
from streamcit.analysis.reducers.independence import RowTest
from streamcit.analysis.reducers.numbers import Numbers
from streamcit.analysis.reducers.rates import Rates
from streamcit.analysis.reducers.segments import Segments
from streamcit.analysis.reducers.units import UnitTest

# Exactly one of the two tests applies to a question, and creates its Result.
REDUCERS: tuple[type[Reducer[Any]], ...] = (RowTest, UnitTest, Numbers, Rates, Segments)
