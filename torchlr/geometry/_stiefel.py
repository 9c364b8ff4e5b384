"""Frames X with Xᵀ B X = I, and the metric tr(uᵀ B v). Edelman, Arias and Smith 1998."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import linalg
from .._checks import check_choice, check_integer, check_rank, refuse_gradients
from ..linalg import add_product, gram, identity_like, matrix_exp, orthonormal, polar, skew, spectral_function, sym
from ._base import Geometry
from ._sphere import angle_over_sine


def _rotation_logarithm(R: Tensor, tol: float) -> Tensor:
    """In each plane that R turns by θ, its symmetric part is cos θ, and its skew part a quarter turn times sin θ."""
    cosines, Q = linalg.eigh(sym(R.detach()))
    turned = skew(R.detach()) @ Q
    sines = torch.linalg.vector_norm(turned, dim=-2)
    logarithm = turned / torch.sinc(torch.atan2(sines, cosines) / torch.pi).unsqueeze(-2)
    # A half turn has no skew part to show its sense, and either will do. Real axes of one come first, in pairs.
    halves, partners = ((cosines < 0) & (sines < tol)).unsqueeze(-2), Q * 1j
    if not R.is_complex():
        place = torch.arange(n := R.shape[-1], device=R.device)
        halves, partners = halves[..., place // 2 * 2], Q[..., (place ^ 1).clamp_max(n - 1)] * (1 - place % 2 * 2)
    logarithm = skew(torch.where(halves, torch.pi * partners, logarithm) @ Q.mH)
    if linalg.is_tracked(R):
        return linalg.with_derivatives(logarithm, skew(skew(R) @ linalg.hermitian_function(sym(R), angle_over_sine)))
    return logarithm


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
            refuse_gradients(f"{type(self).__name__}'s B", self.B)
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
        return (lambda Y: Y) if self.B is None else linalg.factorize_positive(self.B)

    @cached_property
    def _converted(self) -> dict[tuple[torch.dtype, torch.device], Tensor]:
        return {}

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    @property
    def dim(self) -> int:
        return self.n * self.p - self.p * (self.p + 1) // 2

    @property
    def dim_if_complex(self) -> int | None:
        return self.p * (2 * self.n - self.p)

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
        return torch.linalg.solve_triangular(torch.linalg.cholesky(overlap).mH.to(X), Q, upper=True, left=False)

    @property
    def _is_complex(self) -> bool:
        return self.B is not None and self.B.is_complex()

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        X = normal(*self.shape)
        return self.from_dense(torch.complex(X, normal(*self.shape)) if self._is_complex and not X.is_complex() else X)

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return (x.mH @ self.lower(x, x) - identity_like(x)).abs().max() <= tol

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        if self.B is None:
            return u
        if (key := (u.dtype, u.device)) not in self._converted:
            if self.B.is_complex() and not u.is_complex():
                raise TypeError(f"B is complex, so points must be complex too, got {u.dtype}")
            self._converted[key] = self.B.detach().to(dtype=u.dtype, device=u.device)
        return linalg.on_columns(self._converted[key].matmul, u)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        overlap = x.mH @ (u if self.B is None else self.lower(x, u))
        return add_product(u, x, overlap + overlap.mH, -0.5)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        overlap, raised = x.mH @ egrad, egrad if self.B is None else linalg.on_columns(self._solve, egrad)
        return add_product(raised, x, overlap + overlap.mH, -0.5)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return -self.lower(x, u) @ sym(x.mH @ egrad)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        is_plain = self.B is None and self.retraction == "polar"
        return (linalg.polar_of_step(x + u) if is_plain else Stiefel.from_dense(self, x + u)).contiguous()

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        # The geodesic stays in the span of x and u. Edelman, Arias and Smith 1998, section 2.2.2.
        x, u = torch.broadcast_tensors(x, u)
        lowered = self.lower(x, u)
        A, S = skew(gram(x, lowered)), sym(gram(u, lowered))
        flow = matrix_exp(torch.cat([torch.cat([A, -S], -1), torch.cat([identity_like(A).expand_as(A), A], -1)], -2))
        return torch.cat([x, u], -1) @ (flow[..., : self.p] @ matrix_exp(-A)).to(x.dtype)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        if self.p < self.n:
            raise NotImplementedError("Stiefel has `log` and `distance` in closed form only for square matrices")
        rotation = gram(x, self.lower(y, y))
        if not x.is_complex() and (torch.linalg.det(rotation) < 0).any():
            raise ValueError("no path joins orthogonal matrices whose determinants differ in sign")
        return x @ _rotation_logarithm(rotation, torch.finfo(x.dtype).eps ** 0.5).to(x.dtype)


class Orthogonal(Stiefel):
    """`n` x `n` orthogonal matrices. Steps keep the sign of the determinant, so a run finds only the best point
    with its start's sign; see `Rotations`."""

    def __init__(self, n: int, retraction: str = "polar") -> None:
        super().__init__(n, n, retraction=retraction)


class Unitary(Orthogonal):
    """`n` x `n` unitary matrices: `Orthogonal`, whose `random` points are complex whatever their precision."""

    _is_complex = True
