"""Frames X with Xᵀ B X = I, and the metric tr(uᵀ B v). Edelman, Arias and Smith 1998."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, check_integer, check_rank
from ..linalg import factorize_positive, gram, orthonormal, polar, spectral_function, sym
from ._base import Geometry


@dataclass(frozen=True, eq=False)
class Stiefel(Geometry):
    """`n` x `p` matrices with orthonormal columns, in the inner product of `B` (dense or sparse) if given.

    `retraction` is "polar", which is second order and commutes with rotations, or the cheaper "qr".
    """

    n: int
    p: int
    B: Tensor | None = field(default=None, repr=False)
    retraction: str = "polar"

    def __post_init__(self) -> None:
        check_rank(self.p, check_integer("n", self.n), name="p")
        check_choice("retraction", self.retraction, ("polar", "qr"))
        if self.B is not None:
            if not isinstance(self.B, Tensor):
                raise TypeError(f"B must be a torch tensor, got {type(self.B).__name__}")
            if self.B.shape != (self.n, self.n):
                raise ValueError(f"B must have shape {(self.n, self.n)}, got {tuple(self.B.shape)}")
            _ = self._solve  # Factorizing now refuses a B that is not positive definite.

    def _key(self) -> tuple[Any, ...]:
        return type(self), self.n, self.p, id(self.B), self.retraction

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stiefel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __getstate__(self) -> dict[str, Any]:
        # The factorization and the converted copies of B are rebuilt on demand.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _solve(self) -> Callable[[Tensor], Tensor]:
        return (lambda Y: Y) if self.B is None else factorize_positive(self.B)

    @cached_property
    def _converted(self) -> dict[tuple[torch.dtype, torch.device], Tensor]:
        return {}

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    @property
    def dim(self) -> int:
        return self.n * self.p - self.p * (self.p + 1) // 2

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, self.n, self.p)
        if self.B is None:
            return polar(X) if self.retraction == "polar" else orthonormal(X)
        # Starting from an orthonormal basis keeps the conditioning of X out of the Gram matrix.
        Q = orthonormal(X)
        overlap = sym(gram(Q, self.lower(Q, Q)))
        if self.retraction == "polar":
            rotation = polar(spectral_function(overlap, torch.sqrt) @ gram(Q, X))
            return Q @ (spectral_function(overlap, torch.rsqrt) @ rotation).to(X.dtype)
        return torch.linalg.solve_triangular(torch.linalg.cholesky(overlap).mT.to(X), Q, upper=True, left=False)

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return (x.mT @ self.lower(x, x) - torch.eye(self.p, dtype=x.dtype, device=x.device)).abs().max() <= tol

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        if self.B is None:
            return u
        if (key := (u.dtype, u.device)) not in self._converted:
            self._converted[key] = self.B.detach().to(dtype=u.dtype, device=u.device)
        return self._converted[key] @ u

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ sym(x.mT @ self.lower(x, u))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self._solve(egrad) - x @ sym(x.mT @ egrad)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return -self.lower(x, u) @ sym(x.mT @ egrad)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.from_dense(x + u).contiguous()


class Orthogonal(Stiefel):
    """`n` x `n` orthogonal matrices. Steps keep the sign of the determinant, so a run finds only the best point
    with its start's sign."""

    def __init__(self, n: int, retraction: str = "polar") -> None:
        super().__init__(n, n, retraction=retraction)
