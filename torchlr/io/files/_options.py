"""What a caller may state about a file, checked."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import check_choice, check_integer
from ...data.tables import Table
from ._cells import GAPS, is_number

_TYPES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("columns", "ignore"), (list | tuple | range, "a list of names or positions")),
    **dict.fromkeys(("separator", "encoding", "key"), (str, "some text")),
    "header": (bool, "True or False"),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_observations`. None leaves a matter to be found from the file."""

    layout: str | None = None
    columns: Sequence[Any] | None = None
    missing: Any = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    key: str | None = None
    skip: int | None = None
    ignore: Sequence[Any] | None = None
    header_lines: int | None = None

    def __post_init__(self) -> None:
        for name, (kind, words) in _TYPES.items():
            if (value := getattr(self, name)) is not None and (not isinstance(value, kind) or value == ""):
                raise TypeError(f"{name} must be {words}, got {value!r}")
        check_choice("layout", self.layout or "long", ("long", "wide"))
        check_choice("decimal", self.decimal or ".", ".,")
        check_integer("skip", self.skip or 0, 0)
        if self.header_lines is not None and check_integer("header_lines", self.header_lines) and self.header is False:
            raise ValueError("`header_lines` does not apply to a table without a header")
        if set(self.separator or "") & set('"\r\n'):
            raise ValueError(f"separator cannot hold a quote or a line break, got {self.separator!r}")
        for key, marker in self.markers:
            if not isinstance(marker, str | numbers.Real) or (key is not None and not is_number(str(marker))):
                raise TypeError(f"missing must be numbers or text, and for one column a number, got {self.missing!r}")

    @property
    def markers(self) -> list[tuple[Any, Any]]:
        """Each marker of gaps, after the column that it holds for, or None for all."""
        groups = (item.items() if isinstance(item, Mapping) else [(None, item)] for item in _listed(self.missing))
        return [(key, marker) for group in groups for key, markers in group for marker in _listed(markers)]

    @property
    def gaps(self) -> frozenset[str]:
        return GAPS | {str(marker).strip() for key, marker in self.markers if key is None}

    @property
    def number_markers(self) -> list[tuple[Any, float]]:
        """The markers that are numbers, which match however they are written: -200, -200.0 or -200,0."""
        return [(key, float(str(one).replace(",", "."))) for key, one in self.markers if is_number(str(one))]

    def applied_to(self, table: Table) -> Table:
        table.markers = [(key if key is None else table.find(key), marker) for key, marker in self.number_markers]
        table.ignored = table.find_all(self.ignore or ())
        return table

    def refuse(self, what: str, *names: str) -> None:
        """No option is ignored: raise if one of `names` was given for a file that has no use for it."""
        if given := [name for name in names if getattr(self, name) is not None]:
            raise ValueError(f"`{given[0]}` does not apply to {what}")


def _listed(item: Any) -> list[Any]:
    return [] if item is None else list(item) if np.iterable(item) and not isinstance(item, str | Mapping) else [item]
