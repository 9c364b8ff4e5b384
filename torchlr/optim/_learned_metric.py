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

from ..linalg import cholesky_pair, normalized, real_product, rough_polar, side_grams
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
        self._sides, self._state = (n, state["diagonal"].shape[1] - n), state
        # The first few gradients miss most directions, along which steps must not be long.
        self._damping = 0.03 + 2 / step

    def directions(self, x: Tensor, surprise: Tensor, ahead: Tensor, weight: float) -> list[Tensor]:
        """Learn from `surprise`, ∇ − M, at this `weight`. Returns both D for N = `ahead`, at a mean square of one."""
        weights = self._squares(x / self._inverse_scales()).roll(len(x), 0)
        C = cholesky_pair(normalized(weights), _FACTOR_DAMPING)[1]
        Z = torch.cat(_standardized(self._times(surprise, C)), 1)
        inverse_scales = self._learn(Z, weight)
        # With Y = P⁻¹ N C and RᵀR = Yᵀ P Y, the direction is Y R⁻¹ polar(R) Cᵀ, which needs no root of P.
        scaled = torch.cat(self._times(self._solved(ahead * inverse_scales), C), 1)
        R, inverse = cholesky_pair(normalized(self._squares(scaled)), _ROUNDING)
        return _standardized(self._times(scaled.mul_(inverse_scales), inverse @ rough_polar(R) @ C.mH))

    def _learn(self, Z: Tensor, weight: float) -> Tensor:
        """Give Z Zᵀ / r this `weight` in the moving average. Returns the new diagonal of S⁻¹."""
        self._state["diagonal"].lerp_(real_product(Z).mean(2, keepdim=True), weight)
        return self._inverse_scales()

    def _inverse_scales(self) -> Tensor:
        return (self._state["diagonal"] + self._damping).rsqrt_()

    def _squares(self, Y: Tensor) -> Tensor:
        """Yᵀ S⁻¹ P S⁻¹ Y."""
        return self._grams(Y, Y)

    def _solved(self, Y: Tensor) -> Tensor:
        """A multiple of S P⁻¹ S Y."""
        return Y

    def _grams(self, A: Tensor, B: Tensor) -> Tensor:
        """AᵀB over G's rows, and then over H's."""
        return side_grams(A, B, self._sides[0]).flatten(0, 1)

    def _times(self, A: Tensor, small: Tensor) -> list[Tensor]:
        """G's rows and H's, each times their own `small` matrix."""
        return list(map(torch.bmm, A.split(self._sides, 1), small.chunk(2)))


class SketchedMetric(DiagonalMetric):
    """P = S (F Fᵀ + ρ I) S."""

    def _learn(self, Z: Tensor, weight: float) -> Tensor:
        inverse_scales, F, rank = super()._learn(Z, weight), self._state["sketch"], Z.shape[2]
        # The new average is A Aᵀ. One step of subspace iteration from the old F finds the leading right singular
        # vectors V of A. The seed hands columns of F that are still zero a new direction.
        A = torch.cat([F.mul_((1 - weight) ** 0.5), Z.mul_(inverse_scales * (weight / rank) ** 0.5)], 2)
        seed = torch.eye(A.shape[2], dtype=A.dtype, device=A.device)[:, rank:]
        V = functional.normalize(self._grams(A, F).add_(seed, alpha=1e-3), dim=1)
        sides = self._times(A, V @ cholesky_pair(V.mH @ V, _ROUNDING)[1])
        torch.cat(sides, 1, out=F)
        explained = torch.stack([real_product(side).mean(1) for side in sides], 1).sum(2)[..., None, None]
        torch.clamp_min(1 + self._damping - explained, self._damping, out=self._state["floor"])
        return inverse_scales

    def _floors(self) -> Tensor:
        return self._state["floor"].transpose(0, 1).flatten(0, 1)

    def _squares(self, Y: Tensor) -> Tensor:
        # Rounding leaves a sum of Gram matrices semidefinite, as it would not a product with P⁻¹.
        along = self._grams(self._state["sketch"], Y)
        return self._grams(Y, Y).mul_(self._floors()).baddbmm_(along.mH, along)

    def _solved(self, Y: Tensor) -> Tensor:
        F = self._state["sketch"]  # Woodbury's identity.
        inverse = cholesky_pair(self._grams(F, F), self._floors())[1]
        shares = (inverse @ (inverse.mH @ self._grams(F, Y))).chunk(2)
        for side, columns, share in zip(Y.split(self._sides, 1), F.split(self._sides, 1), shares, strict=True):
            side.baddbmm_(columns, share, alpha=-1)
        return Y


def _standardized(sides: list[Tensor]) -> list[Tensor]:
    if sides[0].is_complex():
        return [normalized(side).mul_(side[0].numel() ** 0.5) for side in sides]
    return [functional.rms_norm(side, side.shape[1:], eps=torch.finfo(side.dtype).tiny) for side in sides]
