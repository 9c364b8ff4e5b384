"""The hook by which an adapter, a child `adapter` of the layer that it updates, acts on that layer."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(frozen=True)
class UpdateHook:
    """The forward hook: adds the scaled output of the layer's adapter.

    The adapter holds its present scale, which loading may change. Only one that 0.1 pickled goes by `scale`.
    """

    scale: float
    dropout: float

    def __call__(self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> Tensor:
        if getattr(layer, "_forward_reads_weight", False):
            return output  # That weight includes the update.
        return self.added(layer, (*args, *(kwargs[name] for name in sorted(kwargs))), output)

    def added(self, layer: Any, inputs: tuple[Any, ...], output: Tensor) -> Tensor:
        def prepared(input: Tensor) -> Tensor:
            if not input.is_floating_point():
                return input
            input = input.to(layer.adapter.point.dtype)
            return functional.dropout(input, self.dropout, layer.training) if self.dropout else input

        if layer.adapter._switched_off:
            return output
        return torch.add(output, layer.adapter(*map(prepared, inputs)), alpha=self.scale_of(layer)).to(output.dtype)

    def scale_of(self, layer: Any) -> float:
        return layer.adapter._scale if "scale" in layer.adapter._buffers else self.scale

    def matrix(self, layer: Any) -> Tensor:
        G, _, H = layer.adapter._factors()
        return G * (0.0 if layer.adapter._switched_off else self.scale_of(layer)) @ H.mT


def hook_of(layer: nn.Module) -> UpdateHook | None:
    return next((hook for hook in layer._forward_hooks.values() if isinstance(hook, UpdateHook)), None)


def adapter_of(layer: Any) -> Any:
    return None if hook_of(layer) is None else layer.adapter
