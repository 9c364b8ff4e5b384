"""The squared error of a multivariate linear regression. Mishra 2014, section 5.6.3."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...data import as_real, is_sparse
from ...linalg import compact_svd, gram, svd, to_double
from ...objectives import PairMap, Score, SumOfSquares, kronecker_inverse


class RegressionLoss(SumOfSquares):
    """F(W) = ‖X W − Y‖², over the entries of `Y` that are not NaN.

    With `intercept`, each column of Y also gets the best constant, which is not penalized.
    """

    def __init__(self, X: Any, Y: Any, *, intercept: bool = False) -> None:
        X, Y = _checked_pair(X, Y)
        self.shape, self._like, self._has_intercept = (X.shape[1], Y.shape[1]), X.new_empty(0), intercept
        known = ~Y.isnan()
        self._known = None if known.all() else known.to(X.dtype)
        self._counts = known.sum(0).clamp_min(1).to(X.dtype)
        Y = Y.nan_to_num()
        self._feature_means, self._target_means = known.to(X.dtype).mT @ X, Y.sum(0) / self._counts
        self._feature_means /= self._counts.unsqueeze(1)
        if intercept:
            # Taking a sample off first makes a constant feature exactly zero.
            X, Y = X - X[0], Y - self._target_means
            X = X - X.mean(0)
        P, self._scales, self._basis = compact_svd(X)
        if self._known is None:
            # Only the part of Y in the range of X can be fitted, so no iteration depends on the sample size.
            self._design, self._targets = (self._basis * self._scales).mT, P.mT @ Y
            self._constant = float((Y - P @ self._targets).square().sum())
        else:
            self._design, self._targets = X, Y * self._known
        self._shares = self._counts / len(X)

    def __repr__(self) -> str:
        return f"RegressionLoss({self.shape[0]} features, {self.shape[1]} targets)"

    def _residual(self, G: Tensor, H: Tensor) -> Tensor:
        fitted = self._design @ G @ H.mT
        if self._known is None:
            return fitted - self._targets
        if self._has_intercept:
            fitted = fitted - (fitted * self._known).sum(0) / self._counts
        return fitted * self._known - self._targets

    def _adjoint(self, residual: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        # Masking and centring are a projection, which a residual has been through already.
        return lambda Z: self._design.mT @ (residual @ Z), lambda Z: residual.mT @ (self._design @ Z)

    def _block_inverse(self, G: Tensor, H: Tensor, lam: float) -> PairMap:
        # The blocks are Kronecker products, exactly so without gaps: the conditioning of X costs nothing.
        Q, d, shares = self._basis, self._scales.unsqueeze(1), self._shares.unsqueeze(1)
        left = kronecker_inverse(Q, 2 * self._scales**2, gram(H, shares * H), lam)
        right = kronecker_inverse(None, 2 * self._shares, gram(d * (Q.mT @ G)), lam)
        return lambda A, B: (left(A), right(B))

    def _least_squares(self, rank: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        # Without gaps this is the minimizer itself (Izenman 1975).
        Q, d = self._basis, self._scales.unsqueeze(1)
        whitened = Q.mT @ (self._design.mT @ self._targets) / d / self._shares
        U, s, Vh = svd(whitened)
        return Q @ (U[:, :rank] * s[:rank] / d), Vh[:rank].mT

    def _intercepts(self, G: Tensor, H: Tensor) -> Tensor:
        if not self._has_intercept:
            return torch.zeros_like(self._target_means)
        return self._target_means - (self._feature_means @ G * H).sum(1)

    def _predict(self, G: Tensor, H: Tensor, *inputs: Any) -> Tensor:
        if len(inputs) != 1:
            raise TypeError("a regression is predicted at one matrix X")
        X = _checked_matrix(inputs[0], "X").to(G)
        if X.shape[1] != len(G):
            raise ValueError(f"X must have {len(G)} features, got {X.shape[1]}")
        return X @ G @ H.mT + self._intercepts(G, H)

    def _score(self, validation: Any) -> Score:
        if not isinstance(validation, tuple | list) or len(validation) != 2:
            raise TypeError("validation data for a regression is a pair (X, Y)")
        X, Y = (part.to(self._like) for part in _checked_pair(*validation))
        if (X.shape[1], Y.shape[1]) != self.shape:
            raise ValueError(
                f"validation data needs {self.shape[0]} features and {self.shape[1]} targets, "
                f"got {X.shape[1]} and {Y.shape[1]}"
            )
        return lambda G, H: float((self._predict(G, H, X) - Y)[~Y.isnan()].square().mean().sqrt())


def _checked_matrix(array: Any, name: str, *, is_target: bool = False) -> Tensor:
    if is_sparse(array):
        raise TypeError(f"{name} must be a dense array, got a sparse one")
    matrix = to_double(as_real(array, name))
    if is_target and matrix.ndim == 1:
        matrix = matrix.unsqueeze(1)
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"{name} must be a matrix with a row for each sample, got shape {tuple(matrix.shape)}")
    if matrix.isinf().any() or (not is_target and matrix.isnan().any()):
        raise ValueError(f"{name} must be finite" + (", or NaN where missing" if is_target else ", with no NaN"))
    return matrix


def _checked_pair(X: Any, Y: Any) -> tuple[Tensor, Tensor]:
    X, Y = _checked_matrix(X, "X"), _checked_matrix(Y, "Y", is_target=True)
    if len(X) != len(Y):
        raise ValueError(f"X and Y must have the same number of rows, got {len(X)} and {len(Y)}")
    if Y.isnan().all():
        raise ValueError("every entry of Y is missing")
    return X, Y.to(X)
