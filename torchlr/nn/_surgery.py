"""Finding a model's layers by name, replacing them in place, and keeping the rest of the model in step."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from ._attention import ProjectedAttention, Projection
from ._counterparts import has_counterpart, own_weight, peculiarity
from ._experts import Experts
from .layers import is_changed

Targets = str | Iterable[str] | None
# The names under which `torch.compile` and activation checkpointing hold the module that they wrap.
WRAPPED = "_orig_mod", "_checkpoint_wrapped_module"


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


def _unwrapped(module: Any) -> nn.Module:
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel | torch.optim.swa_utils.AveragedModel):
        return _unwrapped(module.module)
    return next((_unwrapped(module._modules[name]) for name in WRAPPED if name in module._modules), module)


@contextmanager
def unwrapped(model: nn.Module) -> Iterator[nn.Module]:
    """The model without wrappers such as DDP's and `torch.compile`'s. For the block, its parts have none either."""
    check_model(model)
    model = _unwrapped(model)
    slots = [(parent, name, child) for parent in model.modules() for name, child in parent.named_children()]
    slots = [(parent, name, child) for parent, name, child in slots if _unwrapped(child) is not child]
    try:
        for parent, name, wrapper in slots:
            parent._modules[name] = _unwrapped(wrapper)
        yield model
    finally:
        for parent, name, wrapper in slots:
            if parent._modules[name] is _unwrapped(wrapper):  # A layer that was replaced leaves its wrapper behind.
                parent._modules[name] = wrapper


@contextmanager
def operating_on(model: nn.Module, experts: Callable[[str], bool] = lambda name: False) -> Iterator[None]:
    """Within the block, attention's projections, and each stack of `experts` that is wanted, are layers like any other.

    Those that are still plain and dense at the end are put back exactly as they were.
    """
    check_model(model)
    shared, stacks = holders(model), {}
    for name, module in list(model.named_modules()):
        own = {key: p for key, p in module._parameters.items() if type(p) is nn.Parameter and len(shared[p]) == 1}
        if type(module) is nn.MultiheadAttention:
            ProjectedAttention._open(module, own)
        for key, stack in own.items():
            path = f"{name}.{key}".lstrip(".")
            is_stack = stack.ndim == 3 and key != "weight" and "expert" in f"{path} {type(module).__name__}".lower()
            if is_stack and stack.is_floating_point() and experts(path):
                stacks[Experts(module, key)] = stack
    try:
        yield
    finally:
        for module in list(model.modules()):
            if isinstance(module, ProjectedAttention):
                module._close()
            for key, child in list(module.named_children()):
                if isinstance(child, Experts):
                    child._close(module, key, stacks.get(child))
        leave_fused_paths(model)


def substitute(model: nn.Module, replacements: dict[nn.Module, nn.Module]) -> None:
    for parent in list(model.modules()):
        for name, child in list(parent._modules.items()):
            if child in replacements:
                setattr(parent, name, replacements[child])


def leave_fused_paths(model: nn.Module) -> None:
    """Turn off the fused path of torch's encoders, which multiplies by weights itself, and the packing of its input."""
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder) and any(map(is_changed, module.modules())):
            module.use_nested_tensor = False
        if isinstance(module, nn.TransformerEncoderLayer) and any(map(is_changed, module.modules())):
            module.activation_relu_or_gelu = 0
