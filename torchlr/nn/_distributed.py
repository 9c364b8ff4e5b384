"""Keeping factors whole while FSDP shards the rest of a model."""

from typing import Any

import torch
import torch.distributed
from torch import Tensor, nn

from ..optim import is_distributed
from ..parameter import ManifoldParameter, is_sharded
from ._targets import check_model
from .layers import adapter_of


def replicate_factors(model: nn.Module, group: "torch.distributed.ProcessGroup | None" = None) -> set[nn.Parameter]:
    """The model's points, for `fully_shard(..., ignored_params=...)`. Call it once, on every process.

    FSDP neither synchronizes nor averages what it ignores. So this copies the points from the first process
    of `group`, and from now on averages their gradients during `backward`. They can be clipped together with
    sharded ones, and layers compute in the `param_dtype` of FSDP's policy. `ignored_params` needs torch 2.7.
    """
    check_model(model)
    if not is_distributed():
        raise ValueError("replicate_factors needs torch.distributed.init_process_group to have been called")
    first = torch.distributed.get_process_group_ranks(group or torch.distributed.group.WORLD)[0]

    def average(gradient: Tensor) -> Tensor:
        mean = gradient.to_dense().contiguous() / torch.distributed.get_world_size(group)
        torch.distributed.all_reduce(mean, group=group)
        return mean

    points = [parameter for parameter in model.parameters() if isinstance(parameter, ManifoldParameter)]
    if any(point.is_meta for point in points):
        raise ValueError("the factors are on the meta device: call to_empty and reset_parameters on their layers first")
    for point in points:
        torch.distributed.broadcast(point.detach(), first, group=group)
        if point.requires_grad:
            point.register_hook(average)
            point.register_post_accumulate_grad_hook(_mark_gradient)
    _follow_policies(model, [])
    return set(points)


class _WholeGradient(Tensor):
    """A gradient that can be scaled by a number computed from sharded ones, as `clip_grad_norm_` does.

    torch refuses a list that mixes plain tensors with sharded ones, but takes a subclass's one at a time.
    """

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        whole = (value.full_tensor() if is_sharded(value) and value.ndim == 0 else value for value in args)
        with torch._C.DisableTorchFunctionSubclass():
            return function(*whole, **(kwargs or {}))


def _mark_gradient(point: Tensor) -> None:
    assert point.grad is not None
    point.grad = point.grad.as_subclass(_WholeGradient)


def _follow_policies(module: nn.Module, ancestors: list[nn.Module]) -> None:
    """Have each module that holds a point compute with a copy in the dtype that FSDP gives its other parameters."""
    nearest_first, held = [module, *ancestors], dict[str, Any]()

    def before(*_: Any) -> None:
        unit: Any = next((each for each in nearest_first if hasattr(each, "_get_fsdp_state")), None)
        if unit is not None and (dtype := unit._get_fsdp_state()._mp_policy.param_dtype) is not None:
            held.update((name, p) for name, p in module._parameters.items() if isinstance(p, ManifoldParameter))
            for name, point in held.items():
                module._parameters[name] = point.to(dtype)  # type: ignore[assignment]

    def after(*_: Any) -> None:
        while held:
            module._parameters.__setitem__(*held.popitem())

    if any(isinstance(parameter, ManifoldParameter) for parameter in module.parameters(recurse=False)):
        module.register_forward_pre_hook(before)
        module.register_forward_hook(after, always_call=True)
    for child in module.children():
        if child is not adapter_of(module):  # An adapter converts its input and output instead.
            _follow_policies(child, nearest_first)
