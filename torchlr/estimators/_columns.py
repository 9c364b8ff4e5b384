"""What a table's own values show of its columns, and how that tempers a linear model's predictions."""

from dataclasses import dataclass

import numpy as np

# A value that is the least or the greatest of its column more often than this is taken for the end of its scale.
_TIES = 2
# A prediction leaves its column's range only if it lies so many standard deviations beyond,
_SURE = 3.0
# and then by at most this share of the range, unless its deviation is far below the second share.
_REACH, _EXACT = 0.2, 1e-3
# The model is trusted in full for rows up to so many times as surprising as any that it was fitted to.
_FAMILIAR = 2.0


@dataclass(frozen=True)
class Columns:
    """For each column: whether it `varies`, its `mean`, its `seen` range and its `possible` one, as (low, high).

    `familiar` is the surprise up to which a row is like those of the table.
    """

    varies: np.ndarray
    mean: np.ndarray
    seen: np.ndarray
    possible: np.ndarray
    familiar: float

    @classmethod
    def of(cls, table: np.ndarray, varies: np.ndarray, surprises: np.ndarray) -> "Columns":
        known = ~np.isnan(table)
        low, high = np.fmin.reduce(table).astype(np.float64), np.fmax.reduce(table).astype(np.float64)
        is_share, signed = (low >= 0) & (high <= 1), (low < 0) & (high > 0)
        least = np.where((table == low).sum(0) > _TIES, low, np.where(low >= 0, 0.0, -np.inf))
        most = np.where(is_share, 1.0, np.where(~signed & (low < 0), 0.0, np.inf))
        most = np.where((table == high).sum(0) > _TIES, high, most)
        seen = np.where(known.any(0), [low, high], [[-np.inf], [np.inf]])
        mean = np.nansum(table, 0, np.float64) / np.maximum(known.sum(0), 1)
        return cls(varies, mean, seen, np.array([least, most]), _FAMILIAR * float(surprises.max()) or np.inf)

    @classmethod
    def unknown(cls, count: int) -> "Columns":
        """Columns that temper nothing."""
        everything = np.full((2, count), [[-np.inf], [np.inf]])
        return cls(np.ones(count, bool), np.zeros(count), everything, everything, np.inf)

    def tempered(self, cols: np.ndarray, mean: np.ndarray, deviation: np.ndarray, surprises: np.ndarray) -> np.ndarray:
        """The fills for cells of these columns, from their predictive distributions and their rows' surprises."""
        # A row unlike any in the table may not follow its relations, so its gaps fall back toward the means.
        mean = mean + (self.mean[cols] - mean) * (1 - 1 / np.maximum(surprises / self.familiar, 1))
        low, high = self.seen[:, cols]
        inside = mean.clip(low, high)
        if (out := np.flatnonzero((mean != inside) & (high > low))).size:
            excess, width, deviation = (mean - inside)[out], (high - low)[out], deviation[out]
            reach = width * (_REACH + _EXACT * width / deviation)
            inside[out] += (excess / (1 + (_SURE * deviation / excess) ** 2)).clip(-reach, reach)
        return inside.clip(*self.possible[:, cols])
