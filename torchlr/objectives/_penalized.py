"""F(X) + λ‖X‖_* at one rank, as a smooth objective on the polar or the two-factor geometry."""

from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from ..geometry import FixedRank, Polar, TwoFactor
from ..linalg import dot, positive_eigh, sym
from ..optim import Objective
from ._convex import Expansion, Loss
from ._least_squares import pair_velocity, pull_back


class _Penalized(Objective):
    geometry: FixedRank

    def __init__(self, loss: Loss, lam: float, geometry: FixedRank) -> None:
        self.loss, self.lam, self.geometry = loss, lam, geometry

        @lru_cache(maxsize=1)  # Tensors hash by identity, and methods ask about one iterate many times.
        def expand(x: Tensor) -> tuple[Expansion, Tensor, Tensor]:
            G, H = geometry.pair(x)
            expansion = loss._expand(G, H)
            return expansion, expansion.multiply(H), expansion.multiply_transposed(G)

        self.expanded = expand
        self._inverse: tuple[Tensor, Callable[[Tensor], Tensor]] | None = None

    @abstractmethod
    def _preconditioner(self, x: Tensor) -> Callable[[Tensor], Tensor]: ...

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        if self._inverse is None or self._inverse[0] is not x:
            self._inverse = x, self._preconditioner(x)
        return self._inverse[1](covector)


class PolarPenalized(_Penalized):
    """F(U B Vᵀ) + λ tr B. Mishra 2014, (5.3)."""

    def __init__(self, loss: Loss, lam: float, rank: int) -> None:
        super().__init__(loss, lam, Polar(*loss.shape, rank))

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        expansion, in_G, in_H = self.expanded(x)
        gradient = pull_back(self.geometry, x, torch.cat([in_G, in_H]))
        self.geometry.factors(gradient)[1].diagonal().add_(self.lam)
        return expansion.value + self.lam * float(self.geometry.factors(x)[1].trace()), gradient

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        space, (expansion, in_G, _) = self.geometry, self.expanded(x)

        def product(u: Tensor) -> Tensor:
            result = pull_back(space, x, torch.cat(expansion.hessian(*pair_velocity(space, x, u))))
            (u_U, u_B, _), (to_U, to_B, _) = space.factors(u), space.factors(result)
            to_U += in_G @ u_B.mT  # G = U B is itself bilinear.
            to_B += u_U.mT @ in_G
            return result

        return product

    def _preconditioner(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """J P Jᵀ, where P inverts the loss's blocks at the balanced factors U B^½ and V B^½, and J turns
        their velocities into that of the point. It undoes the spread of the singular values."""
        U, B, V = self.geometry.factors(x)
        b, Q = positive_eigh(B)
        U, V, root, sums = U @ Q, V @ Q, b.sqrt(), b.unsqueeze(1) + b
        blocks = self.loss._block_inverse(U * root, V * root, self.lam)

        def inverse(covector: Tensor) -> Tensor:
            c_U, c_B, c_V = (piece @ Q for piece in self.geometry.factors(covector))
            in_U, in_V = U.mT @ c_U, V.mT @ c_V
            twist = (in_U - in_U.mT - in_V + in_V.mT) / 2
            stretch = sym(Q.mT @ c_B)
            core = stretch + twist / sums
            A, C = blocks((c_U - U @ in_U) / root + U @ (core * root), (c_V - V @ in_V) / root + V @ (core.mT * root))
            in_A, in_C = U.mT @ A, V.mT @ C
            change = in_A * root + (in_C * root).mT
            # U turns by Ω and V by −Ω, which moves the core by Ω B + B Ω: all of its skew part.
            spin = (change - change.mT) / (2 * sums)
            u_U, u_V = (A - U @ in_A) / root + U @ spin, (C - V @ in_C) / root - V @ spin
            return torch.cat([u_U, Q @ sym(change), u_V]) @ Q.mT

        return inverse


class PairPenalized(_Penalized):
    """F(G Hᵀ) + λ (‖G‖² + ‖H‖²) / 2, whose minimum is that of F + λ‖X‖_* over ranks up to `rank`."""

    def __init__(self, loss: Loss, lam: float, rank: int) -> None:
        super().__init__(loss, lam, TwoFactor(*loss.shape, rank, metric="euclidean"))

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        expansion, in_G, in_H = self.expanded(x)
        return expansion.value + self.lam * float(dot(x, x)) / 2, torch.cat([in_G, in_H]) + self.lam * x

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        expansion = self.expanded(x)[0]
        return lambda u: torch.cat(expansion.hessian(*self.geometry.factors(u))) + self.lam * u

    def _preconditioner(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        blocks = self.loss._block_inverse(*self.geometry.pair(x), self.lam)
        return lambda covector: torch.cat(blocks(*self.geometry.factors(covector)))
