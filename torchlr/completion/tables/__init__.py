"""Filling the gaps in a table, whose columns are different quantities. Start with `_filler.py`."""

from ._columns import Columns
from ._filler import Filler
from ._landmarks import Landmarks
