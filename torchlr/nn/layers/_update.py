"""The hook by which an adapter, a child `adapter` of the layer that it updates, acts on that layer."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...linalg import autocasts, cast


@dataclass(frozen=True)
class UpdateHook:
    """The forward hook: adds the scaled output of the layer's adapter.

    The adapter holds its present scale, which loading may change. Only one in an earlier pickle goes by `scale`.
    """

    scale: float
    dropout: float

    def __call__(self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> Tensor:
        # A dense layer's `forward` has added it: wrappers that bind `forward`, as Accelerate's do, must see the same.
        return output if hasattr(type(layer), "_dense_class") else self.added(layer, output, *args, **kwargs)

    def added(self, layer: Any, output: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        """`output` with the update, for these arguments of the layer."""
        adapter, inputs = layer._modules["adapter"], [*args, *(kwargs[name] for name in sorted(kwargs))]
        if adapter._switched_off:
            return output
        if inputs[0].is_floating_point():
            is_other = inputs[0].dtype != (dtype := adapter.point.dtype)
            # Autocast would narrow a widened input again, and keep that copy of it for the backward pass.
            is_narrowed = is_other and dtype == torch.float32 and autocasts(output.device.type)
            inputs = inputs if is_narrowed else [cast(input, dtype) for input in inputs]
            inputs = [functional.dropout(x, self.dropout, layer.training) for x in inputs] if self.dropout else inputs
        return cast(torch.add(output, adapter(*inputs), alpha=self.scale_of(layer)), output.dtype)

    def scale_of(self, layer: Any) -> float:
        adapter = layer._modules["adapter"]
        return adapter._scale if "scale" in adapter._buffers else self.scale

    def matrix(self, layer: Any) -> Tensor:
        G, _, H = layer.adapter._factors()
        return G * (0.0 if layer.adapter._switched_off else self.scale_of(layer)) @ H.mT


def hook_of(layer: nn.Module) -> UpdateHook | None:
    return next((hook for hook in layer._forward_hooks.values() if isinstance(hook, UpdateHook)), None)


def adapter_of(layer: Any) -> Any:
    return None if hook_of(layer) is None else layer.adapter


def is_adapter(module: nn.Module) -> bool:
    return getattr(module, "_starts_at_zero", False)
