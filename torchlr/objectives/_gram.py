"""Losses of a Gram matrix W = L Lᵀ, on each geometry of such matrices. Meyer 2011, chapters 4 and 6."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry import SPD, Geometry, PSDFlat, PSDPolar
from ..linalg import floored, positive_eigh, svd, sym
from ..optim import Objective

Operator = Callable[[Tensor], Tensor]


class FactorLoss(ABC):
    """A function of the factor L that rotating it, L ↦ L O, leaves unchanged."""

    @abstractmethod
    def evaluate(self, L: Tensor) -> tuple[float, Tensor]:
        """The loss and its gradient."""

    def hessian(self, L: Tensor) -> Operator | None:
        return None

    def preconditioner(self, L: Tensor) -> Operator | None:
        return None


class FlatObjective(Objective):
    """The point is the factor itself."""

    def __init__(self, loss: FactorLoss, geometry: Geometry) -> None:
        self.loss, self.geometry = loss, geometry
        self._inverse: tuple[Tensor, Operator | None] | None = None

    def point(self, L: Tensor) -> Tensor:
        return L.contiguous()

    def factor(self, x: Tensor) -> Tensor:
        return x

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        return self.loss.evaluate(x)

    def hessian(self, x: Tensor) -> Operator | None:
        return self.loss.hessian(x)

    def _preconditioner(self, x: Tensor) -> Operator | None:
        return self.loss.preconditioner(x)

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        if self._inverse is None or self._inverse[0] is not x:
            self._inverse = x, self._preconditioner(x)
        return None if self._inverse[1] is None else self._inverse[1](covector)


def _roots(B: Tensor) -> tuple[Tensor, Tensor]:
    """B^½ and B^−½."""
    b, Q = positive_eigh(B)
    return (Q * b.sqrt()) @ Q.mT, (Q * b.rsqrt()) @ Q.mT


def _polar_form(L: Tensor) -> tuple[Tensor, Tensor]:
    """U and positive b with L Lᵀ ≈ U diag(b) Uᵀ."""
    U, s, _ = svd(L)
    return U, floored(s.square(), 1e-12)


class PolarObjective(FlatObjective):
    """W = U B Uᵀ, with L = U B^½. If E is the gradient in W, the gradient in L is 2 E L."""

    def point(self, L: Tensor) -> Tensor:
        U, b = _polar_form(L)
        return self.geometry.pack(U, b.diag())

    def factor(self, x: Tensor) -> Tensor:
        U, B = self.geometry.factors(x)
        return U @ _roots(B)[0]

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        U, B = self.geometry.factors(x)
        root, inverse_root = _roots(B)
        value, gradient = self.loss.evaluate(U @ root)
        return value, torch.cat([gradient @ root, U.mT @ gradient @ inverse_root / 2])

    def hessian(self, x: Tensor) -> None:
        """None, so that gradients are differenced."""

    def _preconditioner(self, x: Tensor) -> Operator | None:
        U, B = self.geometry.factors(x)
        root, inverse_root = _roots(B)
        if (in_factor := self.loss.preconditioner(U @ root)) is None:
            return None

        def inverse(covector: Tensor) -> Tensor:
            c_U, c_B = self.geometry.factors(covector)
            step = in_factor((c_U - U @ (U.mT @ c_U)) @ inverse_root + 2 * U @ sym(c_B) @ root)
            inside = U.mT @ step
            return torch.cat([(step - U @ inside) @ inverse_root, 2 * sym(inside @ root)])

        return inverse


class ConeObjective(PolarObjective):
    """W of full rank, stored whole, with L = W^½."""

    def point(self, L: Tensor) -> Tensor:
        U, b = _polar_form(L)
        return sym((U * b) @ U.mT)

    def factor(self, x: Tensor) -> Tensor:
        return _roots(x)[0]

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        root, inverse_root = _roots(x)
        value, gradient = self.loss.evaluate(root)
        return value, sym(gradient @ inverse_root) / 2

    def _preconditioner(self, x: Tensor) -> None:
        return None


def gram_objective(loss: FactorLoss, geometry: str, n: int, rank: int) -> FlatObjective:
    """`loss` on the "flat", "polar" or "spd" geometry."""
    if geometry == "spd":
        return ConeObjective(loss, SPD(n))
    if geometry == "polar":
        return PolarObjective(loss, PSDPolar(n, rank))
    return FlatObjective(loss, PSDFlat(n, rank))
