"""The formats of matrices and tensors: Matrix Market, NumPy and MATLAB."""

import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads `io` and `sparse` at first use.

from ..._memory import require_memory
from ._bytes import choose, reading

_INDEX_NAMES = "i j k l m", "i j k l", "i j k", "i j", "rows cols", "row col", "rows columns", "users items"
_VALUE_NAMES = "values", "vals", "value", "data", "ratings"


class Coordinates(NamedTuple):
    """Values with one array of ids for each axis. With a `shape`, the ids are positions."""

    ids: tuple[np.ndarray, ...]
    values: np.ndarray
    shape: Any = None
    weights: np.ndarray | None = None


def _stored(matrix: Any) -> np.ndarray | Coordinates:
    if not scipy.sparse.issparse(matrix):
        return matrix
    getattr(matrix, "check_format", dict)(full_check=True)  # A bad index could crash the conversion.
    return Coordinates(((stored := matrix.tocoo()).row, stored.col), stored.data, stored.shape)


def _matrix_market(content: bytes, _: None) -> tuple[np.ndarray | Coordinates, None]:
    content = b"\n".join(content.strip().splitlines()) + b"\n"
    with reading("Matrix Market"):
        n, m, count, form, kind, symmetry = scipy.io.mminfo(io.BytesIO(content))
    require_memory(16.0 * (n + m) + 24.0 * (n * m if form == "array" else count), f"a {n} x {m} matrix and its entries")
    # SciPy reads a number as far as it makes sense, so that `2,5` would become 2, and fills up a short array.
    value = {"pattern": [], "integer": [rb"[+-]?\d+"]}.get(kind, [rb"[+-]?(?:[\d.]+(?:e[+-]?\d+)?|inf|infinity|nan)"])
    entry = rb"[ \t]+".join([rb"\d+"] * 2 * (form != "array") + value * (1 + (kind == "complex")))
    start = next(re.finditer(rb"(?m)^[ \t]*\d.*\n", content)).end()
    if fault := re.compile(rb"(?mi)^(?![ \t]*(?:%b)?[ \t]*$).*" % entry).search(content, start):
        line = content.count(b"\n", 0, fault.start()) + 1
        raise ValueError(f"line {line} is not an entry of the declared kind: {fault[0][:60].decode(errors='ignore')!r}")
    due = {"general": n * m, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    if form == "array" and (found := len(re.findall(rb"\S.*", content[start:]))) != due:
        raise ValueError(f"a {symmetry} {n} x {m} array has {due} values, but the file has {found}")
    with reading("Matrix Market"):
        return _stored(scipy.io.mmread(io.BytesIO(content))), None


def _numpy(content: bytes, key: str | None) -> tuple[np.ndarray | Coordinates, str | None]:
    """The data, and its name if it is one array among those of an archive."""
    with reading("a NumPy file"):
        if isinstance(arrays := np.load(io.BytesIO(content), allow_pickle=False), np.ndarray):
            return arrays, None
        if key is None and {"format", "shape", "data"} <= set(arrays):
            return _stored(scipy.sparse.load_npz(io.BytesIO(content))), None
        values = next((arrays[name] for name in _VALUE_NAMES if name in arrays and key is None), None)
        names = next((names for names in map(str.split, _INDEX_NAMES) if set(names) <= set(arrays)), None)
        if values is None or not (names or "indices" in arrays):
            return arrays[name := choose(list(arrays), key, "array")], name
        ids = [arrays[name] for name in names] if names else arrays["indices"]
        ids = tuple(ids if names or len(ids) != len(values) else np.transpose(ids))
        if any(axis.shape != values.shape for axis in ids):
            raise ValueError(f"its ids and values differ in shape: {[axis.shape for axis in ids]}, {values.shape}")
        shape = tuple(arrays["shape"].tolist()) if "shape" in arrays else None
        return Coordinates(ids, values, shape, arrays.get("weights")), None


def _matlab(content: bytes, key: str | None) -> tuple[np.ndarray | Coordinates, str]:
    """The data and its name. The fields of a struct are named as in MATLAB, such as `Problem.A`."""
    with reading("a MATLAB file"):
        arrays = dict(_fields(scipy.io.loadmat(io.BytesIO(content))))
    # The SuiteSparse collection keeps its matrix here, and lists apart the known zeros, which MATLAB cannot store.
    name = choose(list(arrays), "Problem.A" if key in (None, "Problem") and "Problem.A" in arrays else key, "array")
    if name == "Problem.A" and (zeros := arrays.get("Problem.Zeros")):
        ids, values = np.hstack([arrays[name].ids, zeros.ids]), np.r_[arrays[name].values, 0 * zeros.values]
        return Coordinates(tuple(ids), values, zeros.shape), name
    return arrays[name], name


def _fields(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays of numbers among these variables, and in their structs at any depth."""
    for name, item in ((name, item) for name, item in variables.items() if hasattr(item, "dtype") and name[0] != "_"):
        own = {field: item[field].item() for field in item.dtype.names or () if item.size == 1}
        if {"subs", "vals", "size"} <= set(own):  # A sparse tensor of the Tensor Toolbox, which counts from 1.
            shape = tuple(map(int, own["size"].ravel()))
            yield prefix + name, Coordinates(tuple(own["subs"].T.astype(np.int64) - 1), own["vals"].ravel(), shape)
        elif item.dtype.kind in "biufc" and math.prod(item.shape) > 1:
            yield prefix + name, _stored(item)
        else:
            yield from _fields(own, f"{prefix}{name}.")


READERS: dict[str, Any] = {"Matrix Market": _matrix_market, "NumPy": _numpy, "MATLAB": _matlab}
