"""Derivatives of maps that are smooth, although the decompositions that compute them are not.

Autograd's derivative of `eigh` or `svd` divides by differences of eigenvalues, which vanish at the identity.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._decompositions import eigh


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd records what is done to any of these. A parameter's view requires a gradient even if not."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def with_derivatives(value: Tensor, formula: Tensor) -> Tensor:
    """`value`, with the derivatives of a smooth `formula` for it that is slower or less accurate."""
    return value.detach() + (formula - formula.detach())


def hermitian_function(A: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """A real, elementwise `function` applied to the eigenvalues of a Hermitian matrix."""
    return (_HermitianFunction.apply if is_tracked(A) else _HermitianFunction.forward)(A, function)


class _HermitianFunction(torch.autograd.Function):
    """In the eigenbasis, the derivative multiplies each entry by a divided difference (Daleckii and Krein)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        values, vectors = eigh(A)
        return (vectors * function(values).unsqueeze(-2)) @ vectors.mH

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function = inputs[1]
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        values, Q = eigh(ctx.saved_tensors[0])
        images, pull_back = torch.func.vjp(ctx.function, values)[:2]
        (slopes,) = pull_back(torch.ones_like(images))
        (f_i, f_j), (w_i, w_j), (s_i, s_j) = ((v.unsqueeze(-1), v.unsqueeze(-2)) for v in (images, values, slopes))
        # Where the difference of two images has lost a third of its digits, the mean of their slopes is nearer.
        close = (f_i - f_j).abs() <= torch.finfo(images.dtype).eps ** (1 / 3) * (f_i.abs() + f_j.abs())
        close |= (w_i - w_j).abs() <= torch.finfo(images.dtype).eps ** (1 / 3) * (w_i.abs() + w_j.abs())
        quotients = torch.where(close, (s_i + s_j) / 2, (f_i - f_j) / torch.where(close, 1.0, w_i - w_j))
        return Q @ (quotients * (Q.mH @ (cotangent + cotangent.mH) @ Q) / 2) @ Q.mH, None
