"""Symmetric positive definite matrices W, stored whole. Meyer 2011, section 4.2.

    affine          tr(W⁻¹ u W⁻¹ v), which W ↦ A W Aᵀ leaves unchanged
    log_euclidean   the dot product of the velocities of log W
    flat            the dot product of the shortest velocities of G, where W = G Gᵀ (Bures–Wasserstein)

Each retraction follows the metric's geodesics, the first two for as far as `bounded_exponents` allows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import linalg
from .._checks import check_choice
from ..linalg import floored, hermitian_function, is_tracked, spectral_function, sym, to_double, with_derivatives
from ._base import OfSize
from ._positive import bounded_exponents


class _Eigenbasis:
    """In the eigenbasis of W, each metric turns a relative change of W into a velocity entry by entry.

    It multiplies by a mean of the two eigenvalues that meet there: geometric for the affine metric, logarithmic for
    the log-Euclidean one, and arithmetic for the flat one. The basis has no derivative at equal eigenvalues, so
    autograd takes it for a constant, in which `W` is diagonal only at this point.
    """

    def __init__(self, W: Tensor, metric: str) -> None:
        self.w, self.Q = linalg.positive_eigh(W.detach())
        self.metric, self.dtype = metric, W.dtype
        self.W: Any = with_derivatives(self.w.diag_embed(), self.enter(W)) if is_tracked(W) else None
        w_i, w_j = self.w.unsqueeze(-1), self.w.unsqueeze(-2)
        self.means = (w_i + w_j) / 2 if metric == "flat" else w_i.sqrt() * w_j.sqrt()
        if metric == "log_euclidean":  # (wᵢ − wⱼ) / (log wᵢ − log wⱼ), in a form that survives equal eigenvalues.
            half_gap = (w_i.log() - w_j.log()) / 2
            self.means = self.means * torch.where(half_gap == 0, 1.0, half_gap.sinh() / half_gap)

    def enter(self, A: Tensor) -> Tensor:
        return sym(self.Q.mH @ to_double(A) @ self.Q)

    def leave(self, A: Tensor) -> Tensor:
        return sym(self.Q @ A @ self.Q.mH).to(self.dtype)

    def of_point(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return function(self.w).diag_embed().to(self.Q) if self.W is None else spectral_function(self.W, function)

    def _formula(self, A: Tensor) -> Tensor:
        """`times` for a W that need not be diagonal."""
        if self.metric == "flat":
            return sym(self.W @ A)
        if self.metric == "affine":
            return (root := self.of_point(torch.sqrt)) @ A @ root
        return _exponential_derivative(self.of_point(torch.log), A)

    def times(self, A: Tensor) -> Tensor:
        return A * self.means if self.W is None else with_derivatives(A * self.means, self._formula(A))

    def divided(self, A: Tensor) -> Tensor:
        quotient = A / self.means
        for _ in range(0 if self.W is None else 2):  # Each round of refinement makes one more derivative right.
            quotient = with_derivatives(quotient, quotient + (A - self._formula(quotient)) / self.means)
        return quotient


def _exponential_derivative(S: Tensor, *directions: Tensor) -> Tensor:
    """D exp(S)[A] or D² exp(S)[A, B] for Hermitian arguments, from a corner of a block triangular exponential."""
    S, *directions = torch.broadcast_tensors(S, *directions)  # type: ignore[assignment]
    sizes = [floored(torch.linalg.matrix_norm(A.detach(), keepdim=True)) for A in directions]
    n, order, above = S.shape[-1], len(directions), [*map(torch.div, directions, sizes)]
    rows = [[S if j == i else above[i] if j == i + 1 else 0 * S for j in range(order + 1)] for i in range(order + 1)]
    corner = linalg.matrix_exp(torch.cat([torch.cat(row, -1) for row in rows], -2))[..., :n, -n:]
    return order * math.prod(sizes) * sym(corner)


@dataclass(frozen=True)
class SPD(OfSize):
    """`n` x `n` positive definite matrices. `metric` is "affine", "log_euclidean" or "flat"."""

    metric: str = "affine"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("metric", self.metric, ("affine", "log_euclidean", "flat"))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def dim_if_complex(self) -> int:
        return self.n**2

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, self.n, self.n)
        return sym(spectral_function(sym(X), lambda w: floored(w, self.n * torch.finfo(X.dtype).eps))).to(X.dtype)

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return sym(hermitian_function(sym(normal(self.n, self.n)) / self.n**0.5, torch.exp))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        symmetric = torch.linalg.matrix_norm(x - x.mH) <= tol * torch.linalg.matrix_norm(x)
        return (symmetric & (linalg.eigh(to_double(x))[0][..., 0] > 0)).all()

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        return sym(spectral_function(x, change)).to(x.dtype)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x * factor

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(u)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        relative = (basis := _Eigenbasis(x, self.metric)).divided(basis.enter(u))
        return basis.leave(relative / 4 if self.metric == "flat" else basis.divided(relative))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        if self.metric == "log_euclidean":
            return (basis := _Eigenbasis(x, self.metric)).leave(basis.times(basis.times(basis.enter(egrad))))
        pull = (W := to_double(x)) @ sym(to_double(egrad))
        return sym(pull @ W if self.metric == "affine" else 4 * pull).to(x.dtype)

    def _differential(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Tensor:
        return sym(egrad)  # Lowering the gradient would magnify its rounding by the square of x's condition number.

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        E, u = map((basis := _Eigenbasis(x, self.metric)).enter, (egrad, u))
        if self.metric == "affine":
            return basis.leave(E @ u / basis.w.unsqueeze(-2))
        if self.metric == "flat":
            return basis.leave(basis.divided(sym(E @ basis.divided(u) * basis.w.unsqueeze(-2))) / 2)
        return basis.leave(basis.divided(_exponential_derivative(basis.of_point(torch.log), E, basis.divided(u))))

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._geodesic(x, u, bounded_exponents)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self._geodesic(x, u, lambda exponents: exponents)

    def _geodesic(self, x: Tensor, u: Tensor, limited: Callable[[Tensor], Tensor]) -> Tensor:
        relative = (basis := _Eigenbasis(x, self.metric)).divided(basis.enter(u))
        if self.metric == "flat":
            G = (linalg.identity_like(relative) + relative / 2) @ basis.of_point(torch.sqrt)
            return basis.leave(G @ G.mH)
        if self.metric == "affine":
            return basis.leave(basis.times(hermitian_function(relative, lambda exponents: limited(exponents).exp())))
        logarithm = basis.of_point(torch.log) + hermitian_function(relative, limited)
        return basis.leave(hermitian_function(logarithm, torch.exp))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        Y = (basis := _Eigenbasis(x, self.metric)).enter(y)
        if self.metric == "affine":
            relative = spectral_function(basis.divided(Y), torch.log)
        elif self.metric == "log_euclidean":
            relative = spectral_function(Y, torch.log) - basis.of_point(torch.log)
        else:  # The stretch T with T X T = Y is the geometric mean of X⁻¹ and Y.
            root, inverse_root = basis.of_point(torch.sqrt), basis.of_point(torch.rsqrt)
            stretch = inverse_root @ spectral_function(root @ Y @ root, torch.sqrt) @ inverse_root
            relative = 2 * (stretch - linalg.identity_like(stretch))
        return basis.leave(basis.times(relative))

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Parallel transport. These metrics are relative to W, so a vector that was merely copied would change its
        length by as much as W has changed."""
        if self.metric == "flat":
            return sym(u)
        relative = (start := _Eigenbasis(x, self.metric)).divided(start.enter(u))
        if self.metric == "log_euclidean":
            turn = (end := _Eigenbasis(y, self.metric)).Q.mH @ start.Q
            return end.leave(end.times(turn @ relative @ turn.mH))
        root = spectral_function(start.divided(start.enter(y)), torch.sqrt)
        return start.leave(start.times(root @ relative @ root))
