"""The error of the scores xᵀ W z on pairs of feature vectors. Meyer 2011, sections 2.5.5 and 5.5.1."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sklearn.utils import safe_sqr
from torch import Tensor

from ..linalg import compact_svd, dot, gram, partial_svd, reciprocal
from ..objectives import PairMap, Score, SumOfSquares, kronecker_inverse
from ..solvers import as_operator
from ._fitting import as_double

_MOST_TO_DECOMPOSE = 1000


class Features:
    """One side's feature vectors, dense or sparse, as the rows of a matrix.

    Given the features' `mean_squares`, those stand in for the matrix's own second moments.
    """

    def __init__(self, matrix: Any, mean_squares: Tensor | None = None) -> None:
        self.matrix, self.shape, self._mean_squares = matrix, matrix.shape, mean_squares
        operator = as_operator(matrix, "X")
        self.multiply, self.multiply_transposed = operator.multiply, operator.multiply_transposed

    def take(self, rows: Tensor, mean_squares: Tensor | None = None) -> "Features":
        return Features(self.matrix[rows.numpy()], mean_squares)

    @cached_property
    def squares(self) -> np.ndarray:
        """Each feature's sum of squares."""
        return np.ravel(safe_sqr(self.matrix).sum(0))

    @cached_property
    def moments(self) -> tuple[Tensor | None, Tensor]:
        """Eigenvectors and eigenvalues of XᵀX, or None and its diagonal where that is too dear."""
        if self._mean_squares is not None:
            return None, self.shape[0] * self._mean_squares
        if isinstance(self.matrix, np.ndarray) and self.shape[1] <= _MOST_TO_DECOMPOSE:
            _, d, Q = compact_svd(as_double(self.matrix))
            return Q, d.square()
        return None, as_double(self.squares)

    def projected_moments(self, A: Tensor) -> Tensor:
        """Aᵀ XᵀX A. A minibatch's own could be singular, so there it comes from the running mean squares."""
        return gram(self.multiply(A)) if self._mean_squares is None else gram(A, self.moments[1].unsqueeze(1) * A)

    def whiten(self, A: Tensor) -> Tensor:
        """(XᵀX)^−½ A, as far as `moments` knows it."""
        Q, values = self.moments
        weights = reciprocal(values.sqrt()).unsqueeze(1)
        return weights * A if Q is None else Q @ (weights * (Q.mT @ A))


class BilinearLoss(SumOfSquares):
    """Σ (xᵀ W z + b − y)², with the best b if `intercept`. Without `y`, Σ max(0, 1 − xᵀ W z)²."""

    def __init__(self, left: Features, right: Features, y: Tensor | None, intercept: bool) -> None:
        self.left, self.right, self.shape = left, right, (left.shape[1], right.shape[1])
        self._like, self._one_sided = torch.empty(0, dtype=torch.float64, device="cpu"), y is None
        self._y, self._centred = (self._like.new_ones(left.shape[0]) if y is None else y, intercept and y is not None)
        self._targets = self._centre(self._y)

    def _centre(self, scores: Tensor) -> Tensor:
        return scores - scores.mean() if self._centred else scores

    def _residual(self, G: Tensor, H: Tensor) -> Tensor:
        return self._counted(self._centre(pair_scores(self.left, self.right, G, H)) - self._targets)

    def _counted(self, errors: Tensor) -> Tensor:
        return errors.clamp_max(0) if self._one_sided else errors

    def _adjoint(self, residual: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        left, right, column = self.left, self.right, residual.unsqueeze(1)
        return (
            lambda Z: left.multiply_transposed(column * right.multiply(Z)),
            lambda Z: right.multiply_transposed(column * left.multiply(Z)),
        )

    def _block_inverse(self, G: Tensor, H: Tensor, lam: float) -> PairMap:
        # The blocks would be these Kronecker products if x and z were independent.
        weight = 2 / len(self._y)
        left = kronecker_inverse(*self.left.moments, weight * self.right.projected_moments(H), lam)
        right = kronecker_inverse(*self.right.moments, weight * self.left.projected_moments(G), lam)
        return lambda A, B: (left(A), right(B))

    def _least_squares(self, rank: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        # The leading singular vectors of the whitened Σ y x zᵀ, at the scale that fits best.
        left, right, (multiply, transposed) = self.left, self.right, self._adjoint(self._targets)
        products = (
            lambda Z: left.whiten(multiply(right.whiten(Z))),
            lambda Z: right.whiten(transposed(left.whiten(Z))),
        )
        U, s, V = partial_svd(*products, self.shape, rank, generator=generator, dtype=torch.float64)
        G, H = left.whiten(U * s), right.whiten(V)
        scores = self._centre(pair_scores(left, right, G, H))
        return G * (dot(scores, self._targets) * reciprocal(dot(scores, scores))), H

    def intercept(self, G: Tensor, H: Tensor) -> float:
        return float((self._y - pair_scores(self.left, self.right, G, H)).mean()) if self._centred else 0.0

    def _score(self, validation: "BilinearLoss") -> Score:
        def error(G: Tensor, H: Tensor) -> float:
            residual = pair_scores(validation.left, validation.right, G, H) + self.intercept(G, H) - validation._y
            return float(self._counted(residual).square().mean().sqrt())

        return error


def pair_scores(left: Features, right: Features, G: Tensor, H: Tensor) -> Tensor:
    return (left.multiply(G) * right.multiply(H)).sum(1)
