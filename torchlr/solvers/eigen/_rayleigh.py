"""The block Rayleigh quotient as an objective, and the step that minimizes it over a subspace."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...geometry import Euclidean
from ...linalg import qr, spectral_function
from ...optim import Iterate, Memory, Method, Objective
from .._pencil import Pencil, ritz


class Bases(Euclidean):
    """Subspaces as their B-orthonormal bases. Unlike `Grassmann`, it never needs B's inverse, or its entries.

    The quotient's gradients are horizontal already, so only the retraction differs from that of plain matrices.
    """

    def __init__(self, pencil: Pencil, width: int) -> None:
        super().__init__(pencil.n, width)
        self.pencil = pencil

    def from_dense(self, X: Tensor) -> Tensor:
        for _ in range(2):  # The second pass removes what the conditioning of X left in the first.
            X = X @ spectral_function(X.mH @ self.pencil.mass(X), torch.rsqrt)
        return X

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.from_dense(x + u)


class RitzPairs:
    """The Ritz pairs in the span of a B-orthonormal `basis`: X = basis · `turn`, with its products."""

    def __init__(self, pencil: Pencil, basis: Tensor) -> None:
        self.pencil, self.basis = pencil, basis
        image, mass = pencil.A.multiply(basis), pencil.mass(basis)
        self.values, self.turn = ritz(basis.mH @ image, basis.mH @ mass)
        self.X, self.AX = basis @ self.turn, image @ self.turn
        self.BX = self.X if pencil.B is None else mass @ self.turn
        self.residual = torch.addcmul(self.AX, self.BX, self.values, value=-1)

    @cached_property
    def _lengths(self) -> Tensor:
        return self.BX.norm(dim=0)

    @cached_property
    def errors(self) -> Tensor:
        """‖A x − λ B x‖ / ‖B x‖, which has the units of λ."""
        return self.residual.norm(dim=0) / self._lengths

    @cached_property
    def floors(self) -> Tensor:
        """The errors that rounding alone explains: that of a product, and that of mixing the block's vectors."""
        product = (self.pencil.A.row_norms * self.X).norm(dim=0) / self._lengths
        return 20 * self.pencil.eps * (product + self.values.abs().max())

    def unconverged(self, tol: float) -> Tensor:
        return self.errors > torch.maximum(tol * self.values.abs(), self.floors)


# Maps the residuals of the chosen Ritz pairs to their Riemannian gradients.
Metric = Callable[[RitzPairs, Tensor, Tensor | slice], Tensor]


class RayleighQuotient(Objective):
    """½ tr(Xᵀ A X) over B-orthonormal X, in the given `metric`."""

    def __init__(self, pencil: Pencil, width: int, metric: Metric, unit_steps: bool) -> None:
        self.pencil, self.metric, self.unit_steps = pencil, metric, unit_steps
        self.geometry = Bases(pencil, width)
        self._latest: RitzPairs | None = None

    def pairs(self, x: Tensor) -> RitzPairs:
        if self._latest is None or self._latest.basis is not x:
            self._latest = RitzPairs(self.pencil, x)
        return self._latest

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        pairs = self.pairs(x)
        return float(pairs.values.sum()) / 2, pairs.residual @ pairs.turn.mH

    def rounding(self, x: Tensor) -> float:
        return float(self.pencil.rounding(x).sum())

    def exact_step(self, x: Tensor, direction: Tensor) -> float | None:
        # A tuned metric models the Hessian, so its own step is 1.
        return 1.0 if self.unit_steps else None

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        pairs = self.pairs(x)
        return self.metric(pairs, covector @ pairs.turn, slice(None)) @ pairs.turn.mH


@dataclass(frozen=True)
class LocallyOptimal(Method):
    """Conjugate gradients whose step and β are matrices, both found by Rayleigh–Ritz: LOBPCG (Knyazev 2001).

    The basis is kept B-orthonormal, as in Duersch, Shao, Yang and Gu 2018. Pairs within `tol` add no direction.
    """

    tol: float

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        objective = current.objective
        assert isinstance(objective, RayleighQuotient)
        pencil, pairs = objective.pencil, objective.pairs(current.x)
        active, width = pairs.unconverged(self.tol), len(pairs.values)
        previous, previous_image = memory.get("directions", (pairs.X[:, :0], pairs.X[:, :0]))
        known = torch.cat([pairs.X, previous], 1)
        gradients = objective.metric(pairs, pairs.residual[:, active], active)
        fresh = pencil.orthonormal(gradients, (known, pencil.mass(known)))
        if not fresh.shape[1] + previous.shape[1]:
            return None
        basis = torch.cat([known, fresh], 1)
        image = torch.cat([pairs.AX, previous_image, pencil.A.multiply(fresh)], 1)
        turn = ritz(basis.mH @ image, basis.mH @ pencil.mass(basis))[1]
        # What the active vectors held of the discarded Ritz vectors is, with the new point, the step just taken.
        left_behind = turn[:, width:] @ qr(turn[:width, width:][active].mH)[0]
        memory["directions"] = [basis @ left_behind, image @ left_behind]
        return Iterate(objective, basis @ turn[:, :width], float(turn[width:, :width].norm()))
