"""Checkpoints from 0.1, which neither compressed nor adapted some kinds of layer that are now taken by default.

A program that converts its model and then loads such a checkpoint must still get the function that was saved.
"""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import nn

from ..linalg import svd, working_dtype
from ._attention import ProjectedAttention
from ._counterparts import dense_like, own_weight
from ._stand_ins import Experts
from .layers import LowRankLayer, point_from_svd, replace_point


def _with_parents(model: nn.Module, layers: Iterable[nn.Module]) -> dict[nn.Module, nn.Module | None]:
    """Those of the layers that 0.1 left alone, each with the parent that held its weight, if one did."""
    parents = {c: m for m in model.modules() if isinstance(m, ProjectedAttention | Experts) for c in m.children()}
    return {x: parents.get(x) for x in layers if x in parents or isinstance(x, nn.Conv1d | nn.Conv3d | LowRankLayer)}


def accept_earlier_checkpoints(model: nn.Module, replacements: dict[nn.Module, nn.Module]) -> None:
    """Let the new kinds among these `replacements` load a dense weight, at full rank."""
    parents = _with_parents(model, replacements)
    for layer in parents:
        replacements[layer].register_load_state_dict_pre_hook(factor_dense_weight)
    changed = set(parents.values())
    for module in model.modules():
        # Attention held its dense weight itself, and a stack of experts was a parameter of the module above it.
        is_owner = isinstance(module, ProjectedAttention) and module in changed
        is_owner |= any(isinstance(child, Experts) and child in changed for child in module.children())
        if is_owner and not any(h.hook is rename_dense_weights for h in _load_hooks(module)):
            module.register_load_state_dict_pre_hook(rename_dense_weights)


def accept_missing_adapters(model: nn.Module, layers: Iterable[Any]) -> None:
    """Let the new kinds among these adapted `layers` load a checkpoint that has no adapter for them."""
    for layer in _with_parents(model, layers):
        layer.adapter.register_load_state_dict_pre_hook(supply_empty_adapter)  # type: ignore[union-attr]


def _load_hooks(module: nn.Module) -> list[Any]:
    return list(module._load_state_dict_pre_hooks.values())


def rename_dense_weights(owner: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name, child in owner.named_children():
        if isinstance(child, LowRankLayer) and f"{prefix}{name}_weight" in state:
            state[f"{prefix}{name}.weight"] = state.pop(f"{prefix}{name}_weight")
        elif isinstance(child, Experts) and prefix + name in state:
            for place, matrix in enumerate(state.pop(prefix + name)):
                state[f"{prefix}{name}.{place}.weight"] = matrix.mT if child.transposed else matrix


def factor_dense_weight(layer: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    saved = state.get(f"{prefix}weight")
    if saved is not None and saved.shape == own_weight(dense_like(layer)).shape:
        warnings.warn("the checkpoint has dense weights for some compressed layers, which take full rank", stacklevel=1)
        U, s, Vh = svd(saved.flatten(1).to(working_dtype(saved.dtype)))
        space = layer.geometry.with_rank(len(s))
        state[f"{prefix}weight"] = point_from_svd(space, U, s, Vh.mT).to(saved.dtype)
        replace_point(layer.weight, space, layer.weight.new_empty(space.shape))


def supply_empty_adapter(adapter: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if f"{prefix}weight" not in state and not adapter.weight.is_meta:
        state[f"{prefix}weight"] = adapter.weight.detach()
