"""Muon's step for W = G Hᵀ in a metric ‖ξ‖² = tr(ξᵀ P ξ Q) that is learned from the gradients.

This is the metric tuning of Mishra 2014 for a loss whose Hessian is unknown. It follows PoLoRA (arXiv 2607.17620),
whose P and Q are diagonal, and adds their leading eigenspaces. For G, and for H with the sides swapped:

    C Cᵀ = (Hᵀ Q H)⁻¹
    P    ← moving average of Z Zᵀ, with Z = (∇G − M) C scaled to rows of unit mean square
    D    = P^(−1/2) polar(P^(−1/2) N C) Cᵀ,    for the momentum M and its look-ahead N

Subtracting M keeps a steady gradient out of P, which would otherwise slow the very direction that all batches agree on.

P is kept as S (F Fᵀ + ρ I) S, with S diagonal and F of a few columns. The state has P's rows above Q's, as x has:

    diagonal   (n + m, 1)   that of the moving average; S² is this plus the damping
    sketch     (n + m, k)   F, for which F Fᵀ is the leading part of the moving average of S⁻¹ Z Zᵀ S⁻¹
    floor      (2, 1, 1)    ρ, the mean of what that leaves of a unit diagonal, plus the damping

Here every tensor is a stack, with one point after another along an axis before these. Small matrices have all of G's
before all of H's along that axis, so that their algebra is done once. There is no eigendecomposition to wait for.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..linalg import cholesky_pair, normalized, real_product, rough_polar, side_grams, side_products
from ._stack import State

# Of Hᵀ Q H, relative to its norm. It bounds the step along a small singular value, and so lets a matrix leave zero.
_FACTOR_DAMPING = 1e-2
# This much covers the rounding of a Gram matrix in float32, relative to its norm.
_ROUNDING = 1e-5


def initial_metric(x: Tensor, eigenvectors: int) -> State:
    count, rows, _ = x.shape
    leading = {"sketch": x.new_zeros(count, rows, eigenvectors), "floor": x.real.new_ones(count, 2, 1, 1)}
    return {"diagonal": x.real.new_zeros(count, rows, 1), **(leading if eigenvectors else {})}


class DiagonalMetric:
    """P = S², and Q likewise, for a stack of points whose G have `n` rows. It changes `state` in place."""

    def __init__(self, n: int, state: State, step: float) -> None:
        self._n, self._state = n, state
        # The first few gradients miss most directions, along which steps must not be long.
        self._damping = 0.03 + 2 / step

    def directions(self, x: Tensor, surprise: Tensor, ahead: Tensor, weight: float) -> Tensor:
        """Learn from `surprise`, ∇ − M, at this `weight`. Returns multiples of both D, and overwrites N = `ahead`."""
        diagonal = self._state["diagonal"]
        weights = self._squares(x * (diagonal + self._damping).sqrt_()).roll(len(x), 0)
        C = cholesky_pair(normalized(weights), _FACTOR_DAMPING)[1]
        Z = side_products(surprise, C, self._n)
        sides = (squares := real_product(Z).mean(2, keepdim=True)).tensor_split([self._n], 1)
        means = torch.cat([side.mean(1, keepdim=True).expand_as(side) for side in sides], 1)
        diagonal.lerp_(squares.div_(means.add_(torch.finfo(means.dtype).tiny)), weight)
        inverse_scales = (diagonal + self._damping).rsqrt_()
        self._learn(Z, means.rsqrt_().mul_(inverse_scales), weight)
        # With Y = P⁻¹ N C and RᵀR = Yᵀ P Y, the direction is Y R⁻¹ polar(R) Cᵀ, which needs no root of P.
        scaled = side_products(self._solved(ahead.mul_(inverse_scales)), C, self._n)
        R, inverse = cholesky_pair(normalized(self._squares(scaled)), _ROUNDING)
        return side_products(scaled.mul_(inverse_scales), inverse @ rough_polar(R) @ C.mH, self._n)

    def _learn(self, Z: Tensor, scales: Tensor, weight: float) -> None:
        """Give Z Zᵀ / r, once the rows of Z have these `scales`, this `weight` in what is kept beside the diagonal."""

    def _squares(self, Y: Tensor) -> Tensor:
        """Yᵀ S⁻¹ P S⁻¹ Y."""
        return self._grams(Y, Y)

    def _solved(self, Y: Tensor) -> Tensor:
        """A multiple of S P⁻¹ S Y."""
        return Y

    def _grams(self, A: Tensor, B: Tensor) -> Tensor:
        """AᵀB over G's rows, and then over H's."""
        return side_grams(A, B, self._n).flatten(0, 1)


class SketchedMetric(DiagonalMetric):
    """P = S (F Fᵀ + ρ I) S."""

    def _learn(self, Z: Tensor, scales: Tensor, weight: float) -> None:
        F, rank, n = self._state["sketch"], Z.shape[2], self._n
        # The new average is A Aᵀ. One step of subspace iteration from the old F finds the leading right singular
        # vectors V of A. The seed hands columns of F that are still zero a new direction.
        A = torch.cat([F.mul_((1 - weight) ** 0.5), Z.mul_(scales * (weight / rank) ** 0.5)], 2)
        seed = torch.eye(A.shape[2], dtype=A.dtype, device=A.device)[:, rank:]
        V = functional.normalize(self._grams(A, F).add_(seed, alpha=1e-3), dim=1)
        F.copy_(side_products(A, V @ cholesky_pair(V.mH @ V, _ROUNDING)[1], n))
        self._overlaps = self._grams(F, F)
        explained = self._overlaps.diagonal(dim1=1, dim2=2).real.sum(1).view(2, -1, 1, 1)
        for side, rows in zip(explained, (n, F.shape[1] - n), strict=True):
            side.div_(rows)
        self._state["floor"].copy_((1 - explained).clamp_min_(0).add_(self._damping).transpose(0, 1))

    def _floors(self) -> Tensor:
        return self._state["floor"].transpose(0, 1).flatten(0, 1)

    def _squares(self, Y: Tensor) -> Tensor:
        # Rounding leaves a sum of Gram matrices semidefinite, as it would not a product with P⁻¹.
        along = self._grams(Y, self._state["sketch"])
        return self._grams(Y, Y).mul_(self._floors()).baddbmm_(along, along.mH)

    def _solved(self, Y: Tensor) -> Tensor:
        F = self._state["sketch"]  # Woodbury's identity.
        inverse = cholesky_pair(self._overlaps, self._floors())[1]
        return Y.sub_(side_products(F, inverse @ (inverse.mH @ self._grams(Y, F).mH), self._n))
