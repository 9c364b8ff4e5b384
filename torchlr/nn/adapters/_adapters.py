"""Low-rank updates of frozen layers (LoRA, Hu et al. 2022).

An adapter is a child `adapter` of the layer that it updates, and a forward hook adds its output. The layer
keeps its class, its parameters and their names, so the rest of the model and its checkpoints see no change.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._checks import check_integer, check_number
from ...linalg import working_dtype
from .._counterparts import low_rank_like, matrix_of, weight_from
from .._targets import Targets, avoid_nested_tensors, check_model, holders, select_dense
from ..layers import LowRankLayer


@dataclass(frozen=True)
class AddUpdate:
    """The forward hook: adds `scale` times the output of the layer's adapter."""

    scale: float
    dropout: float

    def __call__(self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> Tensor:
        def prepared(input: Tensor) -> Tensor:
            if not input.is_floating_point():
                return input
            input = input.to(layer.adapter.weight.dtype)
            return functional.dropout(input, self.dropout, layer.training) if self.dropout else input

        inputs = (*args, *(kwargs[name] for name in sorted(kwargs)))
        return torch.add(output, layer.adapter(*map(prepared, inputs)), alpha=self.scale).to(output.dtype)


def hook_of(layer: nn.Module) -> AddUpdate | None:
    return next((hook for hook in layer._forward_hooks.values() if isinstance(hook, AddUpdate)), None)


def adapter_of(layer: Any) -> LowRankLayer | None:
    return None if hook_of(layer) is None else layer.adapter


def adapted_layers(model: nn.Module) -> dict[str, Any]:
    check_model(model)
    layers = {name: layer for name, layer in model.named_modules() if hook_of(layer) is not None}
    if not layers:
        raise ValueError("the model has no adapters from add_adapters or load_adapters")
    return layers


def add_adapters(
    model: nn.Module, targets: Targets, rank: int, alpha: float | None = None, dropout: float = 0.0
) -> nn.Module:
    """Give each target a trainable update of rank `rank` that starts at zero, and freeze all else, in place.

    `targets=None` means every layer that can take one, and the rank is lowered for layers too small for it.
    The update is multiplied by `alpha` / `rank`, or by 1 without `alpha`; `dropout` acts on its input.
    Adapters of half-precision layers are float32. Returns `model`.
    """
    check_integer("rank", rank)
    scale = 1.0 if alpha is None else check_number("alpha", alpha, positive=True) / rank
    if check_number("dropout", dropout) >= 1:
        raise ValueError(f"dropout must be below 1, got {dropout}")
    layers, refused = adaptable(model, targets)
    if refused and (targets is not None or not layers):
        raise ValueError("cannot adapt {!r}: {}".format(*next(iter(refused.items()))))
    ranks = {layer: min(rank, *matrix_of(layer).shape) for layer in layers.values()}
    attach(model, ranks, AddUpdate(scale, float(dropout)))
    for layer in ranks:
        layer.adapter.reset_parameters()
    return model


def adaptable(model: nn.Module, targets: Targets) -> tuple[dict[str, Any], dict[str, str]]:
    """The targets that can take an adapter, and why each other one cannot."""
    layers, refused = select_dense(model, targets)
    for name, layer in layers.items():
        if hasattr(layer, "adapter"):
            refused[name] = "it has an adapter already"
        elif getattr(layer, "max_norm", None) is not None:
            refused[name] = "max_norm rewrites its weight"
    return {name: layer for name, layer in layers.items() if name not in refused}, refused


def attach(model: nn.Module, ranks: dict[Any, int], hook: AddUpdate) -> None:
    """Give each layer an adapter, with its factors yet to be set, and freeze all but adapters."""
    earlier = {adapter.weight for adapter in map(adapter_of, model.modules()) if adapter is not None}
    for module in model.modules():
        frozen = [name for name, p in module.named_parameters(recurse=False) if p.requires_grad and p not in earlier]
        if frozen:
            vars(module).setdefault("_frozen_for_adapters", []).extend(frozen)
    for parameter in model.parameters():
        if parameter not in earlier:
            parameter.requires_grad_(False).grad = None
    for layer, rank in ranks.items():
        adapter = low_rank_like(layer, rank, "two_factor", bias=False).to(working_dtype(layer.weight.dtype))
        adapter._starts_at_zero = True
        layer.adapter = adapter.to_empty(device=layer.weight.device)
        # First in line, so that other hooks see the adapted output, as they will after merging.
        layer.register_forward_hook(hook, with_kwargs=True, prepend=True)
    avoid_nested_tensors(model, ranks)


@torch.no_grad()
def merge_adapters(model: nn.Module) -> nn.Module:
    """Add each adapter to its layer's weight, remove it, and thaw what `add_adapters` froze. Returns `model`."""
    layers, shared = adapted_layers(model), holders(model)
    for name, layer in layers.items():
        if not layer.adapter.weight.isfinite().all():
            raise ValueError(f"the adapter of {name!r} is not finite, and would ruin the weight")
    for name, layer in layers.items():
        key, hook = next(item for item in layer._forward_hooks.items() if isinstance(item[1], AddUpdate))
        merged = torch.add(layer.weight, weight_from(layer.adapter.weight.dense(), layer), alpha=hook.scale)
        if len(shared[layer.weight]) > 1:
            warnings.warn(
                f"merging unties the weight of {name!r}; tell whatever ties it, such as the "
                "tie_word_embeddings of a Transformers config",
                stacklevel=3,
            )
            layer.weight = nn.Parameter(merged.to(layer.weight.dtype), layer.weight.requires_grad)
        else:
            layer.weight.copy_(merged)
        del layer.adapter, layer._forward_hooks[key], layer._forward_hooks_with_kwargs[key]
    for module in model.modules():
        for name in vars(module).pop("_frozen_for_adapters", ()):
            module.get_parameter(name).requires_grad_()
    return model
