"""What is known of rows or columns besides their entries, as numbers of like size."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy  # It loads `sparse` at first use, which spares every other reader of tables the wait.
import torch
from torch import Tensor

from ..._memory import require_memory
from .._arrays import is_sparse, known_cells
from .._labels import Labels, as_ids
from .._times import as_dates
from ._column import NUMERIC
from ._names import COLUMN_NAMES, ROW_NAMES, stem_of

# More features than this give way to their principal components, since a sweep costs in proportion.
_MOST = 256
# A number counts as at most so many standard deviations from its column's mean.
_FAR = 5.0


def located_features(features: Any, labels: Labels, name: str) -> tuple[Labels, Tensor]:
    """The `labels`, followed by any ids that only the features have; and a row of numbers for each."""
    if isinstance(features, pd.Series | pd.DataFrame):
        features = _indexed_by_id(pd.DataFrame(features), labels, name)
        ids, matrix = as_ids(features.index, f"the index of {name}"), _encoded(features, name)
    else:
        matrix = _from_array(features, name)
        ids = _ids_of_rows(matrix.shape[0], labels, name)
    wider, positions = labels.extended(ids, name)
    if not (positions < labels.size).any():
        raise ValueError(f"{name} shares no id with the data: its first is {ids[:1].tolist()[0]!r}")
    require_memory(24.0 * wider.size * min(matrix.shape[1], _MOST), f"the table of {name}")
    dense = _reduced(matrix)
    dense = dense[:, np.ptp(dense, axis=0) > 0]
    if not dense.shape[1]:
        warnings.warn(f"{name} tells nothing: no column varies, or has a value that two ids share", stacklevel=4)
    # An id with no features is an average one.
    table = np.zeros((wider.size, dense.shape[1]))
    table[positions.numpy()] = dense - dense.mean(0)
    return wider, torch.from_numpy(table)


def _indexed_by_id(frame: pd.DataFrame, labels: Labels, name: str) -> pd.DataFrame:
    """As `read_csv` leaves a table, its ids are in a column, which shows by its name or by holding more of them."""
    if frame.empty:
        raise ValueError(f"{name} is empty")
    if frame.index.dtype.kind == "i" and frame.index.name is None:
        known, own_names = pd.Index(labels.all_ids(), tupleize_cols=False), (*ROW_NAMES, *COLUMN_NAMES, "id")
        by_index = known.isin(frame.index).sum()
        for key, column in frame.select_dtypes(exclude=["bool", "floating"]).items():
            found = known.isin(column).sum() if pd.api.types.is_hashable(column.iloc[0]) else 0
            if found >= max(by_index, 1) and (stem_of(key) in own_names or (found > by_index and column.is_unique)):
                frame = frame.set_index(key)
                break
            if found >= max(by_index, 1) and column.is_unique and (column != frame.index).any():
                advice = f"use set_index({key!r}), or name the index with rename_axis"
                raise ValueError(f"the ids of {name} could be its index or its column {key!r}: {advice}")
    if not frame.index.is_unique:
        raise ValueError(f"{name} lists the id {frame.index[frame.index.duplicated()].tolist()[0]!r} twice")
    return frame


def _ids_of_rows(count: int, labels: Labels, name: str) -> np.ndarray:
    """An array has a row for each id in their order, or else the id k has its row k."""
    ids = labels.all_ids()
    if count == labels.size:
        return ids
    if ids.dtype == object or ids.min() < 0 or ids.max() >= count:
        raise ValueError(f"{name} has {count} rows, and the data {labels.size} ids; pass a DataFrame indexed by id")
    return np.arange(count)


def _from_array(features: Any, name: str) -> scipy.sparse.csr_array:
    array = features.detach().cpu().double() if isinstance(features, Tensor) else features
    array = array if is_sparse(array) else np.asarray(array)
    if array.ndim not in (1, 2) or 0 in array.shape:
        found = f"shape {tuple(array.shape)}" if array.ndim else type(features).__name__
        raise TypeError(f"{name} must be a DataFrame, a matrix with a row for each id, or a sparse one; got {found}")
    if not is_sparse(array):
        return _encoded(pd.DataFrame(array).infer_objects(), name)
    indices, values, shape = known_cells(array, name)
    matrix = scipy.sparse.csr_array((values, indices), shape, np.float64)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} holds a value that is not finite")
    sizes = abs(matrix).max(axis=0).toarray().ravel()
    return scipy.sparse.csr_array(matrix * (2 / np.where(sizes > 0, sizes, 1)))


def _encoded(frame: pd.DataFrame, name: str) -> scipy.sparse.csr_array:
    parts = []
    for key, column in frame.items():
        known, numbers = column.notna().to_numpy(), np.full(len(column), np.nan)
        cells = column[known].to_numpy(object)
        is_numeric = pd.api.types.infer_dtype(cells) in (*NUMERIC, "empty")
        if column.dtype == "category" or not (found := (cells,) if is_numeric else as_dates(cells)):
            parts.append(_categories(column))
            continue
        numbers[known] = found[0]
        if np.isinf(numbers).any():
            raise ValueError(f"the column {key!r} of {name} holds an infinite value")
        parts.append(scipy.sparse.csr_array(_standardized(numbers)))
    return scipy.sparse.hstack(parts, format="csr")


def _standardized(numbers: np.ndarray) -> np.ndarray:
    """The numbers with their mean in the gaps, beside a mark for those gaps, which may tell something too."""
    known = ~np.isnan(numbers)
    if not known.any() or not (span := np.ptp(numbers[known])):
        return 2.0 * known[:, None]
    if len(np.unique(numbers[known])) == 2:  # A yes or no is a category, however rare.
        values = 2 * (numbers - numbers[known].min()) / span
    else:
        values = ((numbers - numbers[known].mean()) / numbers[known].std()).clip(-_FAR, _FAR)
    return np.column_stack([np.where(known, values, values[known].mean()), *[2.0 * ~known] * (not known.all())])


def _categories(column: pd.Series) -> scipy.sparse.csr_array:
    """A column for each value that two ids share. A cell may hold several: as a list, or as text like "a|b"."""
    cells = column.astype(object).reset_index(drop=True)
    tags = cells.map(lambda cell: cell.split("|") if isinstance(cell, str) else cell).explode().dropna()
    codes, distinct = pd.factorize(tags.map(str))
    matrix = scipy.sparse.csr_array((np.ones(len(codes)), (tags.index, codes)), (len(column), len(distinct))).sign()
    return 2 * matrix[:, np.flatnonzero(matrix.sum(0) > 1)]


def _reduced(matrix: scipy.sparse.csr_array) -> np.ndarray:
    if matrix.shape[1] <= _MOST:
        return matrix.toarray()
    if matrix.shape[0] <= 4 * _MOST:
        squares, vectors = np.linalg.eigh((matrix @ matrix.T).toarray())
        return (vectors * np.sqrt(squares.clip(0)))[:, squares > 1e-9 * squares[-1]][:, -_MOST:]
    U, s, _ = scipy.sparse.linalg.svds(matrix, _MOST, tol=1e-3, v0=np.cos(np.arange(min(matrix.shape))))
    return U * s
