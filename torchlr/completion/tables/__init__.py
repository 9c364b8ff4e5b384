"""Filling the gaps in a table, whose columns are different quantities. Start with `_impute.py`, then `_filler.py`."""

from ._columns import categories_of, with_categories, with_indicators
from ._filler import Filler
from ._impute import Limits, impute
from ._mixture import Mixtures
from ._released import fill_as_released
