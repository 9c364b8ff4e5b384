"""How far a point is from the minimum of F(X) + λ‖X‖_*. Mishra 2014, section 5.2.

X = U diag(s) Vᵀ is the minimum if and only if the gradient S of F is −λ U Vᵀ + S⊥, where S⊥ acts between
the complements of U and V and has no singular value above λ.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...geometry import Geometry, TwoFactor
from ...linalg import eigh, gram, partial_svd
from ...objectives import Expansion, Loss
from ...optim import State

_REFINEMENTS = 4


class Triples(NamedTuple):
    """U diag(s) Vᵀ with orthonormal U and V, of any rank from 0."""

    U: Tensor
    s: Tensor
    V: Tensor

    @property
    def rank(self) -> int:
        return len(self.s)

    def balanced(self) -> tuple[Tensor, Tensor]:
        root = self.s.sqrt()
        return self.U * root, self.V * root

    def to(self, like: Tensor) -> "Triples":
        return Triples(*(part.to(like) for part in self))

    def take(self, which: slice) -> "Triples":
        return Triples(self.U[:, which], self.s[which], self.V[:, which])


class Certificate(NamedTuple):
    """`excess` bounds (σ₁(S) − λ) / λ. `gap` is relative, and is judged from S alone without a `lower_bound`."""

    lower_bound: float | None
    gap: float
    excess: float


class Point(State):
    """The matrix `X`, judged at `lam`. `candidates` estimate the leading triples of S⊥."""

    def __init__(self, loss: Loss, X: Triples, lam: float, candidates: Triples | None = None) -> None:
        self.X, self.lam, self.candidates = X, lam, candidates or X.take(slice(0))
        self.expansion = loss._at(X.U * X.s, X.V)
        self.penalty = lam * float(X.s.sum())
        self.objective = self.expansion.value + self.penalty
        self._outside: float | None = None
        super().__init__(self.objective, {"rank": X.rank, "lam": lam})

    @cached_property
    def _blocks(self) -> tuple[Tensor, float, float]:
        """Uᵀ S V, and the norms of the two blocks of S that couple it to S⊥."""
        U, _, V = self.X
        if not self.X.rank:
            return U.mT @ U, 0.0, 0.0
        SV, SU = self.expansion.multiply(V), self.expansion.multiply_transposed(U)
        core = U.mT @ SV
        return core, _norm(SV - U @ core), _norm(SU - V @ core.mT)

    @cached_property
    def defect(self) -> float:
        """How far the point is from stationary at its own rank, relative to λ."""
        core, *couplings = self._blocks
        return max(_norm(core + torch.full_like(self.X.s, self.lam).diag()), *couplings) / self.lam

    @property
    def gradient_norm(self) -> float:
        return self.lam * self.defect

    def points(self) -> list[tuple[Geometry, Tensor]]:
        G, H = self.X.balanced()
        return [(TwoFactor(len(G), len(H), self.X.rank), torch.cat([G, H]))] if self.X.rank else []

    def certificate(self, outside: float) -> Certificate:
        """The certificate, given a bound `outside` on the norm of S⊥."""
        core, below, beside = self._blocks
        # A block matrix is no longer than the matrix of its blocks' norms. This spares Lanczos the cluster
        # of singular values at λ, which it would resolve slowly.
        inside, alignment = _norm(core), float(core.diagonal() @ self.X.s)
        largest = (math.hypot(inside + outside, below - beside) + math.hypot(inside - outside, below + beside)) / 2
        excess = largest / self.lam - 1
        if self.expansion.dual is None:
            return Certificate(None, max(excess, abs(alignment + self.penalty) / (self.penalty or 1.0)), excess)
        bound = self.expansion.dual(self.lam / max(largest, self.lam), alignment)
        if math.isnan(bound) or bound - self.objective > 1e-6 * (abs(self.objective) + abs(alignment)) + 1e-12:
            raise ValueError(
                f"the conjugate gives the lower bound {bound} on the objective {self.objective}: it does not "
                "belong to this loss, or the loss is not convex"
            )
        gap = max(self.objective - bound, 0.0)
        return Certificate(bound, gap / abs(bound) if 0 < abs(bound) < math.inf else math.inf if gap else 0.0, excess)

    def outside(self, tol: float, generator: torch.Generator) -> float:
        """The norm of S⊥, with the residual of its estimate added. That estimate replaces the `candidates`.

        It is refined until it is clear on which side of λ the norm lies, or known to `tol`.
        """
        U, _, V = self.X
        if self._outside is not None or self.X.rank == min(len(U), len(V)):
            return self._outside or 0.0
        search = partial(leading_outside, U, V, self.expansion, 1, generator=generator)
        # The start is random: old vectors could pass the test before a new direction shows.
        left, s, right = self.candidates = search(tol=0.05)
        for refinements in range(_REFINEMENTS + 1):
            norm, error = float(s), float((_without(V, self.expansion.multiply_transposed(left)) - s * right).norm())
            wanted = max(abs(self.lam - norm), tol * self.lam) / 8
            if error <= wanted or refinements == _REFINEMENTS:
                break
            left, s, right = self.candidates = search(tol=wanted / norm, max_iter=100, start=right)
        self._outside = norm + error
        return self._outside


def leading_outside(U: Tensor, V: Tensor, gradient: Expansion, count: int, **options: Any) -> Triples:
    """The `count` leading triples of the `gradient` between the complements of U and V, by `partial_svd`."""

    def multiply(Z: Tensor) -> Tensor:
        return _without(U, gradient.multiply(_without(V, Z)))

    def transposed(Z: Tensor) -> Tensor:
        return _without(V, gradient.multiply_transposed(_without(U, Z)))

    return Triples(
        *partial_svd(multiply, transposed, (len(U), len(V)), count, dtype=U.dtype, device=U.device, **options)
    )


def _norm(A: Tensor) -> float:
    """The operator norm of a thin matrix."""
    return math.sqrt(max(float(eigh(gram(A))[0][-1]), 0.0)) if A.numel() else 0.0


def _without(basis: Tensor, Z: Tensor) -> Tensor:
    return Z - basis @ (Z.mT @ basis).mT
