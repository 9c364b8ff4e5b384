"""Ids and entries that are put to a fitted model, whose own ids decide how they are read."""

import dataclasses
import datetime
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data.tables import Column, Layout, Table, named_ids
from ._arrays import Coordinates
from ._cells import TextColumn, with_text
from ._formulas import looks_like_formula, unescaped, unescaped_ids
from ._load import Content
from ._numbers import is_number
from ._options import Options
from ._read import observations_of
from ._text import TextTable, read_text

# For each axis of a model, its ids, or None if they are positions.
Known = Sequence[np.ndarray | None]


def _moment(item: object) -> pd.Timestamp | None:
    """A date, or text that spells one with the year first, which is the only order that is never in doubt."""
    if isinstance(item, datetime.date | np.datetime64) or re.match(r"\d{4}([-/])\d\d?\1\d", str(item)):
        try:
            return pd.Timestamp(item)
        except ValueError:
            return None
    return None


def _finder(known: np.ndarray) -> Callable[[object], Any]:
    """A function that gives the known id that an item spells, and otherwise the item itself, as an unknown id."""
    by_text = {str(item).strip(): item for item in known} | {str(item): item for item in known}
    by_moment: dict[Any, Any] = {}

    def find(item: object) -> Any:
        for text in (str(item), unescaped(str(item)), "'" * looks_like_formula(str(item)) + str(item)):
            if text in by_text:
                return by_text[text]
        if (moment := _moment(item)) is None:
            return str(item)
        if not by_moment:
            by_moment.update({_moment(own): own for own in known})
        if isinstance(like := known[0], datetime.datetime):
            moment = moment if moment.tzinfo else moment.tz_localize(like.tzinfo)
            return by_moment.get(moment, moment)
        return by_moment.get(moment, moment.date() if isinstance(like, datetime.date) else str(item))

    return find


def matched(ids: Sequence[object] | np.ndarray, known: np.ndarray | None) -> np.ndarray:
    """`ids` in the kind of the `known` ones: `7` and `"7"` are the same id on a command line or in a file.

    Raises `LookupError` with the first id that cannot be an integer, where the known ids are integers or,
    as None says, positions.
    """
    if known is not None and known.dtype == object:
        return np.fromiter(map(_finder(known), ids), object, len(ids))
    texts = [str(item) for item in ids]
    for text in texts:
        if not re.fullmatch(r"-?[0-9]{1,19}(\.0*)?", text) or abs(int(text.split(".")[0])) >= 2**63:
            raise LookupError(text)
    return np.array([int(text.split(".")[0]) for text in texts], np.int64)


def column_ids(column: Column, known: np.ndarray | None) -> np.ndarray:
    """A column's ids, matched to the `known` ones."""
    (column := with_text(column)).require_ids()
    if known is None or known.dtype != object:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Text among integers is an error here, and is reported below.
            if (own := column.ids()).dtype != object:
                return own
    first = np.unique(column.codes, return_index=True)[1]
    distinct = unescaped_ids(column.distinct) if isinstance(column, TextColumn) else column.cells[first]
    try:
        return matched(distinct, known)[column.codes]
    except LookupError as error:
        row = int(first[[str(item) for item in distinct].index(error.args[0])])
        raise ValueError(
            f"{column.place(row)}: {column} holds {error.args[0]!r}, but these ids must be integers"
        ) from None


def queries(content: Content, known: Known, source: Mapping[str, Any] | None, options: Options) -> Layout:
    """The columns of ids in a table of entries to predict. `source` is what the model remembers of its own table."""
    if isinstance(content, Coordinates):
        content = np.column_stack(content.ids)
    table = content if isinstance(content, Table) else Table.from_frame(pd.DataFrame(content))
    if isinstance(table, TextTable) and options.header is None and options.header_lines is None:
        # Ids can be words, so only the model can tell a first line of them from a header.
        header = _begins_with_names(table, known, source or {})
        if header is not None and header != bool(table.dialect.header):
            table = read_text(table.text, dataclasses.replace(table.options, header=header))
        elif len(table.dialect.header) > 1 and table.dialect.width == len(known):
            table = read_text(table.text, dataclasses.replace(table.options, header_lines=1))
    return Layout(table, _id_columns(table, known, source or {}, options), [], True)


def _begins_with_names(table: TextTable, known: Known, source: Mapping[str, Any]) -> bool | None:
    """True if the first line has no id of the model's, False if it begins with one for each axis, and else None."""
    if table.dialect.header:
        first = list(map(str, table.dialect.names))
    else:
        first = [str(with_text(column).cells[0]).strip() for column in table.columns]
    is_known = [[_is_known(cell, own) for cell in first] for own in known]
    if len(first) >= len(known) and all(found[axis] for axis, found in enumerate(is_known)):
        return None if any(map(is_number, first[: len(known)])) else False
    names = set(source.get("names", ())[: len(known)])
    if names <= set(first) and names:
        return True
    return True if table.size > 1 and not any(map(any, is_known)) and not any(map(is_number, first)) else None


def _is_known(cell: str, known: np.ndarray | None) -> bool:
    if known is None or known.dtype != object:
        return cell.isdecimal()
    return any(own == found for found in matched([cell], known) for own in known)


def _id_columns(table: Table, known: Known, source: Mapping[str, Any], options: Options) -> list[Column]:
    count, chosen = len(known), [column for column in table.columns if column.name != "" and column.kind != "empty"]
    by_name = {column.name: column for column in table.columns if column.name}
    remembered = [by_name.get(name) for name in [*source.get("names", ()), *[None] * count][:count]]
    named = named_ids(table.columns) if count == 2 else (None,)
    if options.columns is not None:
        chosen = table.find_all(options.columns)
    elif all(named) and not all(remembered):
        chosen = [column for column in named if column]
    elif any(remembered):
        spare = (column for column in chosen if column not in remembered)
        chosen = list(filter(None, (column or next(spare, None) for column in remembered)))
    elif not by_name and not any(source.get("names", ())) and source.get("width") == len(table.all_columns):
        # Like the model's own table it has no header, and as many columns.
        positions = source["positions"][:-1]
        chosen = table.find_all(positions) if len(positions) == count else chosen
    if len(chosen) < count or not table.size:
        raise ValueError(f"the model needs {count} ids on each line, and the table has {len(chosen)} columns of ids")
    return chosen[:count]


def known_entries(
    content: Content, layout: Layout | None, options: Options, known: Sequence[np.ndarray]
) -> Coordinates:
    """A matrix's entries for testing or validation, under the ids that the training data has."""
    if layout is not None and layout.is_long and not layout.is_tensor:
        ids = tuple(column_ids(column, own) for column, own in zip(layout.ids, known, strict=True))
        values, present = layout.listed()
        return Coordinates(tuple(axis[present] for axis in ids), values)
    observations = observations_of(content, layout, options)
    try:
        rows, cols = matched(observations.row_ids, known[0]), matched(observations.col_ids, known[1])
    except LookupError as error:
        raise ValueError(f"it has the id {error.args[0]!r}, but the training data's are integers") from None
    return Coordinates((rows[observations.rows.numpy()], cols[observations.cols.numpy()]), observations.values.numpy())
