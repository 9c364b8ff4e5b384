"""What a path is: a function from a `Draw` of sizes and numbers to a `Race`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Draw(NamedTuple):
    random: np.random.Generator
    scale: float

    def size(self, usual: int, power: float = 1.0) -> int:
        """A side near its `usual` length, which grows with this `power` of the scale."""
        return max(2, round(usual * self.scale**power * self.random.uniform(0.8, 1.25)))

    def normal(self, *shape: int) -> np.ndarray:
        return self.random.standard_normal(shape)

    def low_rank(self, n: int, m: int, rank: int) -> np.ndarray:
        """With entries of variance 1."""
        return self.normal(n, rank) @ self.normal(rank, m) / rank**0.5

    def with_gaps(self, full: np.ndarray, share: float) -> np.ndarray:
        return np.where(self.random.random(full.shape) < share, np.nan, full)

    def ratings(self, count: int = 50_000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Stars from tastes of falling strength, by busy and quiet users, for popular and obscure items."""
        n, m = self.size(count // 70, 0.7), self.size(count // 50, 0.4)
        rows, cols = (self.random.random((2, self.size(count))) ** 2 * [[n], [m]]).astype(int)
        rows, cols = np.divmod(np.unique(rows * m + cols), m)
        rows, cols = (np.unique(ids, return_inverse=True)[1] for ids in (rows, cols))
        G, H = self.normal(n, 20) * 0.5 / np.arange(1, 21) ** 0.7, self.normal(m, 20)
        stars = 3.5 + (G[rows] * H[cols]).sum(1) + 0.4 * self.normal(m)[cols] + 0.6 * self.normal(len(rows))
        return rows, cols, stars.round().clip(1, 5)


class Race(NamedTuple):
    """Two calls that do one job. `error`, if given, judges what either returns."""

    ours: Callable[[], Any]
    peer: str
    theirs: Callable[[], Any]
    error: Callable[[Any], float] | None = None


PATHS: dict[str, Callable[[Draw], Race]] = {}


def path(title: str, **options: Any) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        PATHS[title] = lambda draw: function(draw, **options)
        return function

    return register


def distance_from(truth: np.ndarray) -> Callable[[Any], float]:
    return lambda found: float(np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth))
