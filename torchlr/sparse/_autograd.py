"""Derivatives of P_Ω. Sampling and the sparse products are each other's adjoints, so all orders exist."""

from typing import Any

import torch
from torch import Tensor

from ..linalg import cast
from ._entries import Entries


class Untransformed(torch.autograd.Function):
    """`apply(make)` calls `make` outside any `torch.func` transform, whose tensors have no memory for a kernel."""

    forward = staticmethod(lambda make: make())
    setup_context = staticmethod(lambda ctx, inputs, output: None)


class _OnEntries(torch.autograd.Function):
    """A function of `Entries` and tensors. `torch.func` needs the context to be set up apart from `forward`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.entries = inputs[0]
        ctx.save_for_backward(*inputs[1:])


class Sample(_OnEntries):
    """(G, H) ↦ P_Ω(G Hᵀ)."""

    @staticmethod
    def forward(entries: Entries, G: Tensor, H: Tensor) -> Tensor:
        return entries.sample(G, H).detach()

    @staticmethod
    def backward(ctx: Any, coefficients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *Products.apply(ctx.entries, coefficients, *ctx.saved_tensors)


class Products(_OnEntries):
    """(S, G, H) ↦ (S H, Sᵀ G)."""

    @staticmethod
    def forward(entries: Entries, coefficients: Tensor, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        return entries.multiply(coefficients, H), entries.multiply_transposed(coefficients, G)

    @staticmethod
    def backward(ctx: Any, A: Tensor, B: Tensor) -> tuple[Tensor | None, ...]:
        coefficients, G, H = ctx.saved_tensors
        sampled = Sample.apply(ctx.entries, torch.cat([A, G], 1), torch.cat([H, B], 1))
        return None, sampled, *Products.apply(ctx.entries, coefficients, A, B)


class SquaredError(torch.autograd.Function):
    """(G, H) ↦ Σ w (g·h − y)². The forward pass finds the gradients too, at little extra cost."""

    @staticmethod
    def forward(entries: Entries, G: Tensor, H: Tensor) -> Tensor:
        loss, gradient = entries.squared_error(G, H, many_times=True)
        vars(loss := cast(loss, G.real.dtype))["gradient"] = gradient  # Only the output reaches `setup_context`.
        return loss

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _OnEntries.setup_context(ctx, inputs, output)
        ctx.gradient = vars(output).pop("gradient", None)

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        entries, (G, H) = ctx.entries, ctx.saved_tensors
        if not torch.is_grad_enabled():
            # The gradient is handed over, not copied. A second backward pass finds it anew.
            gradient = entries.squared_error(G, H, many_times=True)[1] if ctx.gradient is None else ctx.gradient
            ctx.gradient = None
            unscaled = scale.is_cpu and type(scale) is Tensor and scale.item() == 1
            return None, *(gradient if unscaled else gradient.mul_(scale)).split_with_sizes(entries.shape)
        residual = Sample.apply(entries, G, H) - entries.values
        return None, *Products.apply(entries, 2 * scale * entries.weighted(residual), G, H)
