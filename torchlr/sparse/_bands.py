"""A second copy of the entries, cut into bands of columns, for a native pass that will be repeated many times.

A thread then has columns of its own and reads their entries in one stream, which is up to a third faster
than picking one panel's entries out of every row. The copy costs as much as up to a dozen passes.
"""

import itertools
import math

import torch
from torch import Tensor

from . import _native
from ._pattern import Pattern

_BAND_BYTES = 1 << 20
_SHORTEST_RUN = 16


def band_count(pattern: Pattern, H: Tensor) -> int:
    """As many for each thread as let a band's rows of H and of its gradient stay in cache. Below two, do not cut."""
    (n, m), threads, table_bytes = pattern.shape, torch.get_num_threads(), 2 * H.nbytes
    # Every band goes through all the rows, so they must be few beside the columns, and not too short.
    if table_bytes <= _BAND_BYTES or n > 2 * m:
        return 0
    most = pattern.columns.numel() // (_SHORTEST_RUN * n * threads)
    return threads * min(math.ceil(table_bytes / (_BAND_BYTES * threads)), most)


def cut_into_bands(pattern: Pattern, values: Tensor, weights: Tensor | None, count: int) -> list[_native.Sorted]:
    """At most `count` bands, with about equal numbers of entries."""
    by_columns, values, weights = _native.transpose(pattern, values, weights)
    cuts = torch.searchsorted(by_columns.pointers, torch.arange(count, device="cpu") * len(values) // count)
    bands = []
    for start, stop in itertools.pairwise(sorted({*cuts.tolist(), pattern.shape[1]})):
        band, held = by_columns.row_range(start, stop)
        bands.append(_native.transpose(band, values[held], None if weights is None else weights[held]))
    return bands
