"""A user's own loss, differentiated by autograd."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._memory import require_memory
from ...data import check_shape
from ...linalg import dot, reciprocal, to_double
from ...objectives import Expansion, Loss, PairMap, Score, padded


class SmoothLoss(Loss):
    """A convex, differentiable F of matrices of one `shape`, written in torch. It is given float64 tensors.

    Args:
        function: maps X to the number F(X).
        conjugate: maps M to F*(M) = sup ⟨M, X⟩ − F(X), which gives a duality gap.
        factored: `function` takes G and H with X = G Hᵀ, of any width, so that X is never formed.
        device: where the matrices live.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        shape: tuple[int, int],
        conjugate: Callable[[Tensor], Tensor | float] | None = None,
        *,
        factored: bool = False,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(function) or not (conjugate is None or callable(conjugate)):
            raise TypeError("function and conjugate must be callable")
        if factored and conjugate is not None:
            raise ValueError("a conjugate takes the whole gradient matrix, which a factored loss never forms")
        self.shape, self._like = check_shape(shape), to_double(torch.empty(0, device=device))
        if not factored:
            require_memory(32.0 * math.prod(self.shape), f"a loss of dense {shape} matrices (see factored=True)")
        self._function, self._conjugate, self._factored = function, conjugate, factored

    def __repr__(self) -> str:
        return f"SmoothLoss({self._function!r}, {self.shape})"

    def _value(self, *arguments: Tensor) -> Tensor:
        try:
            value = self._function(*arguments)
        except RuntimeError as error:
            if "double" not in str(error).lower():
                raise
            raise TypeError(f"the loss is given float64 tensors; convert its data with .double() ({error})") from error
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise TypeError(f"the loss must return one number as a tensor, got {type(value).__name__}")
        if arguments[0].requires_grad and not value.requires_grad:
            raise ValueError("the loss does not depend on its argument: return a tensor with its graph")
        return value

    def _evaluate(self, G: Tensor, H: Tensor) -> tuple[Tensor | float, Tensor]:
        if not self._factored:
            return super()._evaluate(G, H)
        return _gradient(lambda x: self._value(*x.split(list(self.shape))), torch.cat([G, H]))

    def _expand(self, G: Tensor, H: Tensor) -> Expansion:
        if self._factored:
            # S Z is the derivative of F(G Hᵀ + A Zᵀ) in A, at A = 0.
            def multiply(Z: Tensor) -> Tensor:
                right = torch.cat([H, Z], 1)
                return _gradient(lambda A: self._value(torch.cat([G, A], 1), right), G.new_zeros(len(G), Z.shape[1]))[1]

            def multiply_transposed(Z: Tensor) -> Tensor:
                left = torch.cat([G, Z], 1)
                return _gradient(lambda B: self._value(left, torch.cat([H, B], 1)), H.new_zeros(len(H), Z.shape[1]))[1]

            return Expansion(float(self._value(G, H)), multiply, multiply_transposed, None)
        value, S = _gradient(self._value, G @ H.mT)
        conjugate = self._conjugate
        dual = None if conjugate is None else lambda scale, _: -float(conjugate(scale * S))
        return Expansion(value, S.matmul, S.mT.matmul, dual)

    def _block_inverse(self, G: Tensor, H: Tensor, lam: float) -> PairMap:
        # F is taken to curve in every direction as it does along X itself.
        rise = self._evaluate(1.01 * G, H)[1] - self._evaluate(G, H)[1]
        curvature = max(float(dot(rise[: len(G)], G) / (0.01 * dot(G.mT @ G, H.mT @ H))), 0.0)
        left, right = (reciprocal(curvature * other.square().sum(0) + lam) for other in (H, G))
        return lambda A, B: (A * left, B * right)

    def _score(self, validation: Any) -> Score:
        if not callable(validation):
            raise TypeError("validation for a SmoothLoss is a function with the same arguments as the loss")
        return lambda G, H: float(validation(*padded(G, H)) if self._factored else validation(G @ H.mT))


@torch.enable_grad()
def _gradient(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[float, Tensor]:
    value = function(at.requires_grad_())
    return float(value.detach()), torch.autograd.grad(value, at)[0].to_dense()
