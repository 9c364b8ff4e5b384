"""Tables from pandas or a file, and the roles of their columns. Start with `_table.py`."""

from ._column import Column, spread
from ._roles import AmbiguousTable, lists_tensor, named_ids, names_ids
from ._table import Table, from_frame
