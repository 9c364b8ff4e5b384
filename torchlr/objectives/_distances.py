"""The squared error of squared distances between the rows of Y. Meyer 2011, (2.3) and (6.19)."""

import torch
from torch import Tensor

from ..linalg import dot, pack
from ..sparse import Entries, RowSystems
from ._gram import FactorLoss, Operator


class DistanceLoss(FactorLoss):
    """Σ w (‖yᵢ − yⱼ‖² − d)² over the `edges` (i, j, d) of a graph.

    `sides`, in the edges' order, makes d an upper bound (1) or a lower bound (−1) instead of a target (0).
    """

    def __init__(self, edges: Entries, sides: Tensor | None = None) -> None:
        self.edges, self.sides = edges, sides

    def products(self, A: Tensor, B: Tensor) -> Tensor:
        """(aᵢ − aⱼ) · (bᵢ − bⱼ) on each edge, as one sampled product of slightly wider factors."""
        own = (A * B).sum(1, keepdim=True)
        ones = torch.ones_like(own)
        left, right = ([A], [-2 * A]) if A is B else ([A, B], [-B, -A])
        return self.edges.sample(torch.cat([*left, own, ones], 1), torch.cat([*right, ones, own], 1))

    def _neighbour_sums(self, coefficients: Tensor | None, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Σⱼ c zⱼ and Σⱼ c over the neighbours of each point."""
        Z = torch.nn.functional.pad(Z, (0, 1), value=1.0)
        sums = self.edges.multiply(coefficients, Z) + self.edges.multiply_transposed(coefficients, Z)
        return sums[:, :-1], sums[:, -1:]

    def laplacian(self, errors: Tensor, Z: Tensor) -> Tensor:
        sums, degrees = self._neighbour_sums(self.edges.weighted(errors), Z)
        return degrees * Z - sums

    def residual(self, Y: Tensor) -> Tensor:
        residual = self.products(Y, Y).sub_(self.edges.values)
        return residual if self.sides is None else residual.mul_(residual * self.sides >= 0)

    def value(self, Y: Tensor) -> float:
        return self._squares(self.residual(Y))

    def _squares(self, residual: Tensor) -> float:
        return float(dot(self.edges.weighted(residual), residual))

    def evaluate(self, L: Tensor) -> tuple[float, Tensor]:
        residual = self.residual(L)
        return self._squares(residual), 4 * self.laplacian(residual, L)

    def hessian(self, L: Tensor) -> Operator:
        residual = self.residual(L)
        active = 2.0 if self.sides is None else 2.0 * ((residual != 0) | (self.sides == 0))
        return lambda u: 4 * (self.laplacian(self.products(L, u) * active, L) + self.laplacian(residual, u))

    def preconditioner(self, L: Tensor) -> Operator:
        """Each point's block Σⱼ w (yᵢ − yⱼ)(yᵢ − yⱼ)ᵀ, damped by its residuals."""
        n, dim = L.shape
        outer = L.unsqueeze(2) * L.unsqueeze(1)
        sums, degrees = self._neighbour_sums(self.edges.weights, torch.cat([L, outer.flatten(1)], 1))
        cross = L.unsqueeze(2) * sums[:, :dim].unsqueeze(1)
        blocks = degrees.unsqueeze(2) * outer - cross - cross.mT + sums[:, dim:].reshape(n, dim, dim)
        diagonal = blocks.diagonal(dim1=1, dim2=2)
        strain = self._neighbour_sums(self.edges.weighted(self.residual(L).abs()), L[:, :0])[1]
        diagonal += strain / 2 + 1e-3 * diagonal.mean(1, keepdim=True) + 1e-10 * diagonal.mean()
        return RowSystems(8 * pack(blocks)).solve


class Pinned(FactorLoss):
    """`loss` with the rows `fixed` held where they are."""

    def __init__(self, loss: DistanceLoss, fixed: Tensor) -> None:
        self.loss, self.fixed = loss, fixed

    def _free(self, u: Tensor) -> Tensor:
        return u.index_fill(0, self.fixed, 0.0)

    def _restricted(self, operator: Operator) -> Operator:
        return lambda u: self._free(operator(self._free(u)))

    def evaluate(self, L: Tensor) -> tuple[float, Tensor]:
        value, gradient = self.loss.evaluate(L)
        return value, self._free(gradient)

    def hessian(self, L: Tensor) -> Operator:
        return self._restricted(self.loss.hessian(L))

    def preconditioner(self, L: Tensor) -> Operator:
        return self._restricted(self.loss.preconditioner(L))
