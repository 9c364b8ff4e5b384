"""What a command reads: files, models, and ids in the model's own kind. To a shell or a file, `7` is also `"7"`."""

import contextlib
import dataclasses
import datetime
import os
import re
import tempfile
import unicodedata
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import completion
from ..data.tables import Column, Layout, Table, named_ids, word_of
from ..io import files


def reading_options(arguments: Namespace) -> files.Options:
    return files.Options(**{one.name: getattr(arguments, one.name, None) for one in dataclasses.fields(files.Options)})


def load_model(path: str, stored: bytes | None = None) -> Any:
    """`stored` is the content of a pipe which has been read already."""
    if os.path.isfile(path) and path != "-":
        return completion.load(path)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "model")).write_bytes(stored or files.read_bytes(path))
        try:
            return completion.load(copy)
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), files.shown(path))) from None


def known_ids(model: Any) -> list[Any]:
    """For each axis of a model, its ids, or None if they are a tensor's positions."""
    if isinstance(model, completion.TensorModel):
        return [None] * len(model.shape)
    return [model.ids] * 2 if isinstance(model, completion.DistanceModel) else [model.row_ids, model.col_ids]


def matched(ids: Any, known: np.ndarray | None, complaint: Callable[[str], str] = str) -> np.ndarray:
    """`ids` in the kind of the `known` ones. The `complaint` is about one that must be an integer, and cannot."""
    if known is None or known.dtype != object:
        if isinstance(ids, np.ndarray) and ids.dtype != object:
            return ids
        if wrong := [text for text in map(str, ids) if not re.fullmatch(r"-?[0-9]{1,18}(\.0*)?", text)]:
            raise ValueError(complaint(wrong[0]))
        return np.array([int(str(item).split(".")[0]) for item in ids], np.int64)
    spellings = {_loosely(str(item)): item for item in known} | {str(item): item for item in known}

    def find(text: str) -> Any:
        key, unknown = _loosely(text), text
        if isinstance(key, pd.Timestamp) and isinstance(known[0], datetime.datetime):
            key = unknown = key if key.tzinfo else key.tz_localize(known[0].tzinfo)
        elif isinstance(key, pd.Timestamp) and isinstance(known[0], datetime.date):
            unknown = key.date()
        return spellings.get(text, spellings.get(key, unknown))

    return np.fromiter(map(find, map(str, ids)), object, len(ids))


def _loosely(text: str) -> pd.Timestamp | str:
    """What the spellings of an id have in common. Only with the year first is a date never in doubt."""
    if re.match(r"\d{4}([-/])\d\d?\1\d", text):
        with contextlib.suppress(ValueError):
            return pd.Timestamp(text)
    return " ".join(unicodedata.normalize("NFC", files.unescaped(text)).split())


def column_ids(column: Column, known: np.ndarray | None, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of text among integers, which here is either right or an error.
        labels, positions = column.labelled(rows)
    ids = matched(labels.all_ids(), known, lambda one: column.complaint(one, ", but these ids must be integers"))
    return ids[positions.numpy()]


def entries(file: files.File, known: Sequence[np.ndarray | None] | None = None) -> files.Coordinates:
    """A file's entries under the `known` ids. A tensor's indices are taken as they stand, from 0 or from 1."""
    known = known or [None] * file.order
    if file.order != len(known):
        raise ValueError(f"its entries have {file.order} indices, and the model's have {len(known)}")
    if (layout := file.layout) and layout.is_long:
        ids = tuple(column_ids(one, own, layout.entries) for one, own in zip(layout.ids, known, strict=True))
        content: Any = files.Coordinates(ids, np.asarray(file.known())[layout.entries, 0])
    elif file.order == 2:
        data, complaint = file.observations(), "it has the id {!r}, but the training data's are integers".format
        rows, cols = matched(data.row_ids, known[0], complaint), matched(data.col_ids, known[1], complaint)
        return files.Coordinates((rows[data.rows.numpy()], cols[data.cols.numpy()]), data.values.numpy())
    elif isinstance(content := file.known(), np.ndarray):
        return files.Coordinates(ids := np.nonzero(~np.isnan(content)), content[ids], content.shape)
    if content.weights is not None:
        raise ValueError("it has weights, which tensor completion does not take")
    return content if content.shape or file.order == 2 else content._replace(shape=[i.max() + 1 for i in content.ids])


def queries(file: files.File, known: Sequence[np.ndarray | None], source: dict[str, Any]) -> list[Column]:
    """The columns of ids in a file of entries to predict. `source` is what the model remembers of its own table."""
    content, count, names = file.content, len(known), source.get("names", [])[: len(known)]
    if not isinstance(content, Table):
        file.content = Table.from_frame(pd.DataFrame(np.transpose(getattr(content, "ids", None) or content.T)))
    elif isinstance(content, files.TextTable) and file.options.header is None and file.options.header_lines is None:
        # Ids can be words, so only the model can tell a first line of them from a header.
        first = next(cells for line, cells in content.text.sample.items() if line >= content.header.start)
        words = [cell for cell in first if not files.is_number(cell)]
        found = [own is not None and own.dtype == object and np.isin(matched(words, own), own).any() for own in known]
        is_header = (names and set(map(word_of, names)) <= set(map(word_of, first))) or (
            words == first and not any(found) and content.size > 1
        )
        if (is_header or all(found)) and len(content.header) != bool(is_header):
            options = dataclasses.replace(file.options, header=bool(is_header), header_lines=1 if is_header else None)
            file.content = files.TextTable(content.text, options)
    table = file.content
    has_names, named = any([*names, *(one.name for one in table.columns)]), named_ids(table.columns) * (count == 2)
    chosen = [column for column in table.columns if column.name != "" and column.kind != "empty"]
    remembered = [table.named(name) for name in [*names, *[None] * count][:count]]
    if file.options.columns is not None:
        chosen = table.find_all(file.options.columns)
    elif named and all(named) and not all(remembered):
        chosen = list(named)
    elif any(remembered):
        spare = (column for column in chosen if column not in remembered)
        chosen = list(filter(None, (column or next(spare, None) for column in remembered)))
    elif not has_names and source.get("width") == len(table.all_columns) and len(names) == count:
        chosen = table.find_all(source["positions"][:count])  # Like the model's own table, it has no header.
    if len(chosen) < count:
        raise ValueError(f"the model needs {count} ids on each line, and the table has {len(chosen)} columns of ids")
    file.layout = Layout(table, chosen[:count], [])
    return file.layout.ids


def read_features(path: str, known: np.ndarray) -> pd.DataFrame | np.ndarray:
    """A table with the ids in its first column, as a DataFrame that is indexed by them. An array stays as it is."""
    with files.opened(path) as file:
        if isinstance(table := file.content, np.ndarray):
            return table
        if not isinstance(table, Table) or not (columns := table.columns[table.index is None :]):
            raise ValueError("features need a table with the ids in its first column, and other columns beside it")
        # A first column with no name may hold the row numbers that pandas and R save, and another one the ids.
        is_numbered = (first := table.columns[0]).name == "" and first.kind == "whole"
        if is_numbered and known.dtype == object and not first.cells.isin(known).any():
            first, *columns = columns
        cells = [np.where(column.gaps, np.nan, column.cells.to_numpy(object)) for column in columns]
        for place, column in enumerate(columns):
            try:
                cells[place] = table.matrix([column])[:, 0] if column.is_numeric else cells[place]
            except (TypeError, ValueError) as error:
                # Postcodes, of which only some have letters, are categories. A measurement with a slip in it is not.
                if not column.is_identifier:
                    raise ValueError(str(error).split("; ")[0]) from None  # The advice is on the data's options.
            if is_numbered and cells[place].dtype != object:  # The library looks for the ids among any integers.
                cells[place] = pd.to_numeric(cells[place], downcast="integer")
        index = column_ids(first, known) if table.index is None else table.index
        return pd.DataFrame(dict(enumerate(cells)), index).set_axis([column.key for column in columns], axis=1)
