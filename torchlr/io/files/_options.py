"""What a caller may state about a file, checked."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._checks import check_choice, check_integer
from ...data.tables import Table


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
        if self.layout is not None:
            check_choice("layout", self.layout, ("long", "wide"))
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")
        for name in ("columns", "ignore"):
            if (value := getattr(self, name)) is not None and not isinstance(value, list | tuple | range):
                raise TypeError(f"{name} must be a list of names or positions, got {value!r}")
        if both := [key for key in self.ignore or () if key in (self.columns or ())]:
            raise ValueError(f"{both[0]!r} is in both `columns` and `ignore`")
        if self.skip is not None:
            check_integer("skip", self.skip, 0)
        if self.header_lines is not None and check_integer("header_lines", self.header_lines) and self.header is False:
            raise ValueError("`header_lines` does not apply to a table without a header")
        if self.header is not None and not isinstance(self.header, bool):
            raise TypeError(f"header must be True or False, got {self.header!r}")
        for name in ("separator", "encoding", "key"):
            if (value := getattr(self, name)) is not None and not (isinstance(value, str) and value):
                raise TypeError(f"{name} must be some text, got {value!r}")
        if self.separator is not None and not set(self.separator).isdisjoint('"\r\n'):
            raise ValueError(f"separator cannot hold a quote or a line break, got {self.separator!r}")
        for key, marker in self._markers:
            if not isinstance(marker, str | numbers.Real):
                raise TypeError(f"missing must be a number, a string or a list of them, got {self.missing!r}")
            if key is not None and _number(marker) is None:
                raise TypeError(f"`missing` for one column must be a number, got {marker!r} for {key!r}")

    @property
    def _markers(self) -> list[tuple[Any, Any]]:
        """Each marker after the column that it holds for, or None for all."""
        found: list[tuple[Any, Any]] = []
        for item in _listed(self.missing):
            for key, markers in item.items() if isinstance(item, Mapping) else [(None, item)]:
                found += [(key, marker) for marker in _listed(markers)]
        return found

    @property
    def text_markers(self) -> frozenset[str]:
        return frozenset(str(marker).strip() for key, marker in self._markers if key is None)

    @property
    def number_markers(self) -> list[tuple[Any, float]]:
        """The markers that are numbers, which match however they are written: -200, -200.0 or -200,0."""
        return [(key, number) for key, marker in self._markers if (number := _number(marker)) is not None]

    @property
    def name_columns(self) -> bool:
        """Whether they speak of columns, which only a table has."""
        return bool(self.columns is not None or self.ignore or any(key is not None for key, _ in self._markers))

    def apply_to(self, table: Table) -> None:
        table.markers = [(key if key is None else table.find(key).position, mark) for key, mark in self.number_markers]
        table.ignore(self.ignore or ())

    def refuse(self, what: str, *names: str) -> None:
        """No option is ignored: raise if one of `names` was given for a file that has no use for it."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}` does not apply to {what}")


def _listed(item: Any) -> list[Any]:
    several = isinstance(item, Iterable) and not isinstance(item, str | Mapping)
    return list(item) if several else [item] * (item is not None)


def _number(marker: Any) -> float | None:
    try:
        return float(str(marker).replace(",", "."))
    except ValueError:
        return None
