"""Readers and writers of data files. Start with `_read.py`, and then `_load.py`, which picks the reader."""

from ._arrays import Coordinates
from ._load import Content, about, load
from ._options import Options
from ._queries import column_ids, id_columns, known_entries, matched
from ._read import observations_of, read_observations, warn_of_marker, wide_parts, without_gaps
from ._tensors import is_tensor, tensor_entries
from ._write import check_output, holds_array, write_array, write_filled, write_frame
