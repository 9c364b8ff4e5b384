"""What earlier formats stored: the classes that their pickles name, and checkpoints with fewer layers converted.

Formats 1 and 2 neither compressed nor adapted some kinds of layer that are now taken by default. A program that
converts its model and then loads such a checkpoint must still get the function that was saved.
"""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import nn

from ..linalg import svd, working_dtype
from ._attention import ProjectedAttention
from ._experts import Experts
from ._hosts import make_host
from .layers import LowRankLayer, UpdateHook, point_from_svd, replace_point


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
    saved = state.get(f"{prefix}point")
    if saved is not None and saved.shape == layer._weight_shape:
        warnings.warn("the checkpoint has dense weights for some compressed layers, which take full rank", stacklevel=1)
        U, s, Vh = svd(saved.flatten(1).to(working_dtype(saved.dtype)))
        space = layer.geometry.with_rank(len(s))
        state[f"{prefix}point"] = point_from_svd(space, U, s, Vh.mT).to(saved.dtype)
        replace_point(layer.point, space, layer.point.new_empty(space.shape))


def supply_empty_adapter(adapter: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if f"{prefix}point" not in state and not adapter.point.is_meta:
        state[f"{prefix}point"] = adapter.point.detach()


class AddUpdate(UpdateHook):
    """Formats 1 to 4 pickled this hook, on a layer whose `weight` left the update out. Its first call mends that."""

    def __call__(self, layer: Any, *arguments: Any) -> Any:  # type: ignore[override]
        output = super().__call__(layer, *arguments)
        make_host(layer)
        return output


class LayerWeight:
    """Formats 3 and 4 pickled one for each layer whose weight other modules read."""

    layer: nn.Module


class LendingForward:
    """Formats 3 and 4 pickled this as the `forward` of a module that reads its layers' weights."""

    module: nn.Module
    weights: list[LayerWeight]
    earlier: Any
    __wrapped__ = property(lambda self: self.earlier or type(self.module).forward.__get__(self.module))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for weight in self.weights:
            make_host(weight.layer)
        del self.module.forward
        vars(self.module).update({"forward": self.earlier} if self.earlier else {})
        return self.module.forward(*args, **kwargs)
