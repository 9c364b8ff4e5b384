"""A sample of a table's rows, which shows what the linear model misses near them and how far its knowledge reaches.

Rows come as `Columns.standardized` makes them. Each column's errors, in units of their predictive deviations, are a
Gaussian process over the rows, with the kernel exp(−distance²) in Nyström's low-rank form.
"""

from collections.abc import Iterable, Sequence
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

    `fragility` is that of the table's relations, as `_halves.py` finds it. `roots` holds a square root of the posterior
    covariance of each column's weights, and `left` the share of its squared errors that the process cannot explain.
    """

    points: np.ndarray
    spacing: np.ndarray
    weights: np.ndarray
    fragility: float = 0.0
    roots: Sequence[np.ndarray] = ()
    left: np.ndarray | float = 1.0

    @classmethod
    def fitted(cls, rows: np.ndarray, residuals: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Landmarks":
        """From `rows` in random order and, for each column, rows completed without its help and the errors made."""
        points = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
        centres = points[:_CENTRES]
        values, vectors = np.linalg.eigh(_kernel(centres, centres))
        kept = values > np.sqrt(np.finfo(values.dtype).eps)
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        fits = (_regression(_kernel(inputs, centres) @ whitening, errors) for inputs, errors in residuals)
        # The roots are most of what a filler holds, and need few digits.
        unwhitened = ((whitening @ mean, (whitening @ root).astype(np.float32), left) for mean, root, left in fits)
        weights, roots, left = zip(*unwhitened, strict=True)
        nearest = np.sort(_nearest(points, points, 1 + _NEIGHBOURS)[0])[:, 1:]
        spacing = nearest.mean(1) if nearest.size else np.full(1, np.inf)
        # In a tight cluster the spacing is no measure of how quickly relations change.
        return cls(points, np.maximum(spacing, spacing.mean()), np.stack(weights, 1), roots=roots, left=np.array(left))

    @classmethod
    def none(cls, columns: int) -> "Landmarks":
        """Landmarks that correct nothing, and to which no row is new."""
        return cls(np.zeros((1, columns)), np.full(1, np.inf), np.zeros((1, columns)))

    def corrections(self, rows: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The expected errors of the linear model in the `gaps` of these completed rows.

        Where the process rests on few rows, it is unsure of an error, and that one counts for less: for half, if its
        posterior variance is as large as the linear model's own.
        """
        kernel = _kernel(rows, self.points[: len(self.weights)])
        errors = kernel @ self.weights
        for column, root in enumerate(self.roots):
            errors[gaps[:, column], column] /= 1 + ((kernel[gaps[:, column]] @ root) ** 2).sum(1)
        return errors[gaps]

    def includes(self, rows: np.ndarray) -> np.ndarray:
        """Which of these rows, as the linear model completes them, are landmarks themselves."""
        nearest = self.points[_nearest(rows, self.points, 1)[1][:, 0]]
        return np.isclose(rows, nearest).all(1)

    def remoteness(self, rows: np.ndarray) -> np.ndarray:
        """The distance from each completed row to the nearest landmarks, in their own spacings, and at least 1."""
        distances, nearest = _nearest(rows, self.points, _NEIGHBOURS)
        return np.maximum(distances.sum(1) / self.spacing[nearest].sum(1), 1)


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


def _regression(features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Ridge regression, averaged over the ridges by their marginal likelihoods: the weights' mean, a root of their
    covariance, and the noise's share of the targets' mean square."""
    if not (size := np.abs(targets).max(initial=0)):
        return np.zeros(features.shape[1]), np.zeros((features.shape[1], 0)), 1.0
    targets, (values, vectors) = targets / size, np.linalg.eigh(features.T @ features)
    projected = targets @ features @ vectors
    unexplained = targets @ targets - (projected**2 / (values + _RIDGES)).sum(1)
    deviance = len(targets) * np.log(unexplained) + np.log1p(values / _RIDGES).sum(1)
    shares = np.exp((deviance.min() - deviance) / 2)
    shares /= shares.sum()
    inverses, noise = shares @ (1 / (values + _RIDGES)), shares @ unexplained
    root = vectors * np.sqrt(noise / len(targets) * inverses)
    return size * vectors @ (projected * inverses), size * root, noise / (targets @ targets)
