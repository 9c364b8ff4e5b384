"""From a model's estimates to numbers that their column could hold."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.tables import Column, Table

# A fill keeps this many digits, and more where the model is so sure that they mean something.
_DIGITS = 6


@dataclass(frozen=True)
class Rules:
    """What the user asked of one column's fills. `markers` stand for a gap, so no fill may be one."""

    low: float | None
    high: float | None
    round: bool | None
    bounded: bool
    markers: Sequence[float]

    def limits(self, possible: np.ndarray) -> tuple[float, float]:
        """The bounds that the user gave, and for the others those that are `possible` by the data."""
        low, high = possible if self.bounded else (-np.inf, np.inf)
        if self.low is not None:
            low, high = self.low, max(high, self.low)
        if self.high is not None:
            low, high = min(low, self.high), self.high
        return low, high

    def is_whole(self, known: np.ndarray) -> bool:
        # Floats beyond 2⁵³ are all whole, whatever they measure.
        shown = bool((known == np.rint(known)).all() and np.abs(known).max(initial=0) < 2**53)
        return shown if self.round is None else self.round

    def applied(
        self, estimates: np.ndarray, deviations: np.ndarray, known: np.ndarray, possible: np.ndarray
    ) -> np.ndarray:
        """The fills, in a column with these `known` values."""
        (low, high), whole = self.limits(possible), self.is_whole(known)
        if whole and np.ceil(low) > np.floor(high):
            raise ValueError(f"no whole number lies between {low:g} and {high:g}; give --no-round")
        if whole:
            low, high = np.ceil(low), np.floor(high)
        fills = (np.rint(estimates) if whole else _shortened(estimates, deviations)).clip(low, high)
        # Zero is as impossible as a negative number for a population or a rank.
        if self.bounded and self.low is None and known.min() > 0:
            fills[fills <= 0] = min(np.ceil(known.min()) if whole else known.min(), high)
        if self.bounded and self.high is None and known.max() < 0:
            fills[fills >= 0] = max(np.floor(known.max()) if whole else known.max(), low)
        for place in np.flatnonzero(np.isin(fills, self.markers)):
            step = 1.0 if whole else max(abs(fills[place]), known.std()) * 10.0**-_DIGITS
            nearby = fills[place] + step * np.arange(-len(self.markers), len(self.markers) + 1)
            free = nearby[(nearby >= low) & (nearby <= high) & ~np.isin(nearby, self.markers)]
            fills[place] = min(free, key=lambda value: abs(value - estimates[place]), default=fills[place])
        return fills + 0.0  # Which turns −0 into 0.


def _shortened(estimates: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    sizes = np.abs(estimates).clip(np.finfo(float).tiny)
    digits = np.ceil(np.log10(sizes) - np.log10(np.maximum(deviations / 1000, sizes * 1e-15))).clip(_DIGITS, 15)
    return np.array(
        [
            float(f"{value:.{count}g}")
            for value, count in zip(estimates.tolist(), digits.astype(int).tolist(), strict=True)
        ]
    )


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
