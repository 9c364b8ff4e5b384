"""Finding the layers of a model by name."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn

from ._attention import ProjectedAttention, Projection
from ._counterparts import has_counterpart, own_weight, peculiarity
from ._experts import Experts
from .layers import LowRankBilinear

Targets = str | Iterable[str] | None
# PEFT takes attention as one layer, with its output projection inside under this name.
OUT_PROJECTION = ".base_layer.out_proj"


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")


def select(
    model: nn.Module, targets: Targets, eligible: Callable[[nn.Module], bool], kind: str
) -> dict[str, nn.Module]:
    """The eligible layers that `targets` names, or all of them, each under its first name.

    A pattern matches a whole name or its last components, and may hold the wildcards of a shell. The name of a
    `MultiheadAttention`, or of a stack of experts, stands for all of its layers.
    """
    check_model(model)
    layers = {name: layer for name, layer in model.named_modules(remove_duplicate=False) if eligible(layer)}
    if not layers:
        raise ValueError(f"the model has no {kind}")
    chosen = set[nn.Module]()
    for pattern in _patterns("*" if targets is None else targets):
        if not (found := {layer for name, layer in layers.items() if _matches(model, name, pattern)}):
            ends = {repr(name.rstrip("0123456789.").rpartition(".")[2] or name) for name in layers}
            endings = ", ".join(sorted(ends)[:20])
            raise ValueError(f"the target {pattern!r} matches no {kind}; the model's have names that end in {endings}")
        chosen |= found
    return {name: layer for name, layer in model.named_modules() if layer in chosen}


def _matches(model: nn.Module, name: str, pattern: str) -> bool:
    if fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}"):
        return True
    parent = name.rpartition(".")[0]
    is_part = bool(name) and isinstance(model.get_submodule(parent), ProjectedAttention | Experts)
    return is_part and _matches(model, parent, pattern)


def _patterns(targets: str | Iterable[str]) -> list[str]:
    patterns = list(targets) if isinstance(targets, Iterable) and not isinstance(targets, str) else [targets]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError(f"targets must be a name or pattern, or a list of them, got {targets!r}")
    if not patterns:
        raise ValueError("targets is empty")
    return patterns


def select_dense(
    model: nn.Module, targets: Targets, eligible: Callable[[nn.Module], bool] = has_counterpart
) -> tuple[dict[str, Any], dict[str, str]]:
    """The dense layers that `targets` names, and for those that cannot be touched, the reason."""
    layers = select(model, targets, eligible, "linear, convolution, embedding or bilinear layer")
    for name, layer in layers.items():
        if hasattr(layer, "_hf_hook") and getattr(own_weight(layer), "is_meta", False):
            raise ValueError(f"the weight of {name!r} is offloaded: load the model without 'disk' or 'cpu' offloading")
    attention = (module for module in model.modules() if isinstance(module, nn.MultiheadAttention))
    bypassed = {module.out_proj for module in attention if not isinstance(module, ProjectedAttention)}
    reasons = {
        name: "this kind of MultiheadAttention never calls it" if layer in bypassed else peculiarity(layer)
        for name, layer in layers.items()
    }
    return layers, {name: reason for name, reason in reasons.items() if reason}


def holders(model: nn.Module) -> dict[Tensor, dict[str, nn.Module]]:
    """The modules that hold each parameter, by name. More than one means that the parameter is tied."""
    found: dict[Tensor, dict[str, nn.Module]] = defaultdict(dict)
    for name, module in model.named_modules():
        for parameter in module.parameters(recurse=False):
            found[parameter][name] = module
    return found


def sharers(shared: dict[Tensor, dict[str, nn.Module]], name: str, layer: nn.Module) -> dict[str, nn.Module]:
    """The layers that have this one's weight, itself included."""
    return {name: layer} if isinstance(layer, Projection) else shared[own_weight(layer)]


def attention_of(model: nn.Module, name: str) -> Any:
    """The `MultiheadAttention` that this layer is a projection of, or None."""
    parent = model.get_submodule(name.rpartition(".")[0])
    return parent if name and isinstance(parent, ProjectedAttention) else None


def peft_name(model: nn.Module, name: str) -> str | None:
    """What PEFT's layout calls this layer, or None if it has no place for the layer's adapter."""
    layer, attention, parent = model.get_submodule(name), attention_of(model, name), name.rpartition(".")[0]
    if attention is None:
        is_usual = not isinstance(layer, nn.Bilinear | LowRankBilinear) and getattr(layer, "groups", 1) == 1
        return name if name and is_usual else None
    if attention is model or attention.projections() != ("in_proj",):
        return None
    return parent + OUT_PROJECTION if layer is attention.out_proj else parent
