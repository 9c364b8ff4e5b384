"""Ids and entries that are put to a fitted model, whose own ids decide how they are read."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from ...data.tables import Column, Table, named_ids
from ._arrays import Coordinates
from ._cells import TextColumn
from ._load import Content
from ._options import Options
from ._read import observations_of


def matched(ids: Sequence[object] | np.ndarray, known: np.ndarray | None) -> np.ndarray:
    """`ids` in the kind of the `known` ones: `7` and `"7"` are the same id on a command line or in a file.

    Raises `LookupError` with the first id that cannot be an integer, where the known ids are integers or,
    as None says, positions.
    """
    if known is not None and known.dtype == object:
        by_text = {str(item): item for item in known}
        return np.fromiter((by_text.get(str(item), str(item)) for item in ids), object, len(ids))
    texts = [str(item) for item in ids]
    for text in texts:
        if not re.fullmatch(r"-?[0-9]{1,19}(\.0*)?", text) or abs(int(text.split(".")[0])) >= 2**63:
            raise LookupError(text)
    return np.array([int(text.split(".")[0]) for text in texts], np.int64)


def column_ids(column: Column, known: np.ndarray | None) -> np.ndarray:
    """A column's ids, matched to the `known` ones."""
    if column.is_blank.any() or known is None or known.dtype != object:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Text among integers is an error here, and is reported below.
            if (own := column.ids()).dtype != object:
                return own
    first = np.unique(column.codes, return_index=True)[1]
    distinct = column.distinct if isinstance(column, TextColumn) else column.cells[first]
    try:
        return matched(distinct, known)[column.codes]
    except LookupError as error:
        row = int(first[[str(item) for item in distinct].index(error.args[0])])
        raise ValueError(
            f"{column.place(row)}: {column} holds {error.args[0]!r}, but these ids must be integers"
        ) from None


def id_columns(table: Table, count: int, options: Options) -> list[Column]:
    """The `count` columns of ids in a table of entries to predict. Any others are passed over."""
    if options.columns is not None:
        chosen = [table.find(key) for key in options.columns]
    elif count == 2 and all(named := named_ids(table.columns)):
        chosen = [column for column in named if column]
    else:
        chosen = [column for column in table.columns if column.name != "" and column.kind != "empty"]
    if len(chosen) < count or not len(chosen[0].cells):
        raise ValueError(f"the model needs {count} ids on each line, and the table has {len(chosen)} columns of ids")
    return chosen[:count]


def known_entries(content: Content, options: Options, known: Sequence[np.ndarray]) -> Coordinates:
    """A matrix's entries for testing or validation, under the ids that the training data has."""
    if isinstance(content, Table) and (roles := content.roles(options.layout, options.columns)):
        ids = tuple(column_ids(column, own) for column, own in zip(roles[:2], known, strict=True))
        values, present = content.values(roles[-1])
        return Coordinates(tuple(axis[present] for axis in ids), values)
    observations = observations_of(content, options)
    try:
        rows, cols = matched(observations.row_ids, known[0]), matched(observations.col_ids, known[1])
    except LookupError as error:
        raise ValueError(f"it has the id {error.args[0]!r}, but the training data's are integers") from None
    return Coordinates((rows[observations.rows.numpy()], cols[observations.cols.numpy()]), observations.values.numpy())
