"""What a caller may state about a file, checked."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..._checks import check_choice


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

    def __post_init__(self) -> None:
        if self.layout is not None:
            check_choice("layout", self.layout, ("long", "wide"))
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")
        if self.columns is not None and not isinstance(self.columns, list | tuple | range):
            raise TypeError(f"columns must be a list of names or positions, got {self.columns!r}")
        if self.header is not None and not isinstance(self.header, bool):
            raise TypeError(f"header must be True or False, got {self.header!r}")
        for name in ("separator", "encoding", "key"):
            if (value := getattr(self, name)) is not None and not (isinstance(value, str) and value):
                raise TypeError(f"{name} must be some text, got {value!r}")
        if self.separator is not None and not set(self.separator).isdisjoint('"\r\n'):
            raise ValueError(f"separator cannot hold a quote or a line break, got {self.separator!r}")
        if not all(isinstance(marker, str | numbers.Real) for marker in self._markers):
            raise TypeError(f"missing must be a number, a string or a list of them, got {self.missing!r}")

    @property
    def _markers(self) -> list[Any]:
        if self.missing is None:
            return []
        several = isinstance(self.missing, Iterable) and not isinstance(self.missing, str)
        return list(self.missing) if several else [self.missing]

    @property
    def text_markers(self) -> frozenset[str]:
        return frozenset(str(marker).strip() for marker in self._markers)

    @property
    def number_markers(self) -> tuple[float, ...]:
        """The markers that are numbers, which match however they are written: -200, -200.0 or -200,0."""
        found = []
        for marker in self.text_markers:
            try:
                found.append(float(marker.replace(",", ".")))
            except ValueError:
                continue
        return tuple(found)

    def refuse(self, what: str, *names: str) -> None:
        """No option is ignored: raise if one of `names` was given for a file that has no use for it."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}` does not apply to {what}")
