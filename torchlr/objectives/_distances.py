"""The squared error of squared distances between the rows of Y. Meyer 2011, (2.3) and (6.19)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg import dot, pack
from ..sparse import Entries, RowSystems
from ._gram import FactorLoss, Operator


@dataclass(eq=False)
class DistanceLoss(FactorLoss):
    """Σ w (‖yᵢ − yⱼ‖² − d)² over the `edges` (i, j, d) of a graph.

    `sides`, in the edges' order, makes d an upper bound (1) or a lower bound (−1) instead of a target (0).
    The points whose numbers are `pinned` get no gradient, and so stay where they are.
    """

    edges: Entries
    sides: Tensor | None = None
    pinned: Tensor | None = None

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
        forces = degrees * Z - sums
        return forces if self.pinned is None else forces.index_fill_(0, self.pinned, 0.0)

    def residual(self, Y: Tensor) -> Tensor:
        residual = self.products(Y, Y).sub_(self.edges.values)
        return residual if self.sides is None else residual.mul_(residual * self.sides >= 0)

    def value(self, Y: Tensor) -> float:
        return float(dot(self.edges.weighted(residual := self.residual(Y)), residual))

    def evaluate(self, L: Tensor) -> tuple[float, Tensor]:
        residual = self.residual(L)
        return float(dot(self.edges.weighted(residual), residual)), 4 * self.laplacian(residual, L)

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
