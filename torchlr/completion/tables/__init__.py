"""Filling the gaps in a table, whose columns are different quantities. Start with `_impute.py`, then `_filler.py`."""

from ._columns import categories_of, with_categories, with_codes
from ._filler import Filler
from ._impute import Imputed, impute
from ._limits import Limits
from ._released import fill_as_released
