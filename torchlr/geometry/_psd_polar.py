"""W = U B Uᵀ with orthonormal U and positive definite B, stored as [U; B], up to (U O, Oᵀ B O).

The metric is tr(u_U v_Uᵀ) / λ + tr(B⁻¹ u_B B⁻¹ v_B) / (1 − λ), so a gradient step spends the share λ on the
subspace: λ = 0 fixes it, and λ = 1 fixes B. Meyer 2011, section 4.4; Bonnabel and Sepulchre 2009.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import check_number
from ..linalg import floored, gram
from ._base import Geometry
from ._polar import vertical_spin
from ._product import remembered
from ._psd_flat import FixedRankPSD
from ._spd import SPD
from ._stiefel import Stiefel


@dataclass(frozen=True)
class PSDPolar(FixedRankPSD):
    """Positive semidefinite matrices U B Uᵀ. `subspace_weight`, from 0 to 1, is how freely U moves."""

    subspace_weight: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_number("subspace_weight", self.subspace_weight) > 1:
            raise ValueError(f"subspace_weight must lie between 0 and 1, got {self.subspace_weight}")

    @remembered
    def _parts(self) -> tuple[Geometry, ...]:
        return Stiefel(self.n, self.rank), SPD(self.rank)

    @property
    def _frozen(self) -> bool:
        return self.subspace_weight in (0, 1)

    @property
    def dim(self) -> int:
        return self._parts[0 if self.subspace_weight else 1].dim if self._frozen else super().dim

    @property
    def dim_if_complex(self) -> int:
        return super().dim_if_complex if self.subspace_weight else self.rank**2

    def dense(self, x: Tensor) -> Tensor:
        U, B = self.factors(x)
        return U @ B @ U.mH

    def from_dense(self, X: Tensor) -> Tensor:
        values, vectors = self._leading_eigenpairs(X)
        return self.pack(vectors, floored(values, zero=torch.finfo(X.dtype).tiny ** 0.25).diag_embed())

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        U, B = self.factors(x)
        return x if self.subspace_weight == 1 else self.pack(U, SPD(self.rank)._with_scales(B, change))

    def _weigh(self, u: Tensor, power: int) -> Tensor:
        """Each factor of `u` times its share to `power`; zero for a factor that is fixed."""
        shares = (self.subspace_weight, 1 - self.subspace_weight)
        pieces = zip(self.factors(u), shares, strict=True)
        return self.pack(*(piece * (share**power if share else 0.0) for piece, share in pieces))

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return self._weigh(super().lower(x, u), -1)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self._weigh(super().tangent(x, u), 0)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self._weigh(super().gradient(x, egrad), 1)

    def _differential(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Tensor:
        return self._weigh(self._each("_differential", x, egrad, self._weigh(gradient, -1)), 0)

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        if self._frozen:
            return u  # A change of representative would move both factors.
        (U, B), (u_U, u_B) = self.factors(x), self.factors(u)
        spin = vertical_spin(B, u_B, gram(U, u_U), 1 / self.subspace_weight - 1)
        return u - self.pack(U @ spin, B @ spin - spin @ B)
