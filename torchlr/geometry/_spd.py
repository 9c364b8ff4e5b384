"""Symmetric positive definite matrices W, stored whole. Meyer 2011, section 4.2.

    affine          tr(W⁻¹ u W⁻¹ v), which W ↦ A W Aᵀ leaves unchanged
    log_euclidean   the dot product of the velocities of log W
    flat            the dot product of the shortest velocities of G, where W = G Gᵀ (Bures–Wasserstein)

Each retraction follows the metric's geodesics, the first two for as far as `bounded_exponents` allows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import check_choice, check_integer
from ..linalg import eigh, floored, matrix_exp, positive_eigh, spectral_function, sym, to_double
from ._base import Geometry
from ._positive import bounded_exponents


class _Eigenbasis:
    """W = Q diag(w) Qᵀ. In this basis each metric weighs the entries of a symmetric matrix one by one."""

    def __init__(self, W: Tensor) -> None:
        self.w, self.Q = positive_eigh(W)
        self.dtype = W.dtype
        self.w_i, self.w_j = self.w.unsqueeze(-1), self.w.unsqueeze(-2)

    def enter(self, A: Tensor) -> Tensor:
        return self.Q.mT @ sym(to_double(A)) @ self.Q

    def leave(self, A: Tensor) -> Tensor:
        return sym(self.Q @ A @ self.Q.mT).to(self.dtype)

    def mean(self, metric: str) -> Tensor:
        """The matrix m for which the metric is Σ uᵢⱼ vᵢⱼ / mᵢⱼ²."""
        w_i, w_j = self.w_i, self.w_j
        if metric == "flat":
            return (2 * (w_i + w_j)).sqrt()
        geometric = w_i.sqrt() * w_j.sqrt()
        if metric == "affine":
            return geometric
        # The logarithmic mean (wᵢ − wⱼ) / (log wᵢ − log wⱼ), in a form that survives equal eigenvalues.
        half_gap = (w_i.log() - w_j.log()) / 2
        return geometric * torch.where(half_gap == 0, 1.0, half_gap.sinh() / half_gap)


def _exponential(A: Tensor) -> Tensor:
    values, vectors = eigh(A)
    return (vectors * values.exp().unsqueeze(-2)) @ vectors.mT


def _exponential_second_derivative(S: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """D² exp(S)[A, B] for symmetric arguments, from a corner of a block triangular exponential."""
    a, b = (torch.linalg.matrix_norm(Z, keepdim=True).clamp_min(torch.finfo(Z.dtype).tiny) for Z in (A, B))
    n, zero = S.shape[-1], torch.zeros_like(S)
    blocks = torch.cat([torch.cat(row, -1) for row in ([S, A / a, zero], [zero, S, B / b], [zero, zero, S])], -2)
    return 2 * a * b * sym(matrix_exp(blocks)[..., :n, 2 * n :])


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

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, self.n, self.n)
        basis = _Eigenbasis(sym(X))
        return basis.leave(floored(basis.w, self.n * torch.finfo(X.dtype).eps).diag_embed())

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return sym(_exponential(sym(normal(self.n, self.n)) / self.n**0.5))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        symmetric = torch.linalg.matrix_norm(x - x.mT) <= tol * torch.linalg.matrix_norm(x)
        return (symmetric & (eigh(to_double(x))[0][..., 0] > 0)).all()

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x * factor

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(u)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        basis = _Eigenbasis(x)
        return basis.leave(basis.enter(u) / basis.mean(self.metric) ** 2)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        basis = _Eigenbasis(x)
        return basis.leave(basis.enter(egrad) * basis.mean(self.metric) ** 2)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        basis = _Eigenbasis(x)
        w, E, velocity, mean = basis.w_j, basis.enter(egrad), basis.enter(u), basis.mean(self.metric)
        if self.metric == "affine":
            return basis.leave(E @ velocity / w)
        if self.metric == "flat":
            return basis.leave(8 * sym(E @ (velocity / mean**2) * w) / mean**2)
        return basis.leave(_exponential_second_derivative(basis.w.log().diag_embed(), E, velocity / mean) / mean)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._geodesic(x, u, bounded_exponents)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self._geodesic(x, u, lambda exponents: exponents)

    def _geodesic(self, x: Tensor, u: Tensor, limited: Callable[[Tensor], Tensor]) -> Tensor:
        basis = _Eigenbasis(x)
        w, velocity, mean = basis.w, basis.enter(u), basis.mean(self.metric)
        if self.metric == "flat":
            G = w.sqrt().diag_embed() + 2 * velocity / mean**2 * basis.w_j.sqrt()
            return basis.leave(G @ G.mT)
        exponents, Q = eigh(velocity / mean)
        exponents = limited(exponents).unsqueeze(-2)
        if self.metric == "affine":
            return basis.leave((Q * exponents.exp()) @ Q.mT * mean)
        return basis.leave(_exponential(w.log().diag_embed() + (Q * exponents) @ Q.mT))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        basis = _Eigenbasis(x)
        Y, mean = basis.enter(y), basis.mean(self.metric)
        if self.metric == "affine":
            return basis.leave(spectral_function(Y / mean, torch.log) * mean)
        if self.metric == "log_euclidean":
            return basis.leave((spectral_function(Y, torch.log) - basis.w.log().diag_embed()) * mean)
        # (W Y)^½ + (Y W)^½ − 2 W, where W Y is similar to the symmetric W^½ Y W^½.
        geometric = basis.mean("affine")
        root = spectral_function(Y * geometric, torch.sqrt)
        return basis.leave(root * (basis.w_i + basis.w_j) / geometric - 2 * basis.w.diag_embed())

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Parallel transport. These metrics are relative to W, so a vector that was merely copied would change its
        length by as much as W has changed."""
        if self.metric == "flat":
            return sym(u)
        start = _Eigenbasis(x)
        relative = start.enter(u) / start.mean(self.metric)
        if self.metric == "affine":
            root = spectral_function(start.enter(y) / start.mean("affine"), torch.sqrt)
            return start.leave(root @ relative @ root * start.mean("affine"))
        end = _Eigenbasis(y)
        turn = end.Q.mT @ start.Q
        return end.leave(turn @ relative @ turn.mT * end.mean(self.metric))
