"""Parquet and Feather, through pyarrow. A table keeps its Arrow form, so that filling it changes no type."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import require_extra
from ._arrays import reading
from ._fills import Fill

PARQUET, FEATHER = "Parquet", "Feather"


def _pyarrow(format: str) -> Any:
    require_extra("pyarrow.parquet", "parquet", format)
    return require_extra("pyarrow", "parquet", format)


def read_arrow(content: bytes, format: str) -> Any:
    pa = _pyarrow(format)
    with reading(f"{format} file"):
        if format == PARQUET:
            return pa.parquet.ParquetFile(pa.BufferReader(content)).read()
        return (pa.ipc.open_file if content.startswith(b"ARROW1") else pa.ipc.open_stream)(content).read_all()


def read_folder(folder: Path) -> Any:
    """The Parquet files in a folder as one table. Folders such as `year=2024` add a column."""
    pa = _pyarrow("a folder of Parquet files")
    import pyarrow.dataset as ds

    # Writers leave marks and checksums beside the data, under names that begin with _ or a dot.
    paths = [path for path in folder.rglob("*") if not re.search(r"(^|/)[._]", path.relative_to(folder).as_posix())]
    files = sorted((path for path in paths if path.is_file()), key=_natural_order)
    for path in files:
        with path.open("rb") as file:
            if file.read(4) != b"PAR1":
                raise ValueError(f"a folder is read only if all its files are Parquet, and {path.name} is not")
    if not files:
        raise ValueError("it is a folder with no Parquet file in it")
    keys = [path.name.split("=", 1) for path in paths if path.is_dir() and "=" in path.name]
    # Arrow would read `zip=02166` as the integer 2166.
    texts = {name for name, key in keys if not re.fullmatch(r"0|-?[1-9]\d{0,17}|__HIVE_DEFAULT_PARTITION__", key)}
    schema = pa.schema({name: pa.string() if name in texts else pa.int64() for name, _ in sorted(keys)})
    with reading("folder of Parquet files"):
        stored = pa.unify_schemas([pa.parquet.read_schema(path) for path in files], promote_options="permissive")
        schema = pa.schema([field for field in schema if field.name not in stored.names])
        parts = {"partitioning": ds.partitioning(schema, flavor="hive"), "partition_base_dir": folder.as_posix()}
        whole = pa.schema([*stored, *schema], stored.metadata)
        return ds.dataset([path.as_posix() for path in files], whole, "parquet", **parts).to_table()


def _natural_order(path: Path) -> list[Any]:
    """`part-2` comes before `part-10`."""
    return [int(piece) if place % 2 else piece for place, piece in enumerate(re.split(r"([0-9]+)", str(path)))]


def as_frame(table: Any) -> pd.DataFrame:
    """Any table that speaks Arrow's protocol, as polars' does. Integers with a gap stay exact."""
    return _pyarrow("a polars or Arrow table").table(table).to_pandas(integer_object_nulls=True)


def fill_arrow(table: Any, fills: Sequence[Fill]) -> Any:
    pa, pc = _pyarrow(PARQUET), require_extra("pyarrow.compute", "parquet", PARQUET)
    about = table.schema.pandas_metadata or {}
    # What pandas saved of its index is no column of the frame.
    places = [place for place, name in enumerate(table.column_names) if name not in about.get("index_columns", ())]
    for fill in fills:
        place = places[fill.column.position]
        field, stored = table.field(place), table.column(place).combine_chunks()
        cells = stored.dictionary_decode() if pa.types.is_dictionary(field.type) else stored
        if pa.types.is_decimal(cells.type):
            values = pa.array(fill.values).cast(cells.type)
        else:
            values = pa.array(fill.as_dtype(cells.type.to_pandas_dtype()))
        mask = np.zeros(len(cells), bool)
        mask[fill.rows] = True
        filled = pc.replace_with_mask(cells.cast(values.type), pa.array(mask), values)
        if values.type != cells.type:
            about["columns"] = [entry for entry in about.get("columns", ()) if entry["field_name"] != field.name]
        elif cells is not stored:  # The categories keep their order.
            known = pa.concat_arrays([stored.dictionary, values]).unique()
            indices = pc.index_in(filled, known).cast(field.type.index_type)
            filled = pa.DictionaryArray.from_arrays(indices, known, ordered=field.type.ordered)
        table = table.set_column(place, field.with_type(filled.type), filled)
    if table.schema.pandas_metadata in (None, about):
        return table
    return table.replace_schema_metadata({**table.schema.metadata, b"pandas": json.dumps(about)})


def from_frame(frame: pd.DataFrame, index: bool, format: str) -> Any:
    pa, frame = _pyarrow(format), frame.copy(deep=False)
    for place, (_, series) in enumerate(frame.items()):
        try:
            pa.array(series)
        except (pa.ArrowException, OverflowError):  # An Arrow column has one type, and text can hold any other.
            frame.isetitem(place, series.map(str, na_action="ignore"))
    return pa.Table.from_pandas(frame.rename(columns=str), preserve_index=index)


def arrow_bytes(table: Any, format: str) -> bytes:
    pa = _pyarrow(format)
    sink = pa.BufferOutputStream()
    if format == PARQUET:
        pa.parquet.write_table(table, sink)
    else:
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table.unify_dictionaries())
    return sink.getvalue().to_pybytes()
