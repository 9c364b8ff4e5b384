"""Least-squares completion as an objective on any fixed-rank geometry.

The kernels know only products G Hᴴ. A three-factor point U R Vᴴ reaches them as G = U R and H = V.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry import Euclidean, FixedRank, Geometry, Product, TwoFactor
from ..linalg import cast, dot, floored, numbers, quartic_minimizer, svd
from ..optim import Objective
from ..sparse import Entries
from ._estimate import Estimate


def pair_velocity(space: FixedRank, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The velocity of `space.pair` along `u`."""
    (left, *middle, _), (u_left, *u_middle, u_right) = space.factors(x), space.factors(u)
    return (u_left @ middle[0] + left @ u_middle[0] if middle else u_left), u_right


def pull_back(space: FixedRank, x: Tensor, stacked: Tensor) -> Tensor:
    """The gradient in the point's own factors, from the `stacked` gradients in G and H."""
    left, *middle, _ = space.factors(x)
    if not middle:
        return stacked
    in_G, in_H = stacked.split_with_sizes([space.n, space.m])
    return space.pack(in_G @ middle[0].mH, left.mH @ in_G, in_H)


def _penalty(space: FixedRank, x: Tensor) -> tuple[Tensor, Tensor]:
    """‖G‖² + ‖H‖² and its gradient. Its least value over representatives is twice the trace norm, which stands in for
    it on geometries where the second factor alone carries the singular values."""
    if isinstance(space, TwoFactor):
        return dot(x, x), 2 * x
    (P, s, Qh), gradient = svd(space.factors(x)[1]), torch.zeros_like(x)
    space.factors(gradient)[1].copy_(2 * P @ Qh)
    return 2 * s.sum(), gradient


def _penalty_hessian(space: FixedRank, x: Tensor, u: Tensor) -> Tensor:
    if isinstance(space, TwoFactor):
        return 2 * u
    (P, s, Qh), image = svd(space.factors(x)[1]), torch.zeros_like(x)
    s, velocity = floored(s), space.factors(u)[1] @ Qh.mH
    inside = P.mH @ velocity
    turn = P @ ((inside - inside.mH) / (s.unsqueeze(1) + s)) + (velocity - P @ inside) / s
    space.factors(image)[1].copy_(2 * turn @ Qh)
    return image


class LeastSquares(Objective):
    """Σ w (x − y)² + `ridge` (‖G‖² + ‖H‖²) + `bias_ridge` ‖biases‖².

    Biases, if `offset` is given, follow the matrix point in one vector.
    """

    _checks_gradient = True

    def __init__(
        self,
        entries: Entries,
        space: FixedRank,
        *,
        ridge: float = 0.0,
        bias_ridge: float = 0.0,
        offset: float | None = None,
    ) -> None:
        self.entries, self.space, self.offset = entries, space, offset
        self.ridge, self.bias_ridge = ridge, bias_ridge
        self.geometry: Geometry = space if offset is None else Product((space, Euclidean(sum(entries.shape))))
        self.coarse = entries  # A step length needs few digits, so for that a float32 copy may take their place.
        self._bias_weights: Tensor | None = None
        self._latest: tuple[Tensor, float, Tensor] | None = None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The matrix part and the bias part of a point or a vector."""
        if self.offset is None:
            return x, None
        matrix, biases = self.geometry.factors(x)
        return matrix, biases

    def join(self, matrix: Tensor, biases: Tensor | None) -> Tensor:
        return matrix if biases is None else self.geometry.pack(matrix, biases)

    def estimate(self, x: Tensor) -> Estimate:
        matrix, biases = self.split(x)
        return Estimate(*self.space.pair(matrix), biases, self.offset or 0.0)

    def point(self, estimate: Estimate) -> Tensor:
        return self.join(self.space.from_pair(estimate.G, estimate.H), estimate.biases)

    def _velocity(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The velocity of the estimate's `pair`."""
        u_matrix, u_biases = self.split(u)
        A, B = Estimate(*pair_velocity(self.space, self.split(x)[0], u_matrix), u_biases).pair()
        if u_biases is not None:
            A[:, -1] = B[:, -2] = 0
        return A, B

    def _pull_back(self, x: Tensor, stacked: Tensor) -> Tensor:
        """The adjoint of `_velocity`."""
        n, rank = self.space.n, self.space.rank
        biases = None if self.offset is None else torch.cat([stacked[:n, rank], stacked[n:, rank + 1]])
        return self.join(pull_back(self.space, self.split(x)[0], stacked[:, :rank]), biases)

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        return self._evaluate(x, self.entries)

    def _evaluate(self, x: Tensor, entries: Entries) -> tuple[float, Tensor]:
        """With these `entries`, in their precision."""
        loss, stacked = entries.squared_error(*(cast(A, entries.values.dtype) for A in self.estimate(x).pair()))
        gradient = self._pull_back(x, cast(stacked, x.dtype))
        if self.ridge:
            matrix, biases = self.split(x)
            penalty, pull = _penalty(self.space, matrix)
            loss = loss + self.ridge * penalty + (0 if biases is None else self.bias_ridge * dot(biases, biases))
            gradient += self.join(self.ridge * pull, None if biases is None else 2 * self.bias_ridge * biases)
        value, total = numbers(loss, gradient.sum().abs())
        self._latest = x, value if math.isfinite(total) else math.nan, gradient
        return self._latest[1:]

    def _ridge_hessian(self, x: Tensor, u: Tensor) -> Tensor:
        u_matrix, u_biases = self.split(u)
        bending = self.ridge * _penalty_hessian(self.space, self.split(x)[0], u_matrix)
        return self.join(bending, None if u_biases is None else 2 * self.bias_ridge * u_biases)

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        entries, space, (G, H) = self.entries, self.space, self.estimate(x).pair()
        residual = entries.weighted(entries.residual(G, H)).mul_(2)
        has_middle = len(space.factors(self.split(x)[0])) == 3
        in_G = entries.multiply(residual, H[:, : space.rank]) if has_middle else None

        def product(u: Tensor) -> Tensor:
            A, B = self._velocity(x, u)
            change = entries.weighted(entries.sample(torch.cat([A, G], 1), torch.cat([H, B], 1))).mul_(2)
            top = entries.multiply(change, H) + entries.multiply(residual, B)
            bottom = entries.multiply_transposed(change, G) + entries.multiply_transposed(residual, A)
            result = self._pull_back(x, torch.cat([top, bottom]))
            if in_G is not None:  # G = U R is itself bilinear.
                (u_U, u_R, _), (to_U, to_R, _) = (space.factors(self.split(v)[0]) for v in (u, result))
                to_U += in_G @ u_R.mH
                to_R += u_U.mH @ in_G
            return result + self._ridge_hessian(x, u) if self.ridge else result

        return product

    def exact_step(self, x: Tensor, direction: Tensor) -> float | None:
        """Exact on two factors, where the loss is a quartic (R2MC); elsewhere the step of the linearized
        problem (R3MC, LRGeomCG)."""
        line = (cast(A, self.coarse.values.dtype) for A in (*self.estimate(x).pair(), *self._velocity(x, direction)))
        sums = self.coarse.line_sums(*line, quartic=isinstance(self.space, TwoFactor))
        bending = dot(self._ridge_hessian(x, direction), direction) if self.ridge else 0.0
        gradient = self._latest[2] if self._latest and self._latest[0] is x else self.evaluate(x)[1]
        _, aa, rb, ab, bb, bending, slope = numbers(*sums, bending, dot(gradient, direction))
        return quartic_minimizer(slope, aa + bending / 2 + 2 * rb, 2 * ab, bb)

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        """The geometry's metric for the matrix, and for the biases their own curvature on the same scale."""
        in_matrix, in_biases = self.split(covector)
        if in_biases is None:
            return None
        gradient = self.space.gradient(self.split(x)[0], in_matrix)
        if self._bias_weights is None:
            entries, descent = self.entries, self.join(-gradient, torch.zeros_like(in_biases))
            step = self.exact_step(x, descent) or 1.0
            weights = torch.cat([entries.row_sums(entries.weights), entries.column_sums(entries.weights)])
            self._bias_weights = 1 / floored(2 * step * (weights + self.bias_ridge))
        return self.join(gradient, in_biases * self._bias_weights)


class Minibatch(LeastSquares):
    """The entries that `keep` marks, with this `share` of the penalties, in the metric of the `whole` problem."""

    def __init__(self, whole: LeastSquares, keep: Tensor, share: float) -> None:
        ridges = {"ridge": share * whole.ridge, "bias_ridge": share * whole.bias_ridge}
        super().__init__(whole.entries.select(keep), whole.space, offset=whole.offset, **ridges)
        self.whole = whole

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        return self.whole.precondition(x, covector)
