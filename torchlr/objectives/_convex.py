"""A smooth convex loss F of a matrix, seen only through low-rank factors and thin products."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg import dot, positive_eigh, reciprocal

PairMap = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Score = Callable[[Tensor, Tensor], float]


@dataclass(frozen=True)
class Expansion:
    """F near X = G Hᵀ, where its gradient is the n x m matrix S.

    Attributes:
        multiply, multiply_transposed: products with S and Sᵀ.
        hessian: the Hessian of (G, H) ↦ F(G Hᵀ).
        dual: maps α and ⟨S, X⟩ to −F*(α S), if the conjugate F* is known.
    """

    value: float
    multiply: Callable[[Tensor], Tensor]
    multiply_transposed: Callable[[Tensor], Tensor]
    hessian: PairMap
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
        """An approximate inverse of the two diagonal blocks of `Expansion.hessian` + λ."""

    def _predict(self, G: Tensor, H: Tensor, *inputs: Any) -> Tensor:
        raise TypeError(f"a {type(self).__name__} makes no predictions; use the solution's factors or dense()")

    @abstractmethod
    def _score(self, validation: Any) -> Score:
        """The error of G Hᵀ on held-out data."""

    def _at(self, G: Tensor, H: Tensor) -> Expansion:
        return self._expand(*padded(G, H))

    def _curvature(self, G: Tensor, H: Tensor, A: Tensor, B: Tensor) -> float:
        """The second derivative of F(G Hᵀ + t A Bᵀ) at t = 0."""
        velocity, right = torch.cat([torch.zeros_like(G), A], 1), torch.cat([H, B], 1)
        expansion = self._expand(torch.cat([G, torch.zeros_like(A)], 1), right)
        return float(dot(expansion.hessian(velocity, torch.zeros_like(right))[0], velocity))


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


def root_mean_square(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


class SumOfSquares(Loss):
    """F(X) = ‖𝒜(X) − `_targets`‖² + `_constant` for a linear map 𝒜."""

    _targets: Tensor
    _constant = 0.0
    _one_sided = False  # Then the targets are lower bounds, and exceeding them costs nothing.

    @abstractmethod
    def _apply(self, G: Tensor, H: Tensor) -> Tensor:
        """𝒜(G Hᵀ), as a fresh tensor."""

    @abstractmethod
    def _adjoint(self, residual: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Products with the matrix 𝒜*(residual), and with its transpose."""

    def _least_squares(self, rank: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Factors near the unpenalized minimizer of at most this rank, where a loss is fitted that way."""
        raise NotImplementedError

    def _active(self, residual: Tensor, errors: Tensor) -> Tensor:
        """The `errors` that count at this `residual`."""
        return errors * (residual < 0) if self._one_sided else errors

    def _expand(self, G: Tensor, H: Tensor) -> Expansion:
        residual = self._apply(G, H).sub_(self._targets)
        residual = self._active(residual, residual)
        squares = float(dot(residual, residual))
        multiply, multiply_transposed = self._adjoint(residual)

        def hessian(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
            change = self._apply(torch.cat([A, G], 1), torch.cat([H, B], 1))
            changed, changed_transposed = self._adjoint(self._active(residual, change))
            return 2 * (changed(H) + multiply(B)), 2 * (changed_transposed(G) + multiply_transposed(A))

        def dual(scale: float, alignment: float) -> float:
            # Mishra 2014, (5.28), with the targets eliminated: they would cancel when the residual is small.
            return self._constant + scale * (2 - scale) * squares - scale * alignment

        return Expansion(
            squares + self._constant, lambda Z: 2 * multiply(Z), lambda Z: 2 * multiply_transposed(Z), hessian, dual
        )
