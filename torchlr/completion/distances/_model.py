"""`DistanceModel`: points that explain their distances."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._memory import require_memory
from ...data import Labels, pair_positions
from ...io import Stored
from ...optim import Result
from .._base import Model, describe_result, restore_result


@dataclass(frozen=True, eq=False)
class DistanceModel(Model):
    """`points` has one row for each of `ids`. `residual` is the relative error on the distances given.

    `fixed` marks the points that those distances determine. It is None for a model that was saved without that test.
    """

    points: Tensor = field(repr=False)
    dim: int
    residual: float
    result: Result
    _labels: Labels = field(repr=False)
    fixed: Tensor | None = field(default=None, repr=False)

    @property
    def ids(self) -> np.ndarray:
        return self._labels.all_ids()

    def predict(self, rows: Any, cols: Any) -> Tensor:
        """Squared distances between the points with these ids."""
        first, second = pair_positions((self._labels, self._labels), rows, cols, self.points.device)
        if (first < 0).any() or (second < 0).any():
            raise ValueError("an id names a point that no distance was given for")
        return (self.points[first] - self.points[second]).square().sum(-1)

    def dense(self) -> Tensor:
        """All squared distances."""
        require_memory(16.0 * len(self.points) ** 2, f"a matrix of the distances between {len(self.points)} points")
        return torch.cdist(self.points, self.points, compute_mode="donot_use_mm_for_euclid_dist").square_()

    def _stored(self) -> Stored:
        arrays = {"points": self.points, "ids": self._labels.ids, "fixed": self.fixed}
        arrays = {name: array for name, array in arrays.items() if array is not None}
        return Stored("distances", arrays, {"result": describe_result(self.result), "residual": self.residual})

    @classmethod
    def _restored(cls, stored: Stored) -> "DistanceModel":
        points, residual = stored.arrays["points"], stored.description["residual"]
        labels = Labels(len(points), stored.arrays.get("ids"))
        return cls(points, points.shape[1], residual, restore_result(stored), labels, stored.arrays.get("fixed"))
