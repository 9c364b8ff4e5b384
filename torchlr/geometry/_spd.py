"""Symmetric positive definite matrices W, stored whole. Meyer 2011, section 4.2.

    affine          tr(W⁻¹ u W⁻¹ v), which W ↦ A W Aᵀ leaves unchanged
    log_euclidean   the dot product of the velocities of log W
    flat            the dot product of the shortest velocities of G, where W = G Gᵀ (Bures–Wasserstein)

Each retraction follows the metric's geodesics, the first two for as far as `bounded_exponents` allows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import check_choice, check_integer
from ..linalg import (
    eigh,
    floored,
    hermitian_function,
    identity_like,
    is_tracked,
    matrix_exp,
    positive_eigh,
    spectral_function,
    sym,
    to_double,
    with_derivatives,
)
from ._base import Geometry
from ._positive import bounded_exponents


class _Mean:
    """The map that multiplies each entry, in the eigenbasis of W, by a mean of the two eigenvalues that meet there.

    It turns a relative change of W into a velocity. The mean is geometric for the affine metric, logarithmic for the
    log-Euclidean one, and arithmetic for the flat one. Results are in double precision.
    """

    def __init__(self, W: Tensor, metric: str) -> None:
        self.W, self.metric = to_double(W), metric
        self.w, self.Q = positive_eigh(W.detach())
        w_i, w_j = self.w.unsqueeze(-1), self.w.unsqueeze(-2)
        self.means = (w_i + w_j) / 2 if metric == "flat" else w_i.sqrt() * w_j.sqrt()
        if metric == "log_euclidean":  # (wᵢ − wⱼ) / (log wᵢ − log wⱼ), in a form that survives equal eigenvalues.
            half_gap = (w_i.log() - w_j.log()) / 2
            self.means = self.means * torch.where(half_gap == 0, 1.0, half_gap.sinh() / half_gap)

    def of_point(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`spectral_function` of W, from the eigenbasis at hand unless it must have a derivative."""
        if is_tracked(self.W):
            return spectral_function(self.W, function)
        return self.Q * function(self.w).unsqueeze(-2) @ self.Q.mH

    def _weighed(self, A: Tensor, power: int) -> Tensor:
        return sym(self.Q @ (self.Q.mH @ to_double(A) @ self.Q * self.means**power) @ self.Q.mH)

    def _formula(self, A: Tensor) -> Tensor:
        """`times` without the eigenbasis, which has no derivative at equal eigenvalues."""
        if self.metric == "flat":
            return sym(self.W @ sym(A))
        if self.metric == "affine":
            return (root := spectral_function(self.W, torch.sqrt)) @ sym(A) @ root
        return _exponential_derivative(spectral_function(self.W, torch.log), sym(A))

    def times(self, A: Tensor, power: int = 1) -> Tensor:
        """The map, or its inverse, applied `power` times."""
        if not is_tracked(self.W):
            return self._weighed(A, power)
        A = to_double(A)
        for _ in range(power):
            A = with_derivatives(self._weighed(A, 1), self._formula(A))
        for _ in range(-power):
            image, A = A, self._weighed(A, -1)
            for _ in range(2):  # Each round of iterative refinement makes one more derivative right.
                A = with_derivatives(A, A + self._weighed(image - self._formula(A), -1))
        return A


def _exponential_derivative(S: Tensor, *directions: Tensor) -> Tensor:
    """D exp(S)[A] or D² exp(S)[A, B] for Hermitian arguments, from a corner of a block triangular exponential."""
    S, *directions = torch.broadcast_tensors(S.to(directions[0].dtype), *directions)  # type: ignore[assignment]
    sizes = [floored(torch.linalg.matrix_norm(A.detach(), keepdim=True)) for A in directions]
    n, order, above = S.shape[-1], len(directions), [*map(torch.div, directions, sizes)]
    rows = [[S if j == i else above[i] if j == i + 1 else 0 * S for j in range(order + 1)] for i in range(order + 1)]
    corner = matrix_exp(torch.cat([torch.cat(row, -1) for row in rows], -2))[..., :n, -n:]
    return order * math.prod(sizes) * sym(corner)


@dataclass(frozen=True)
class SPD(Geometry):
    """`n` x `n` positive definite matrices. `metric` is "affine", "log_euclidean" or "flat"."""

    n: int
    metric: str = "affine"

    def __post_init__(self) -> None:
        check_integer("n", self.n)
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
        return (symmetric & (eigh(to_double(x))[0][..., 0] > 0)).all()

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        return sym(spectral_function(x, change)).to(x.dtype)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x * factor

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(u)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        mean = _Mean(x, self.metric)
        return (mean.times(u, -1) / 4 if self.metric == "flat" else mean.times(u, -2)).to(x.dtype)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        mean = _Mean(x, self.metric)
        return (mean.times(egrad) * 4 if self.metric == "flat" else mean.times(egrad, 2)).to(x.dtype)

    def _differential(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Tensor:
        return sym(egrad)  # Lowering the gradient would magnify its rounding by the square of x's condition number.

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        mean, E = _Mean(x, self.metric), sym(to_double(egrad))
        if self.metric == "affine":
            return sym(E @ sym(to_double(u)) @ (mean.Q / mean.w.unsqueeze(-2)) @ mean.Q.mH).to(x.dtype)
        if self.metric == "flat":
            return (mean.times(E @ mean.times(u, -1) @ mean.W, -1) / 2).to(x.dtype)
        bending = _exponential_derivative(mean.of_point(torch.log), E, mean.times(u, -1))
        return mean.times(bending, -1).to(x.dtype)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._geodesic(x, u, bounded_exponents)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self._geodesic(x, u, lambda exponents: exponents)

    def _geodesic(self, x: Tensor, u: Tensor, limited: Callable[[Tensor], Tensor]) -> Tensor:
        relative = (mean := _Mean(x, self.metric)).times(u, -1)
        if self.metric == "flat":
            G = (identity_like(relative) + relative / 2) @ mean.of_point(torch.sqrt)
            return sym(G @ G.mH).to(x.dtype)
        if self.metric == "affine":
            return mean.times(hermitian_function(relative, lambda exponents: limited(exponents).exp())).to(x.dtype)
        logarithm = mean.of_point(torch.log) + hermitian_function(relative, limited)
        return sym(hermitian_function(logarithm, torch.exp)).to(x.dtype)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        mean = _Mean(x, self.metric)
        if self.metric == "affine":
            relative = spectral_function(mean.times(y, -1), torch.log)
        elif self.metric == "log_euclidean":
            relative = spectral_function(y, torch.log) - mean.of_point(torch.log)
        else:  # The stretch T with T X T = Y is the geometric mean of X⁻¹ and Y.
            stretch = (affine := _Mean(x, "affine")).times(spectral_function(affine.times(y), torch.sqrt), -1)
            relative = 2 * (stretch - identity_like(stretch))
        return mean.times(relative).to(x.dtype)

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Parallel transport. These metrics are relative to W, so a vector that was merely copied would change its
        length by as much as W has changed."""
        if self.metric == "flat":
            return sym(u)
        relative = (start := _Mean(x, self.metric)).times(u, -1)
        if self.metric == "log_euclidean":
            return _Mean(y, self.metric).times(relative).to(x.dtype)
        root = spectral_function(start.times(y, -1), torch.sqrt)
        return start.times(root @ relative @ root).to(x.dtype)
