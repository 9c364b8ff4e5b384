"""How far a point is from the minimum of F(X) + λ‖X‖_*. Mishra 2014, section 5.2.

X = U diag(s) Vᵀ is the minimum if and only if the gradient S of F is −λ U Vᵀ + S⊥, where S⊥ acts between
the complements of U and V and has no singular value above λ.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import eigh, gram, partial_svd
from ...objectives import Expansion, Loss

_REFINEMENTS = 4


class Triples(NamedTuple):
    """U diag(s) Vᵀ with orthonormal U and V, of any rank from 0."""

    U: Tensor
    s: Tensor
    V: Tensor

    @classmethod
    def zero(cls, loss: Loss) -> "Triples":
        new = loss._like.new_zeros
        return cls(new(loss.shape[0], 0), new(0), new(loss.shape[1], 0))

    @property
    def rank(self) -> int:
        return len(self.s)

    def pair(self) -> tuple[Tensor, Tensor]:
        return self.U * self.s, self.V

    def balanced(self) -> tuple[Tensor, Tensor]:
        root = self.s.sqrt()
        return self.U * root, self.V * root

    def to(self, like: Tensor) -> "Triples":
        return Triples(*(part.to(like) for part in self))

    def take(self, which: Tensor | slice) -> "Triples":
        return Triples(self.U[:, which], self.s[which], self.V[:, which])


class Certificate(NamedTuple):
    """`excess` bounds (σ₁(S) − λ) / λ. `gap` is relative, and is judged from S alone without a `lower_bound`."""

    objective: float
    lower_bound: float | None
    gap: float
    excess: float


@dataclass(frozen=True)
class Gradient:
    """The gradient S at `point`, split into blocks along the point's subspaces. `SV` and `SU` are S V and Sᵀ U."""

    point: Triples
    expansion: Expansion
    SV: Tensor
    SU: Tensor

    @classmethod
    def at(cls, loss: Loss, point: Triples) -> "Gradient":
        expansion = loss._at(*point.pair())
        if not point.rank:
            return cls(point, expansion, point.U, point.V)
        return cls(point, expansion, expansion.multiply(point.V), expansion.multiply_transposed(point.U))

    @cached_property
    def core(self) -> Tensor:
        return self.point.U.mT @ self.SV

    @cached_property
    def _couplings(self) -> tuple[float, float]:
        """The norms of the two off-diagonal blocks."""
        U, _, V = self.point
        return _norm(self.SV - U @ self.core), _norm(self.SU - V @ self.core.mT)

    def objective(self, lam: float) -> float:
        return self.expansion.value + lam * float(self.point.s.sum())

    def defect(self, lam: float) -> float:
        """How far the point is from stationary at its own rank, relative to λ."""
        return max(_norm(self.core + torch.full_like(self.point.s, lam).diag()), *self._couplings) / lam

    def certificate(self, lam: float, outside: float) -> Certificate:
        """The certificate, given a bound `outside` on the norm of S⊥."""
        # A block matrix is no longer than the matrix of its blocks' norms. This spares Lanczos the cluster
        # of singular values at λ, which it would resolve slowly.
        core, (below, beside) = _norm(self.core), self._couplings
        largest = (math.hypot(core + outside, below - beside) + math.hypot(core - outside, below + beside)) / 2
        objective, excess = self.objective(lam), largest / lam - 1
        alignment = float(self.core.diagonal() @ self.point.s)
        if self.expansion.dual is None:
            penalty = lam * float(self.point.s.sum())
            return Certificate(objective, None, max(excess, abs(alignment + penalty) / (penalty or 1.0)), excess)
        bound = self.expansion.dual(lam / max(largest, lam), alignment)
        if math.isnan(bound) or bound - objective > 1e-6 * (abs(objective) + abs(alignment)) + 1e-12:
            raise ValueError(
                f"the conjugate gives the lower bound {bound} on the objective {objective}: it does not "
                "belong to this loss, or the loss is not convex"
            )
        gap = max(objective - bound, 0.0)
        return Certificate(objective, bound, _relative(gap, abs(bound)), excess)

    def outside(self, count: int, lam: float, tol: float | None, generator: torch.Generator) -> tuple[Triples, float]:
        """Up to `count` leading triples of S⊥, and its norm with the residual of the estimate added.

        The estimate is refined until it is clear on which side of λ the norm lies, or known to `tol`.
        Without `tol` the triples are rough, and nothing is claimed about the norm.
        """
        count = min(count, min(len(self.point.U), len(self.point.V)) - self.point.rank)
        if not count:
            return self.point.take(slice(0)), 0.0
        search = partial(leading_outside, self.point.U, self.point.V, self.expansion, generator)
        # The start is random each time: old vectors could pass the test before a new direction shows.
        triples = search(count, 0.05, 5 if tol is None else 30)
        if tol is None:
            return triples, math.inf
        for refinements in range(_REFINEMENTS + 1):
            norm, (left, _, right) = float(triples.s[0]), triples.take(slice(1))
            error = float((_without(self.point.V, self.expansion.multiply_transposed(left)) - norm * right).norm())
            wanted = max(abs(lam - norm), tol * lam) / 8
            if error <= wanted or refinements == _REFINEMENTS:
                break
            triples = search(count if norm > lam else 1, wanted / norm, 100, triples.V)
        return triples, norm + error


def leading_outside(
    U: Tensor,
    V: Tensor,
    gradient: Expansion,
    generator: torch.Generator,
    count: int,
    tol: float,
    max_iter: int,
    start: Tensor | None = None,
) -> Triples:
    """Lanczos's estimate of the `count` leading triples of the `gradient` between the complements of U and V."""
    found = partial_svd(
        lambda Z: _without(U, gradient.multiply(_without(V, Z))),
        lambda Z: _without(V, gradient.multiply_transposed(_without(U, Z))),
        (len(U), len(V)),
        count,
        generator=generator,
        dtype=U.dtype,
        device=U.device,
        tol=tol,
        max_iter=max_iter,
        start=start,
    )
    return Triples(*found)


def _relative(gap: float, size: float) -> float:
    return gap / size if 0 < size < math.inf else math.inf if gap else 0.0


def _norm(A: Tensor) -> float:
    """The operator norm of a thin matrix."""
    return math.sqrt(max(float(eigh(gram(A))[0][-1]), 0.0)) if A.numel() else 0.0


def _without(basis: Tensor, Z: Tensor) -> Tensor:
    return Z - basis @ (Z.mT @ basis).mT
