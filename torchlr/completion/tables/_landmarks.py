"""A sample of a table's rows, which shows what the linear model misses near them and how far its knowledge reaches.

Rows come as `Columns.standardized` makes them. Each column's errors, in units of their predictive deviations, are a
Gaussian process over the rows, with the kernel exp(−distance²) in Nyström's low-rank form.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._memory import chunks

# The kernel's rank. Twice as many gain 0.1% on real tables, and cost four times as much.
_CENTRES = 128
# The ratios of noise to signal over which the process is averaged. The last means that the linear model missed nothing.
_RIDGES = np.logspace(-2, 4, 13)[:, None]
# A row is placed by so many of the nearest landmarks.
_NEIGHBOURS = 3


class Landmarks(NamedTuple):
    """Distinct `points` and the `spacing` around each. The first are the kernel's centres, and have `weights`.

    `fragility` is that of the table's relations, as `_halves.py` finds it.
    """

    points: np.ndarray
    spacing: np.ndarray
    weights: np.ndarray
    fragility: float = 0.0

    @classmethod
    def fitted(cls, rows: np.ndarray, residuals: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Landmarks":
        """From `rows` in random order and, for each column, rows completed without its help and the errors made."""
        points = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
        centres = points[:_CENTRES]
        values, vectors = np.linalg.eigh(_kernel(centres, centres))
        kept = values > np.sqrt(np.finfo(values.dtype).eps)
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        weights = [_regression(_kernel(inputs, centres) @ whitening, errors) for inputs, errors in residuals]
        nearest = np.sort(_nearest(points, points, 1 + _NEIGHBOURS)[0])[:, 1:]
        spacing = nearest.mean(1) if nearest.size else np.full(1, np.inf)
        # In a tight cluster the spacing is no measure of how quickly relations change.
        return cls(points, np.maximum(spacing, spacing.mean()), whitening @ np.stack(weights, 1))

    @classmethod
    def none(cls, columns: int) -> "Landmarks":
        """Landmarks that correct nothing, and to which no row is new."""
        return cls(np.zeros((1, columns)), np.full(1, np.inf), np.zeros((1, columns)))

    def corrections(self, rows: np.ndarray) -> np.ndarray:
        """The expected error of the linear model, in every column of these completed rows."""
        return _kernel(rows, self.points[: len(self.weights)]) @ self.weights

    def includes(self, rows: np.ndarray) -> np.ndarray:
        """Which of these rows, as the linear model completes them, are landmarks themselves."""
        nearest = self.points[_nearest(rows, self.points, 1)[1][:, 0]]
        return np.isclose(rows, nearest).all(1)

    def doubt(self, rows: np.ndarray, were_fitted: np.ndarray) -> np.ndarray:
        """The odds that a loose relation fails in each of these completed rows.

        They grow with the distance to the nearest landmarks, in units of those landmarks' own spacing. A fragile
        relation is in doubt even among them, since the gaps of a row that was not fitted may hide how it differs.
        """
        distances, nearest = _nearest(rows, self.points, _NEIGHBOURS)
        remoteness = np.maximum(distances.sum(1) / self.spacing[nearest].sum(1), 1)
        return remoteness - 1 + self.fragility * remoteness**2 * ~were_fitted


def _squared_distances(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.maximum((rows**2).sum(1)[:, None] + (points**2).sum(1) - 2 * rows @ points.T, 0)


def _kernel(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.exp(-_squared_distances(rows, centres))


def _nearest(rows: np.ndarray, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances from each row to its `count` nearest points, in no order, and which those are."""
    count = min(count, len(points))
    distances, places = np.empty((len(rows), count)), np.empty((len(rows), count), int)
    for part in chunks(len(rows), len(points)):
        squares = _squared_distances(rows[part], points)
        places[part] = np.argpartition(squares, count - 1, axis=1)[:, :count]
        distances[part] = np.sqrt(np.take_along_axis(squares, places[part], 1))
    return distances, places


def _regression(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Ridge regression, averaged over the ridges by their marginal likelihoods."""
    if not (size := np.abs(targets).max(initial=0)):
        return np.zeros(features.shape[1])
    targets, (values, vectors) = targets / size, np.linalg.eigh(features.T @ features)
    projected = targets @ features @ vectors
    unexplained = targets @ targets - (projected**2 / (values + _RIDGES)).sum(1)
    deviance = len(targets) * np.log(unexplained) + np.log1p(values / _RIDGES).sum(1)
    shares = np.exp((deviance.min() - deviance) / 2)
    return size * vectors @ (projected * (shares @ (1 / (values + _RIDGES)))) / shares.sum()
