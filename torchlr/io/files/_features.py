"""A file of side features, with the ids in its first column."""

import os

import numpy as np
import pandas as pd

from ...data.tables import Column, Table, is_identifier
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
        features = pd.DataFrame(dict(enumerate(_cells(table, column) for column in columns)), index)
        return features.set_axis([column.key for column in columns], axis=1)


def _cells(table: Table, column: Column) -> np.ndarray:
    if column.is_numeric:
        try:
            return table.matrix([column])[:, 0]
        except (TypeError, ValueError) as error:
            # Postcodes, of which only some have letters, are categories. A measurement with a slip in it is not.
            if not is_identifier(column):
                raise ValueError(str(error).split("; ")[0]) from None  # The advice on options is for the data's file.
    column = with_text(column)
    return np.where(column.gaps, np.nan, column.cells.astype(object))
