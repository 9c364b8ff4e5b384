"""From a model's predictions to numbers that can be written into their column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A fill keeps this many digits, and more where the model is so sure that they mean something.
_DIGITS = 6


class Limits(NamedTuple):
    """What the user asked of one column's fills.

    They are whole if `round`, and by default if the column is. They keep to the sign and the scale that it shows if
    they are `bounded`, unless `low` or `high` says otherwise. `markers` stand for a gap, so no fill may be one.
    """

    low: float | None = None
    high: float | None = None
    round: bool | None = None
    bounded: bool = True
    markers: Sequence[float] = ()

    def is_whole(self, known: np.ndarray) -> bool:
        # Floats beyond 2⁵³ are all whole, whatever they measure.
        shown = bool((known == np.rint(known)).all() and np.abs(known).max(initial=0) < 2**53)
        return shown if self.round is None else self.round

    def applied(
        self, predictions: np.ndarray, deviations: np.ndarray, known: np.ndarray, possible: Sequence[float]
    ) -> np.ndarray:
        """The fills, in a column with these `known` values and this `possible` range."""
        (low, high), whole = possible if self.bounded else (-np.inf, np.inf), self.is_whole(known)
        if self.low is not None:
            low, high = self.low, max(high, self.low)
        if self.high is not None:
            low, high = min(low, self.high), self.high
        if whole and np.ceil(low) > np.floor(high):
            raise ValueError(f"no whole number lies between {low:g} and {high:g}; give --no-round")
        if whole:
            low, high = np.ceil(low), np.floor(high)
        fills = (np.rint(predictions) if whole else _shortened(predictions, deviations)).clip(low, high)
        # Zero is as impossible as a negative number for a population or a rank.
        if self.bounded and self.low is None and known.min() > 0:
            fills[fills <= 0] = min(np.ceil(known.min()) if whole else known.min(), high)
        if self.bounded and self.high is None and known.max() < 0:
            fills[fills >= 0] = max(np.floor(known.max()) if whole else known.max(), low)
        for place in np.flatnonzero(np.isin(fills, self.markers)):
            step = 1.0 if whole else max(abs(fills[place]), known.std()) * 10.0**-_DIGITS
            nearby = fills[place] + step * np.arange(-len(self.markers), len(self.markers) + 1)
            free = nearby[(nearby >= low) & (nearby <= high) & ~np.isin(nearby, self.markers)]
            fills[place] = min(free, key=lambda value: abs(value - predictions[place]), default=fills[place])
        return fills + 0.0  # Which turns −0 into 0.


def _shortened(predictions: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    sizes = np.abs(predictions).clip(np.finfo(float).tiny)
    digits = np.ceil(np.log10(sizes) - np.log10(np.maximum(deviations / 1000, sizes * 1e-15))).clip(_DIGITS, 15)
    return np.array([float(f"{value:.{int(count)}g}") for value, count in zip(predictions, digits, strict=True)])
