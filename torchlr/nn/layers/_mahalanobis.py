"""A learned distance of low rank. Meyer 2011, chapter 4."""

import torch
from torch import Tensor

from ..._checks import check_choice, check_integer
from ...geometry import PSDFlat, PSDPolar
from ...linalg import identity_like, sym, working_dtype
from ._layer import Device, PointLayer, random_frame

_GEOMETRIES = {"psd_flat": PSDFlat, "psd_polar": PSDPolar}


class Mahalanobis(PointLayer):
    """The squared distance (x₁ − x₂)ᵀ W (x₁ − x₂), for a positive semidefinite W of rank `rank`.

    `geometry` is "psd_flat" or "psd_polar", and `squared=False` gives the distance itself. W starts as the
    projection onto a random subspace, so at full rank, the default, it starts as the Euclidean distance.
    """

    def __init__(
        self,
        in_features: int,
        rank: int | None = None,
        squared: bool = True,
        geometry: str = "psd_flat",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        n = check_integer("in_features", in_features)
        kind = _GEOMETRIES[check_choice("geometry", geometry, _GEOMETRIES)]
        super().__init__(kind(n, n if rank is None else rank), 0, device, dtype)
        self.in_features, self.squared = n, squared
        self.reset_parameters()

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self.in_features, self.in_features

    def _own_weight(self) -> Tensor:
        return self.point.dense().to(self.point.dtype)

    def _draw(self) -> None:
        U = random_frame(self.in_features, self.rank, self.point)
        self.point.copy_(U if isinstance(self.point.geometry, PSDFlat) else torch.cat([U, identity_like(U)]))

    def transform(self, input: Tensor) -> Tensor:
        """`rank` coordinates in which this distance is the Euclidean one."""
        coordinates, B = input @ self.point[: self.in_features], self.point[self.in_features :]
        if B.shape[0] == 0:
            return coordinates
        return coordinates @ torch.linalg.cholesky(sym(B).to(working_dtype(B.dtype))).to(B.dtype)

    def forward(self, input1: Tensor, input2: Tensor | None = None) -> Tensor:
        """Distances along the last axis. The other axes broadcast, and `input2` defaults to the origin."""
        frame, B = self.point[: self.in_features], self.point[self.in_features :]
        # Projecting first keeps a table of all pairs at `rank` numbers a pair.
        gap = input1 @ frame if input2 is None else input1 @ frame - input2 @ frame
        squares = (gap * (gap if B.shape[0] == 0 else gap @ B)).sum(-1).clamp_min(0)
        if self.squared:
            return squares
        # The square root has no derivative where the points coincide: take zero.
        apart = squares != 0
        return torch.where(apart, squares, 1.0).sqrt() * apart

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, rank={self.rank}, squared={self.squared}"
