"""A file of side features, with the ids in its first column."""

import os

import numpy as np
import pandas as pd

from ...data.tables import Column, Table
from ._cells import with_text
from ._load import about, load
from ._options import Options
from ._queries import column_ids


def read_features(path: str | os.PathLike[str], known: np.ndarray) -> pd.DataFrame | np.ndarray:
    """A table as a DataFrame whose index has the kind of the `known` ids. An array stays as it is."""
    with about(path):
        table = load(path, Options()).content
        if isinstance(table, np.ndarray):
            return table
        if not isinstance(table, Table) or len(table.columns) + (table.index is not None) < 2:
            raise ValueError("features need a table with the ids in its first column, and other columns beside it")
        columns = table.columns[table.index is None :]
        index = column_ids(table.columns[0], known) if table.index is None else table.index
        return pd.DataFrame({column.position: _cells(column) for column in columns}, index)


def _cells(column: Column) -> np.ndarray:
    if column.is_numeric:
        try:
            return column.numbers()
        except (TypeError, ValueError):  # Codes, such as postcodes, of which only some have letters.
            pass
    column = with_text(column)
    return np.where(column.gaps, np.nan, column.cells.astype(object))
