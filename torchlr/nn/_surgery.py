"""Changing a model's layers in place, and keeping the rest of it in step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from ._attention import ProjectedAttention, Projection
from ._counterparts import own_weight
from ._experts import Experts
from ._targets import check_model, holders
from .layers import LowRankLayer, hook_of

# The names under which `torch.compile` and activation checkpointing hold the module that they wrap.
WRAPPED = "_orig_mod", "_checkpoint_wrapped_module"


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
            _open_attention(module, own)
        for key, stack in own.items():
            path = f"{name}.{key}".lstrip(".")
            is_stack = stack.ndim == 3 and key != "weight" and "expert" in f"{path} {type(module).__name__}".lower()
            if is_stack and stack.is_floating_point() and experts(path):
                stacks[_open_stack(module, key)] = stack
    try:
        yield
    finally:
        for module in list(model.modules()):
            if isinstance(module, ProjectedAttention):
                _close_attention(module)
            for key, child in list(module.named_children()):
                if isinstance(child, Experts):
                    _close_stack(module, key, child, stacks.get(child))
        leave_fused_paths(model)


def substitute(model: nn.Module, replacements: dict[nn.Module, nn.Module]) -> None:
    for parent in list(model.modules()):
        for name, child in list(parent._modules.items()):
            if child in replacements:
                setattr(parent, name, replacements[child])


def _is_changed(layer: nn.Module) -> bool:
    return isinstance(layer, LowRankLayer) or hook_of(layer) is not None


def _open_attention(module: Any, own: dict[str, Any]) -> None:
    names = ProjectedAttention.projections(module)
    if all(f"{name}_weight" in own for name in names):
        module.__class__ = ProjectedAttention
        for name in names:
            module.add_module(name, Projection(module, f"{name}_weight"))


def _close_attention(module: Any) -> None:
    for name in module.projections():
        layer, slot = getattr(module, name), f"{name}_weight"
        if isinstance(layer, LowRankLayer):
            setattr(module, slot, None)
        elif not isinstance(layer, Projection):
            setattr(module, slot, own_weight(layer))
            setattr(module, name, Projection(module, slot))
    if not any(map(_is_changed, module.children())):
        for name in module.projections():
            delattr(module, name)
        module.__class__ = nn.MultiheadAttention


def _open_stack(module: Any, key: str) -> Experts:
    if "_before_stacks" not in vars(module):
        config = getattr(module, "config", None)
        vars(module)["_before_stacks"] = list(module._parameters), config
        if config is not None and hasattr(config, "from_dict"):
            # Transformers' other implementations need all experts as one dense tensor.
            module.config = config.from_dict(config.to_dict(), experts_implementation="eager")
    experts = Experts(module._parameters.pop(key), getattr(module, "is_transposed", False)).train(module.training)
    module.add_module(key, experts)
    return experts


def _close_stack(module: Any, key: str, experts: Experts, original: nn.Parameter | None) -> None:
    if any(map(_is_changed, experts.children())):
        for layer in experts.children() if original is not None else ():
            if isinstance(layer, nn.Linear):  # A view would keep the whole stack alive.
                own_weight(layer).data = own_weight(layer).data.clone(memory_format=torch.contiguous_format)
        return
    delattr(module, key)
    stack = nn.Parameter(experts.dense().detach(), experts.requires_grad) if original is None else original
    module.register_parameter(key, stack)
    order, config = module._before_stacks
    for name in order:  # Optimizers know parameters by their order.
        if name in module._parameters:
            module._parameters[name] = module._parameters.pop(name)
    if not any(isinstance(child, Experts) for child in module.children()):
        del module._before_stacks
        vars(module).update({} if config is None else {"config": config})


def leave_fused_paths(model: nn.Module) -> None:
    """Turn off the fused path of torch's encoders, which multiplies by weights itself, and the packing of its input."""
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder) and any(map(_is_changed, module.modules())):
            module.use_nested_tensor = False
        if isinstance(module, nn.TransformerEncoderLayer) and any(map(_is_changed, module.modules())):
            module.activation_relu_or_gelu = 0
