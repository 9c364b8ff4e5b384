"""Tensors in files: arrays of three or more dimensions, and tables with an index column for each mode."""

import numpy as np

from ...data.tables import Layout, Table
from ._arrays import Coordinates
from ._load import Content
from ._markers import warn_of_marker, without_gaps
from ._options import Options
from ._queries import column_ids


def is_tensor(content: Content, layout: Layout | None) -> bool:
    if isinstance(content, Table):
        return layout is not None and layout.is_tensor
    return (content.ndim if isinstance(content, np.ndarray) else len(content.ids)) > 2


def tensor_entries(content: Content, layout: Layout | None, options: Options) -> Coordinates:
    """The known entries. Indices are taken as they stand, so counting from 1 leaves the first slices empty."""
    if isinstance(content, Table):
        assert layout is not None
        values, present = layout.listed()
        content = Coordinates(tuple(column_ids(column, None)[present] for column in layout.ids), values)
    else:
        content = without_gaps(content, options)
    if options.missing is None:
        warn_of_marker(content if isinstance(content, np.ndarray) else content.values)
    if isinstance(content, np.ndarray):
        ids = np.nonzero(~np.isnan(content))
        return Coordinates(ids, content[ids], content.shape)
    if content.weights is not None:
        raise ValueError("it has weights, which tensor completion does not take")
    shape = content.shape or tuple(int(ids.max(initial=0)) + 1 for ids in content.ids)
    return Coordinates(content.ids, content.values, shape)
