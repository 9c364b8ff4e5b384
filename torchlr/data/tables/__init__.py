"""Tables from pandas or a file, and the roles of their columns. Start with `_column.py`, and then `_layout.py`."""

from .._times import YEARS
from ._column import Column, Table, listed
from ._features import located_features
from ._layout import Layout, from_frame
from ._names import names_ids, word_of
from ._roles import AmbiguousTable, named_ids
