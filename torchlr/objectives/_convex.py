"""A smooth convex loss F of a matrix, seen only through low-rank factors and thin products, and its penalized form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry import Euclidean
from ..linalg import dot, numbers, positive_eigh, reciprocal
from ..optim import Objective

PairMap = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Score = Callable[[Tensor, Tensor], float]


class Expansion(NamedTuple):
    """F at X and products with its gradient S. If the conjugate F* is known, `dual` maps α and ⟨S, X⟩ to −F*(α S)."""

    value: float
    multiply: Callable[[Tensor], Tensor]
    multiply_transposed: Callable[[Tensor], Tensor]
    dual: Callable[[float, float], float] | None


class Loss(ABC):
    """A loss on matrices of one `shape`. Its factors have the dtype and device of `_like`."""

    shape: tuple[int, int]
    _like: Tensor

    @abstractmethod
    def _expand(self, G: Tensor, H: Tensor) -> Expansion:
        """The expansion at G Hᵀ, for factors with at least one column."""

    @abstractmethod
    def _block_inverse(self, G: Tensor, H: Tensor, lam: float) -> PairMap:
        """An approximate inverse of the two diagonal blocks of the Hessian of (G, H) ↦ F(G Hᵀ), plus λ."""

    def _predict(self, G: Tensor, H: Tensor, *inputs: Any) -> Tensor:
        raise TypeError(f"a {type(self).__name__} makes no predictions; use the solution's factors or dense()")

    @abstractmethod
    def _score(self, validation: Any) -> Score:
        """The error of G Hᵀ on held-out data."""

    def _at(self, G: Tensor, H: Tensor) -> Expansion:
        return self._expand(*padded(G, H))

    def _evaluate(self, G: Tensor, H: Tensor) -> tuple[Tensor | float, Tensor]:
        """F(G Hᵀ), and its gradients in G and H, stacked."""
        at = self._expand(G, H)
        return at.value, torch.cat([at.multiply(H), at.multiply_transposed(G)])

    @property
    def _coarse(self) -> "Loss":
        """The same loss in float32, where that is worth having."""
        return self


class Penalized(Objective):
    """F(G Hᵀ) + λ (‖G‖² + ‖H‖²) / 2, whose minimum is that of F + λ‖X‖_* over ranks up to `rank`.

    A point stacks G on H. The preconditioner is `fixed`, or else the loss's own at each point.
    """

    _checks_gradient = True

    def __init__(self, loss: Loss, lam: float, rank: int, fixed: PairMap | None = None) -> None:
        self.loss, self.lam, self.fixed = loss, lam, fixed
        self.geometry = Euclidean(sum(loss.shape), rank)

    def pair(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[: self.loss.shape[0]], x[self.loss.shape[0] :]

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        value, gradient = self.loss._evaluate(*self.pair(x))
        gradient.add_(x, alpha=self.lam)
        objective, total = numbers(dot(x, x) * (self.lam / 2) + value, gradient.sum())  # One wait for a GPU.
        return objective if math.isfinite(total) else math.nan, gradient

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        inverse = self.fixed or self.loss._block_inverse(*self.pair(x), self.lam)
        return torch.cat(inverse(*self.pair(covector)))


def padded(G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """Factors of rank 0 get one column of zeros, which is the least that kernels take."""
    return (G, H) if G.shape[1] else (G.new_zeros(len(G), 1), H.new_zeros(len(H), 1))


def kronecker_inverse(Q: Tensor | None, values: Tensor, C: Tensor, lam: float) -> Callable[[Tensor], Tensor]:
    """The inverse of A ↦ Q diag(values) Qᵀ A C + λ A, for orthonormal Q (None for I) and a Gram matrix C."""
    c, P = positive_eigh(C)
    weights = reciprocal(values.unsqueeze(1) * c + lam)

    def inverse(A: Tensor) -> Tensor:
        if Q is None:
            return (A @ P * weights) @ P.mT
        inside = Q.mT @ A
        step = Q @ ((inside @ P * weights) @ P.mT)
        return step + (A - Q @ inside) / lam if lam and Q.shape[1] < len(Q) else step

    return inverse


class SumOfSquares(Loss):
    """F(X) = Σ w r² + `_constant`, for residuals r = 𝒜(X) − y with a linear map 𝒜."""

    _constant = 0.0
    _one_sided = False  # Then the targets y are lower bounds, and exceeding them leaves no residual.

    @abstractmethod
    def _residual(self, G: Tensor, H: Tensor) -> Tensor: ...

    def _weighted(self, residual: Tensor) -> Tensor:
        return residual

    @abstractmethod
    def _adjoint(self, residual: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Products with the matrix 𝒜*(residual), and with its transpose."""

    def _least_squares(self, rank: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Factors near the unpenalized minimizer of at most this rank, where a loss is fitted that way."""
        raise NotImplementedError

    def _expand(self, G: Tensor, H: Tensor) -> Expansion:
        weighted = self._weighted(residual := self._residual(G, H))
        squares = float(dot(weighted, residual))

        def dual(scale: float, alignment: float) -> float:
            # Mishra 2014, (5.28), with the targets eliminated: they would cancel when the residual is small.
            return self._constant + scale * (2 - scale) * squares - scale * alignment

        return Expansion(squares + self._constant, *self._adjoint(weighted.mul_(2)), dual)
