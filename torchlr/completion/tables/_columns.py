"""What a table's own values show of its columns, and the range in which that keeps a prediction."""

from typing import NamedTuple

import numpy as np

# A value that is the least or the greatest of its column more often than this is taken for the end of its scale.
_TIES = 2
# A prediction leaves its column's range only if it lies so many standard deviations beyond,
_SURE = 3.0
# and then by at most this share of the range, unless its deviation is far below the second share.
_REACH, _EXACT = 0.2, 1e-3


class Columns(NamedTuple):
    """For each column: whether it `varies`, its `mean` and `scale`, and its `seen` and `possible` (low, high).

    The scale is the standard deviation, unless outliers inflate that. `levels` counts the distinct values.
    """

    varies: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    seen: np.ndarray
    possible: np.ndarray
    levels: np.ndarray | float = np.inf

    @classmethod
    def of(cls, table: np.ndarray, varies: np.ndarray, scale: np.ndarray) -> "Columns":
        known, low, high = ~np.isnan(table), np.fmin.reduce(table), np.fmax.reduce(table)
        is_share, signed = (low >= 0) & (high <= 1), (low < 0) & (high > 0)
        least = np.where((table == low).sum(0) > _TIES, low, np.where(low >= 0, 0.0, -np.inf))
        most = np.where(is_share, 1.0, np.where(~signed & (low < 0), 0.0, np.inf))
        most = np.where((table == high).sum(0) > _TIES, high, most)
        seen = np.where(known.any(0), [low, high], [[-np.inf], [np.inf]])
        mean = np.nansum(table, 0) / np.maximum(known.sum(0), 1)
        values = (column[kept] for column, kept in zip(table.T, known.T, strict=True))
        std, levels = np.array([(own.std() if len(own) else 0.0, len(np.unique(own))) for own in values]).T
        scale = np.where(varies & (std > 0), np.minimum(scale, std), np.inf)
        return cls(varies, mean, scale, seen, np.array([least, most]), levels)

    @classmethod
    def unknown(cls, count: int) -> "Columns":
        """Columns that hold back no prediction."""
        everything = np.full((2, count), [[-np.inf], [np.inf]])
        return cls(np.ones(count, bool), np.zeros(count), np.full(count, np.inf), everything, everything)

    def standardized(self, table: np.ndarray) -> np.ndarray:
        """Rows as points whose distance is a root mean square over the columns that vary.

        A value counts for at most one scale beyond its column's range, so that one wild cell cannot decide a distance.
        """
        low, high = self.seen
        return (table.clip(low - self.scale, high + self.scale) - self.mean) / (
            self.scale * np.sqrt(max(1, self.varies.sum()))
        )

    def in_range(self, cols: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """The fills for cells of these columns, from their predictive distributions."""
        low, high = self.seen[:, cols]
        inside = mean.clip(low, high)
        if (out := np.flatnonzero((mean != inside) & (high > low))).size:
            excess, width, deviation = (mean - inside)[out], (high - low)[out], deviation[out]
            reach = width * (_REACH + _EXACT * width / deviation)
            inside[out] += (excess / (1 + (_SURE * deviation / excess) ** 2)).clip(-reach, reach)
        return inside
