"""The user's data, checked once: `Observations`, ids, standardization and hold-outs.

Start with `_observations.py`. Tables need pandas, so they stand apart in `tables/`.
"""

from .._old_paths import publish
from ._arrays import as_numbers, as_real, check_dtype, check_finite, dtype_on, is_array, is_sparse, to_tensor
from ._held_out import FOLDS, Blocks, along_time, held_out, seen_slices
from ._labels import Labels, as_ids, as_positions, broadcast_pairs, pair_positions
from ._observations import Observations, RowTimes, as_indices, as_triple, check_shape, from_array
from ._standardization import (
    Standardization,
    choose_standardization,
    cold_start_standardization,
    column_standardization,
    plausibility,
    series_standardization,
    slice_scales,
    table_standardization,
)
from ._times import APART, Clock, time_labels

publish(__name__)
