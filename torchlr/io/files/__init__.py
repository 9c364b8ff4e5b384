"""Readers of data files. Start with `_read.py`, which picks the reader.

Libraries unpack, decode, tokenize and parse. `_text.py` finds the separator, `_header.py` where the table starts,
and `_cells.py` the decimal mark. A sheet is read as text, and the roles of all columns are found in `data/tables`.
"""

from ._arrays import Coordinates
from ._bytes import holds_model, read_bytes
from ._cells import INTEGER, is_number, looks_like_formula, unescaped
from ._frames import as_frame
from ._options import Options
from ._read import File, opened, shown
from ._text import TextTable
