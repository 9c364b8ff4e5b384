"""What the arguments ask of a column's fills."""

from argparse import Namespace
from collections.abc import Sequence

from ..completion import Limits as Rules
from ..data.tables import Column, Table


def rules_for(
    arguments: Namespace, markers: Sequence[float], table: Table | None = None, column: Column | None = None
) -> Rules:
    def bound(given: list[tuple[str | None, float]] | None) -> float | None:
        found = {None if key is None else _find(table, key): value for key, value in given or ()}
        return found.get(column, found.get(None))

    low, high = bound(arguments.min), bound(arguments.max)
    if low is not None and high is not None and low > high:
        raise ValueError(f"--min {low:g} is above --max {high:g}" + f" for {column}" * (column is not None))
    return Rules(low, high, arguments.round, arguments.bounds, markers)


def _find(table: Table | None, key: str) -> Column:
    if table is None:
        raise ValueError(f"an array has no column {key!r}; give --min and --max a number alone")
    return table.find(key)
