"""A column's cells as codes, so that each distinct cell need be examined only once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._memory import chunks

# Odd, so that multiplying by it loses nothing, and with its bits well mixed: 2⁶⁴ over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Coded(NamedTuple):
    """Cells as `distinct[codes]`, with the distinct ones in order of first appearance."""

    codes: np.ndarray
    distinct: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray) -> "Coded":
        """From strings, integers, or bytes whose width is a multiple of eight. The distinct cells are strings."""
        if cells.dtype.kind == "S":
            return _from_bytes(cells)
        codes, distinct = pd.factorize(cells)
        return cls(codes.astype(np.int32), distinct if cells.dtype == object else _strings(distinct, str))

    @classmethod
    def joined(cls, pieces: Sequence["Coded"]) -> "Coded":
        merged, distinct = cls.of(np.concatenate([piece.distinct for piece in pieces]))
        starts = np.cumsum([0, *(len(piece.distinct) for piece in pieces)])
        return cls(
            np.concatenate([merged[start:][piece.codes] for start, piece in zip(starts, pieces, strict=False)]),
            distinct,
        )

    def take(self, rows: np.ndarray) -> "Coded":
        codes, used = pd.factorize(self.codes[rows])
        return Coded(codes.astype(np.int32), self.distinct[used])


def _strings(cells: np.ndarray, spell: Callable[[Any], str] = bytes.decode) -> np.ndarray:
    return np.fromiter(map(spell, cells.tolist()), object, len(cells))


def _from_bytes(cells: np.ndarray) -> Coded:
    """Eight bytes are one integer, and integers are far quicker to hash than strings."""
    words = cells.view(np.uint64).reshape(len(cells), cells.itemsize // 8)
    keys = words[:, 0] * _MIXER
    for more in words.T[1:]:
        keys ^= keys >> np.uint64(32)
        keys += more
        keys *= _MIXER
    codes, keys = pd.factorize(keys, size_hint=1 << 16)
    distinct = np.empty(len(keys), cells.dtype)
    distinct[codes] = cells
    # Cells of more than eight bytes could, by a rare chance, share a key.
    parts = chunks(len(cells), 64) if words.shape[1] > 1 else ()
    if any((distinct.take(codes[part]).view(np.uint64) != words[part].ravel()).any() for part in parts):
        return Coded.of(_strings(cells))
    return Coded(codes.astype(np.int32), _strings(distinct))
