"""The hook by which an adapter, a child `adapter` of the layer that it updates, acts on that layer."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .layers import LowRankLayer


@dataclass(frozen=True)
class AddUpdate:
    """The forward hook: adds `scale` times the output of the layer's adapter."""

    scale: float
    dropout: float

    def __call__(self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> Tensor:
        if not isinstance(layer, LowRankLayer) and not isinstance(layer.weight, Tensor):
            return output  # The layer has just used a stand-in for its weight, which includes the update.
        return self.added(layer, (*args, *(kwargs[name] for name in sorted(kwargs))), output)

    def added(self, layer: Any, inputs: tuple[Any, ...], output: Tensor) -> Tensor:
        def prepared(input: Tensor) -> Tensor:
            if not input.is_floating_point():
                return input
            input = input.to(layer.adapter.weight.dtype)
            return functional.dropout(input, self.dropout, layer.training) if self.dropout else input

        if layer.adapter._switched_off:
            return output
        return torch.add(output, layer.adapter(*map(prepared, inputs)), alpha=self.scale).to(output.dtype)

    def matrix(self, layer: Any) -> Tensor:
        G, _, H = layer.adapter._factors()
        return G @ H.mT * (0.0 if layer.adapter._switched_off else self.scale)


def hook_of(layer: nn.Module) -> AddUpdate | None:
    return next((hook for hook in layer._forward_hooks.values() if isinstance(hook, AddUpdate)), None)


def adapter_of(layer: Any) -> LowRankLayer | None:
    return None if hook_of(layer) is None else layer.adapter
