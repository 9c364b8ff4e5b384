"""The formats of matrices and tensors: Matrix Market, NumPy, MATLAB and FROSTT."""

import contextlib
import io
import math
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._memory import require_memory
from ._bytes import choose

_INDEX_NAMES = (
    *(tuple("ijklm"[:order]) for order in (5, 4, 3, 2)),
    *(("rows", "cols"), ("row", "col"), ("rows", "columns"), ("users", "items")),
)
_VALUE_NAMES = "values", "vals", "value", "data", "ratings"


@dataclass(frozen=True)
class Coordinates:
    """Values with one array of ids for each axis. With a `shape`, the ids are positions."""

    ids: tuple[np.ndarray, ...]
    values: np.ndarray
    shape: tuple[int, ...] | None = None
    weights: np.ndarray | None = None

    def take(self, which: np.ndarray) -> "Coordinates":
        weights = None if self.weights is None else self.weights[which]
        return Coordinates(tuple(ids[which] for ids in self.ids), self.values[which], self.shape, weights)


def _stored(matrix: Any) -> np.ndarray | Coordinates:
    if isinstance(matrix, np.ndarray | Coordinates):
        return matrix
    stored = matrix.tocoo()
    return Coordinates((stored.row, stored.col), stored.data, stored.shape)


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Report the many ways in which a library fails on a damaged file as one `ValueError`."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(f"the {what} does not fit in memory: {error}") from None
    except (
        *(ValueError, OSError, EOFError, KeyError, IndexError, TypeError, OverflowError),
        *(zipfile.BadZipFile, zlib.error, SyntaxError),  # Damaged XML raises the last.
    ) as error:
        if "allow_pickle" in str(error):
            raise ValueError("it holds Python objects, which are not safe to load") from None
        raise ValueError(f"it is not a sound {what}: {error}") from None


def read_matrix_market(text: str) -> np.ndarray | Coordinates:
    import scipy.io

    text = text.strip() + "\n"
    banner = text[: text.index("\n")].lower().split()
    if "complex" in banner:
        raise ValueError("it holds complex values, and only real matrices can be completed")
    if size := re.search(r"^[ \t]*(\d+)[ \t]+(\d+)(?:[ \t]+(\d+))?[ \t]*$", text, re.M):
        n, m = int(size[1]), int(size[2])
        count = n * m if size[3] is None else int(size[3])
        require_memory(16.0 * (n + m) + 24.0 * count, f"a {n} x {m} matrix with {count} entries")
        _check_entries(text, size.end() + 1, "integer" in banner, "pattern" in banner, size[3] is not None)
        if size[3] is None:  # SciPy would fill up a symmetric array with zeros.
            due = {"general": n * m, "skew-symmetric": n * (n - 1) // 2}.get(banner[-1], n * (n + 1) // 2)
            if (found := len(text[size.end() :].split())) != due:
                raise ValueError(f"a {banner[-1]} {n} x {m} array has {due} values, but the file has {found}")
    with reading("Matrix Market file"):
        return _stored(scipy.io.mmread(io.BytesIO(text.encode())))


def _check_entries(text: str, start: int, integer: bool, pattern: bool, indexed: bool) -> None:
    """SciPy reads a number as far as it makes sense, so that `2,5` would become 2."""
    value = r"[+-]?\d+" if integer else r"[+-]?(?:[\d.]+(?:e[+-]?\d+)?|inf|infinity|nan)"
    entry = r"[ \t]+".join([r"\d+"] * (2 * indexed) + [value] * (not pattern))
    if fault := re.compile(rf"^(?![ \t]*(?:{entry})?[ \t]*$).*", re.M | re.I).search(text, start):
        line = text.count("\n", 0, fault.start()) + 1
        raise ValueError(f"line {line} is not an entry of the declared kind: {fault[0][:60]!r}")


def read_npy(content: bytes) -> np.ndarray:
    with reading("NumPy file"):
        stream = io.BytesIO(content)
        first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    require_memory(float(math.prod(shape)) * max(dtype.itemsize, 8), f"an array of shape {shape}")
    with reading("NumPy file"):
        return np.load(io.BytesIO(content), allow_pickle=False)


def read_npz(content: bytes, key: str | None) -> tuple[np.ndarray | Coordinates, str | None]:
    """The data, and its name if it is one array among those of the archive."""
    with reading("NumPy archive"):
        archive = np.load(io.BytesIO(content), allow_pickle=False)
        unpacked = sum(member.file_size for member in archive.zip.infolist())
    require_memory(2.0 * unpacked, "this archive, unpacked,")
    with reading("NumPy archive"):
        if key is None and {"format", "shape", "data"} <= set(archive):
            import scipy.sparse

            matrix = scipy.sparse.load_npz(io.BytesIO(content))
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return _stored(matrix), None
        if key is None and (coordinates := _coordinates(archive)):
            return coordinates, None
    name = choose(list(archive), key, "array")
    with reading("NumPy archive"):
        return archive[name], name


def _coordinates(arrays: Mapping[str, np.ndarray]) -> Coordinates | None:
    """Arrays named `rows`, `cols` and `values`, or `indices` and `values`, with any `shape` and `weights`."""
    values = next((arrays[name] for name in _VALUE_NAMES if name in arrays), None)
    ids = next((tuple(arrays[name] for name in pair) for pair in _INDEX_NAMES if set(pair) <= set(arrays)), ())
    if values is None:
        return None
    if not ids and "indices" in arrays:
        indices = arrays["indices"]
        ids = tuple(indices.T if len(indices) == len(values) else indices)
    if any(axis.shape != values.shape for axis in ids):
        raise ValueError(f"its ids and values differ in shape: {[axis.shape for axis in ids]}, {values.shape}")
    shape = tuple(arrays["shape"].tolist()) if "shape" in arrays else None
    return Coordinates(ids, values, shape, arrays.get("weights")) if ids else None


def read_matlab(content: bytes, key: str | None) -> tuple[np.ndarray | Coordinates, str]:
    """The data and its name. The fields of a struct are named as in MATLAB, such as `Problem.A`."""
    import scipy.io

    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's version 7.3 files are not read; save it with -v7")
    with reading("MATLAB file"):
        listed = scipy.io.whosmat(io.BytesIO(content))
        structs = [name for name, _, kind in listed if kind in ("struct", "object")]
        fields = dict(_fields(scipy.io.loadmat(io.BytesIO(content), variable_names=structs))) if structs else {}
    names = [name for name, shape, kind in listed if math.prod(shape) > 1 and kind not in ("struct", "object", "char")]
    # The SuiteSparse collection keeps its matrix here, beside right-hand sides and notes.
    if key in (None, "Problem") and "Problem.A" in fields:
        key = "Problem.A"
    name = choose([*names, *fields], key, "array")
    with reading("MATLAB file"):
        found = fields[name] if name in fields else scipy.io.loadmat(io.BytesIO(content), variable_names=[name])[name]
        found = _stored(found)
        if name == "Problem.A" and "Problem.Zeros" in fields and isinstance(found, Coordinates):
            # MATLAB stores no zero, so the entries that are known to be zero are listed apart.
            zeros = fields["Problem.Zeros"].tocoo()
            ids = np.r_[found.ids[0], zeros.row], np.r_[found.ids[1], zeros.col]
            found = Coordinates(ids, np.r_[found.values, np.zeros(zeros.nnz)], found.shape)
    return found, name


def _fields(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in these structs, at any depth."""
    for name, item in variables.items():
        if not hasattr(item, "dtype"):
            continue
        if item.dtype.names and item.size == 1:
            own = {field: item[field].item() for field in item.dtype.names}
            if {"subs", "vals", "size"} <= set(own):  # A sparse tensor of the Tensor Toolbox, which counts from 1.
                shape = tuple(map(int, own["size"].ravel()))
                yield prefix + name, Coordinates(tuple(own["subs"].T.astype(np.int64) - 1), own["vals"].ravel(), shape)
            else:
                yield from _fields(own, f"{prefix}{name}.")
        elif item.dtype.kind in "biufc" and math.prod(item.shape) > 1:
            yield prefix + name, item
