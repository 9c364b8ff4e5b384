"""Readers and writers of data files. Start with `_read.py`, and then `_load.py`, which picks the reader.

Text goes from `_bytes.py` through `_decoding.py`, `_dialect.py` and `_body.py` to `_text.py`. For writing, start with
`_write.py` for results, and `_filled.py` for a file whose gaps were filled.
"""

from ._arrays import Coordinates
from ._arrow import as_frame
from ._bytes import Source
from ._description import aligned, describe, describe_columns
from ._features import read_features
from ._filled import write_filled, write_filled_array
from ._fills import Fill
from ._load import Content, File, about, both_readings, is_model, load, shown
from ._markers import warn_of_marker, without_gaps
from ._options import Options
from ._output import check_output, holds_array, write_bytes
from ._queries import column_ids, known_entries, matched, queries
from ._read import (
    for_tensor,
    layout_of,
    load_layout,
    names_tensor,
    observations_of,
    read_choices,
    read_observations,
    warn_of_markers,
    wide_layout,
)
from ._tensors import is_tensor, tensor_entries
from ._write import write_array, write_frame
