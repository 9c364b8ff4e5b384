"""Metrics for the smallest eigenvalues of a pencil. Mishra 2014, section 3.3.

The Hessian of the Lagrangian is ξ ↦ A ξ − B ξ Λ. Each metric keeps a part of it that is positive definite.
"""

import math
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from ...linalg import conjugate_gradients, dot, portably, try_factorize
from .._operator import Product
from .._pencil import Pencil, diagonal, factorization_work, gershgorin
from ._rayleigh import RitzPairs

# An iteration takes about as long as this many operations of a factorization, for each number in the block.
_WORK_PER_NUMBER = 4000
_LEAST_WAIT = 3
_SOME_ITERATIONS = 20


def euclidean(pairs: RitzPairs, residual: Tensor, columns: Tensor | slice) -> Tensor:
    """The standard metric (3.20)."""
    return residual


def cheap_inverse(pencil: Pencil, positive: bool) -> Product:
    """A stand-in for the inverse of A if that looks `positive`, and of B otherwise."""
    if not positive and pencil.inverse_mass is not None:
        return pencil.inverse_mass
    operator = pencil.A if positive else pencil.B
    if operator is None or operator.matrix is None or not ((scale := diagonal(operator.matrix)) > 0).all():
        return lambda R: R
    return lambda R: R / scale


class ShiftedMetric:
    """tr(ξᵀ (A − σ B) ζ): the metric (3.23) with one shift σ for all columns, so with one factorization.

    A shift is safe exactly when its factorization exists. The diagonal serves until the iterations have cost
    as much as a factorization would, and σ moves up to the spectrum under the same rule.
    """

    def __init__(self, pencil: Pencil, wanted: int, width: int) -> None:
        self.pencil, self.wanted, self.shift = pencil, wanted, -math.inf
        self.inverse: Product | None = None
        self.cheap = cache(partial(cheap_inverse, pencil))
        self.waited, self.wait = 0, math.inf
        if pencil.explicit:
            matrix = pencil.A.matrix if pencil.B is None else pencil.shifted(1.0)
            assert matrix is not None
            iteration = _WORK_PER_NUMBER * pencil.n + (0 if matrix.is_sparse else 4 * pencil.n**2)
            self.wait = factorization_work(matrix) / (width * iteration)

    def __call__(self, pairs: RitzPairs, residual: Tensor, columns: Tensor | slice) -> Tensor:
        self.waited += 1
        if self.waited >= (self.wait if self.inverse is None else max(self.wait, _LEAST_WAIT)):
            self._move_shift(pairs)
        return (self.inverse or self.cheap(bool(pairs.values[0] > 0)))(residual)

    def at_once(self) -> Product | None:
        """The inverse at a first shift, if A is sparse and its factorization costs no more than some iterations."""
        matrix = self.pencil.A.matrix
        if matrix is not None and matrix.is_sparse and self.wait < _SOME_ITERATIONS:
            mass = 1 if self.pencil.B is None or self.pencil.B.matrix is None else diagonal(self.pencil.B.matrix)
            self._factorize(float((diagonal(matrix) / mass).min()))
        return self.inverse

    def _factorize(self, lowest: float) -> bool:
        """Try a first shift: a cheap lower bound on the spectrum, or zero in the hope that A is semidefinite.

        `lowest` is an upper bound on the least eigenvalue.
        """
        assert self.pencil.A.matrix is not None
        bound = float(gershgorin(self.pencil.A.matrix).min()) if self.pencil.B is None else -math.inf
        guess = max(bound, 0.0) if lowest > 0 else bound
        return math.isfinite(guess) and self._try(shift := guess - 1e-8 * (lowest - guess), shift < bound)

    def _move_shift(self, pairs: RitzPairs) -> None:
        lowest, last, highest = pairs.values[[0, self.wanted - 1, -1]].tolist()
        if self.inverse is None and self._factorize(lowest):
            return
        margin = max(0.1 * (highest - lowest), float(pairs.errors[0]), 1e4 * float(pairs.floors[0]))
        # Errors fall by about (last − σ) / (highest − σ) in an iteration. Is that slow, and would a move help?
        while 3 * (last - lowest + margin) < last - self.shift >= highest - last:
            if self._try(lowest - margin):
                return
            margin *= 4

    def _try(self, shift: float, is_safe: bool = False) -> bool:
        self.waited = 0
        if (inverse := try_factorize(self.pencil.shifted(-shift), is_safe)) is not None:
            self.shift, self.inverse = shift, inverse
        return inverse is not None


class WeightedMetric:
    """The thesis's family, with the weight ω on the part of the Hessian that may be indefinite.

    (3.23)  tr(ξᵀ A ζ) − ω tr(ξᵀ B ζ Λ)      if A is positive definite; ω = 0 gives inverse iteration
    (3.27)  ω tr(ξᵀ A ζ) + tr(ξᵀ B ζ |Λ|)    otherwise; ω = 0 gives power iteration

    `omega` is a number, "adaptive" for the rule (3.17), or "restart" for 1 − 2^(1−k). A weight at which the
    metric is not positive, or gives no descent, is withdrawn.
    """

    def __init__(self, pencil: Pencil, omega: float | str, preconditioner: Product | None) -> None:
        self.pencil, self.omega, self.preconditioner = pencil, omega, preconditioner
        self.gap = 1.0
        self.used = 0.0

    @cached_property
    def _inverse(self) -> Product | None:
        matrix = self.pencil.A.matrix
        return None if matrix is None else try_factorize(matrix)

    def __call__(self, pairs: RitzPairs, residual: Tensor, columns: Tensor | slice) -> Tensor:
        if not isinstance(self.omega, str):
            self.gap = 1 - self.omega
        while (gradient := self._gradient(pairs, residual, columns)) is None and self.gap < 1:
            self.gap = min(4 * self.gap, 1.0) if self.omega == "adaptive" else 1.0
        self.used = 1 - self.gap
        self.gap = max(self.gap / 2, self.pencil.eps)
        return residual if gradient is None else gradient

    def _gradient(self, pairs: RitzPairs, residual: Tensor, columns: Tensor | slice) -> Tensor | None:
        """The ζ with Xᵀ B ζ = 0 that represents the residual in the metric, by projected conjugate gradients."""
        pencil, omega, values, X, BX = self.pencil, 1 - self.gap, pairs.values[columns], pairs.X, pairs.BX
        factorizes = self.preconditioner is None and pencil.A.matrix is not None
        positive = bool(pairs.values[0] > 0) and not (factorizes and self._inverse is None)
        on_A, on_B = (1.0, -omega * values) if positive else (omega, values.abs())
        inverse = self.preconditioner or (self._inverse if positive else None) or cheap_inverse(pencil, positive)
        normal = inverse(BX)
        dual = normal @ portably(torch.linalg.pinv, BX.mH @ normal)

        def multiply(Z: Tensor) -> Tensor:
            image = on_A * pencil.A.multiply(Z) + on_B * pencil.mass(Z)
            return image - BX @ (X.mH @ image)

        def precondition(R: Tensor) -> Tensor:
            Z = inverse(R)
            return Z - dual @ (BX.mH @ Z)

        gradient = conjugate_gradients(multiply, residual, precondition, tol=1e-4, max_iter=500)
        return gradient if gradient is not None and dot(gradient, residual) > 0 else None
