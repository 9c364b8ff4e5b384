"""The numbers that go into a column's gaps, in the form that each format needs."""

import decimal
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.tables import Column


@dataclass(frozen=True)
class Fill:
    """`values` for these `rows` of a column. If they are `whole`, a column of integers stays one."""

    column: Column
    rows: np.ndarray
    values: np.ndarray
    whole: bool

    def as_dtype(self, dtype: Any) -> np.ndarray:
        return cast_fills(self.values, dtype, self.whole)

    def as_objects(self) -> list[Any]:
        """As Python's numbers, of the same type as the column's other cells."""
        kinds = set(map(type, self.column.cells[~self.column.gaps].tolist()))
        if kinds == {decimal.Decimal}:
            return [decimal.Decimal(repr(value)) for value in self.values.tolist()]
        return list(map(kinds.pop() if self.whole and kinds in ({bool}, {int}) else float, self.values.tolist()))

    def as_text(self) -> list[str]:
        return [f"{value:.0f}" if self.whole else repr(value) for value in self.values.tolist()]


def cast_fills(values: np.ndarray, dtype: Any, whole: bool) -> np.ndarray:
    """`values` in this dtype and within its range; or as they are, if it cannot hold fractions and they have some."""
    kind = np.dtype(dtype).kind
    if kind == "b":
        return values > 0.5 if whole else values
    if kind != "f" and not whole:
        return values
    limits: Any = np.finfo(dtype) if kind == "f" else np.iinfo(dtype)
    return values.clip(limits.min, limits.max).astype(dtype)
