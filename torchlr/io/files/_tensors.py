"""Tensors in files: arrays of three or more dimensions, and tables with an index column for each mode."""

import numpy as np

from ...data.tables import Column, Table, lists_tensor
from ._arrays import Coordinates
from ._load import Content
from ._options import Options
from ._queries import column_ids
from ._read import without_gaps


def is_tensor(content: Content, options: Options) -> bool:
    if not isinstance(content, Table):
        return (content.ndim if isinstance(content, np.ndarray) else len(content.ids)) > 2
    if options.layout == "wide":
        return False
    return lists_tensor(content.columns) if options.columns is None else len(options.columns) > 3


def tensor_entries(content: Content, options: Options) -> Coordinates:
    """The known entries. Indices are taken as they stand, so counting from 1 leaves the first slices empty."""
    if isinstance(content, Table):
        columns: list[Column] = content.roles("long", options.columns or range(len(content.columns))) or []
        values, present = content.values(columns[-1])
        content = Coordinates(tuple(column_ids(column, None)[present] for column in columns[:-1]), values)
    else:
        content = without_gaps(content, options)
    if isinstance(content, np.ndarray):
        ids = np.nonzero(~np.isnan(content))
        return Coordinates(ids, content[ids], content.shape)
    if content.weights is not None:
        raise ValueError("it has weights, which tensor completion does not take")
    shape = content.shape or tuple(int(ids.max(initial=0)) + 1 for ids in content.ids)
    return Coordinates(content.ids, content.values, shape)
