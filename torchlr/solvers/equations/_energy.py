"""The equation A X N + M X B = L Rᵀ as the minimum of an energy over X = G Hᵀ. Mishra 2014, section 3.4.

Each factor belongs to a `Side`: G to the pencil (A, M) and L, H to (B, N) and R. A Lyapunov equation has one
side that plays both parts, and X = Y Yᵀ. So "first and last" below may be the same thing.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...geometry import PSDFlat, TwoFactor
from ...linalg import conjugate_gradients, dot, qr, sym, try_factorize
from ...optim import Objective
from .._operator import Product, as_operator
from .._pencil import Pencil, check_definite, ritz

# Shifts are rounded to powers of this, so that few factorizations serve all iterations and all ranks. The
# metric then differs from the exact one by at most its square root.
SHIFT_RATIO = 4.0


class Side(Pencil):
    """A positive definite pencil, and its factor `source` of the right-hand side."""

    def __init__(self, A: Any, B: Any, names: tuple[str, str], source: Tensor) -> None:
        n, name = len(source), names[0]
        if getattr(A, "shape", source.shape)[0] != n:
            raise ValueError(f"the right-hand side must have size {A.shape[0]} where it meets {name}, got {n}")
        operator = as_operator(A, name, (n, n), source.device).symmetric()
        check_definite(operator, f"; if it is the matrix of a stable system x' = {name} x, pass its negative")
        super().__init__(operator, B, names[1])
        if self.dtype.is_complex or source.is_complex():
            raise TypeError("the coefficients and the right-hand side must be real numbers, got complex ones")
        self.source, self._factorized = source, dict[int, Product | None]()

    def solve(self, power: int, Y: Tensor) -> Tensor:
        """(A + σ B)⁻¹ Y, with σ that `power` of the ratio."""
        shift = SHIFT_RATIO**power
        if not self.explicit:
            solution = conjugate_gradients(
                lambda Z: self.A.multiply(Z) + shift * self.mass(Z), Y, lambda R: R, tol=1e-6, max_iter=5000
            )
        else:
            inverse = self._factorized[power] = self._factorized.get(power) or try_factorize(self.shifted(shift))
            solution = None if inverse is None else inverse(Y)
        if solution is None:
            raise ValueError(f"{self.A.name} is not positive definite")
        return solution


def nearest_powers(shifts: Tensor) -> Tensor:
    return (shifts.abs().clamp_min(torch.finfo(shifts.dtype).tiny).log() / math.log(SHIFT_RATIO)).round().long()


class Factor:
    """V with its products A V and B V, and its projections a = Vᵀ A V, b = Vᵀ B V and c = Lᵀ V."""

    def __init__(self, side: Side, V: Tensor) -> None:
        self.side, self.V = side, V
        self.AV, self.BV = side.A.multiply(V), side.mass(V)
        self.a, self.b, self.c = sym(V.mT @ self.AV), sym(V.mT @ self.BV), side.source.mT @ V

    @cached_property
    def ritz(self) -> tuple[Tensor, Tensor]:
        return ritz(self.a, self.b)

    def pulled(self, other: "Factor") -> Tensor:
        """The residual times the `other` factor."""
        return (self.AV @ other.b).addmm_(self.BV, other.a).addmm_(self.side.source, other.c, alpha=-1)

    @cached_property
    def terms(self) -> Tensor:
        return torch.cat([self.AV, self.BV, self.side.source], 1)

    @cached_property
    def triangle(self) -> Tensor:
        return qr(self.terms, mode="r")[1]


def paired(last: Tensor, rank: int) -> Tensor:
    """[B H, N H, R] as [N H, B H, −R], whose transpose times [A G, M G, L] is the residual."""
    return torch.cat([last[:, rank : 2 * rank], last[:, :rank], -last[:, 2 * rank :]], 1)


def small_residual(factors: Sequence[Factor]) -> Tensor:
    """The residual in orthonormal bases of both sides' terms. Gram matrices would lose half its digits."""
    return factors[0].triangle @ paired(factors[-1].triangle, factors[-1].V.shape[1]).mT


class Energy(Objective):
    """½ ⟨X, A X N + M X B⟩ − ⟨X, L Rᵀ⟩, in the metric (3.31) or (3.33) with ω = 0 if `tuned`."""

    geometry: PSDFlat | TwoFactor

    def __init__(self, sides: Sequence[Side], rank: int, tuned: bool) -> None:
        self.sides, self.tuned = sides, tuned
        n, m = sides[0].n, sides[-1].n
        self.geometry = PSDFlat(n, rank) if len(sides) == 1 else TwoFactor(n, m, rank, "euclidean")
        self._uses = 2 / len(sides)
        self._at: Tensor | None = None

    def factors(self, x: Tensor) -> list[Factor]:
        """The factors of `x` with their products, which are kept for the last point."""
        if x is not self._at:
            self._at, self._factors = x, list(map(Factor, self.sides, self.geometry.factors(x)))
            pairs = zip(self._factors, self._factors[::-1], strict=True)
            self._gradient = torch.cat([own.pulled(other) for own, other in pairs]) * self._uses
        return self._factors

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        G, H = self.factors(x)[0], self.factors(x)[-1]
        return float((dot(G.a, H.b) + dot(G.b, H.a)) / 2 - dot(G.c, H.c)), self._gradient

    def rounding(self, x: Tensor) -> float:
        pairs = zip(self.factors(x), self.factors(x)[::-1], strict=True)
        return sum(4 * float(own.side.rounding(own.V) @ other.b.abs().sum(0)) for own, other in pairs)

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        """Solve A ξ b + B ξ a = covector. In the Ritz basis of (a, b) each column is one shifted system."""
        if not self.tuned:
            return None
        solutions = []
        for side, other, part in zip(self.sides, self.factors(x)[::-1], self.geometry.factors(covector), strict=True):
            shifts, turn = other.ritz
            powers, columns = nearest_powers(shifts), part @ turn
            for power in powers.unique().tolist():
                columns[:, powers == power] = side.solve(power, columns[:, powers == power])
            solutions.append(columns @ turn.mT)
        return torch.cat(solutions) / self._uses

    def residual(self, x: Tensor) -> float:
        return float(small_residual(self.factors(x)).norm())

    def tangential_residual(self, x: Tensor) -> float:
        """The part of the residual that a change of X at this rank could remove."""
        pairs = zip(self.factors(x)[::-1], self.geometry.factors(self._gradient), strict=True)
        return math.hypot(*((part @ ritz(other.a, other.V.mT @ other.V)[1]).norm() for other, part in pairs))
