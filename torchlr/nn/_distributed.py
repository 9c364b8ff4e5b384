"""Keeping factors whole while FSDP shards the rest of a model."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..optim import is_distributed, mean_gradients
from ..parameter import ManifoldParameter, is_sharded
from ._surgery import check_model
from .layers import adapter_of


def replicate_factors(model: nn.Module, group: "torch.distributed.ProcessGroup | None" = None) -> set[nn.Parameter]:
    """The model's points, for `fully_shard(..., ignored_params=...)`. Call it once, on every process.

    FSDP neither synchronizes nor averages what it ignores. So this copies the points from the first process
    of `group`, and from now on averages their gradients at the end of `backward`. They can be clipped and unscaled
    with sharded ones, and layers compute in the `param_dtype` of FSDP's policy. `ignored_params` needs torch 2.7.
    """
    check_model(model)
    if not is_distributed():
        raise ValueError("replicate_factors needs torch.distributed.init_process_group to have been called")
    first = torch.distributed.get_process_group_ranks(group or torch.distributed.group.WORLD)[0]

    points = [parameter for parameter in model.parameters() if isinstance(parameter, ManifoldParameter)]
    if any(point.is_meta for point in points):
        raise ValueError("the factors are on the meta device: call to_empty and reset_parameters on their layers first")
    averaging = _Averaging(points, group)
    for point in points:
        torch.distributed.broadcast(point.detach(), first, group=group)
        if point.requires_grad:
            point.register_hook(averaging.schedule)
    model.register_forward_hook(averaging.watch)
    _follow_policies(model, [])
    return set(points)


class _Averaging:
    """Averages all gradients together when `backward` ends, as DDP does with unused parameters.

    Collectives pair up by their order, so each process must make the same ones, whichever experts it has used.
    """

    def __init__(self, points: list[ManifoldParameter], group: Any) -> None:
        self.points, self.group, self.is_scheduled = points, group, False

    def watch(self, model: nn.Module, args: Any, output: Any) -> None:
        """A process that has used no point takes part too."""
        self.is_scheduled = False  # The last backward pass may have raised.
        for leaf in tree_leaves(dict(output) if isinstance(output, Mapping) else output):
            if isinstance(leaf, Tensor) and leaf.requires_grad:
                leaf.register_hook(self.schedule)

    def schedule(self, gradient: Tensor) -> None:
        if not self.is_scheduled:
            self.is_scheduled = True
            torch.autograd.Variable._execution_engine.queue_callback(self.average)

    @torch.no_grad()
    def average(self) -> None:
        """What earlier passes accumulated is the same everywhere, so the mean leaves it as it is."""
        self.is_scheduled, points = False, [point for point in self.points if point.requires_grad]
        if not points:
            return
        means = mean_gradients(points, [None if x.grad is None else x.grad.to_dense() for x in points], [self.group])
        for x, mean in zip(points, means, strict=True):
            x.grad = None if mean is None else mean.to(x.dtype, copy=True).as_subclass(_WholeGradient)


class _WholeGradient(Tensor):
    """A gradient that can be handled together with sharded ones, as `clip_grad_norm_` and `GradScaler` do.

    torch refuses a list that mixes plain tensors with sharded ones, but takes a subclass's one at a time.
    """

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        whole = [value.full_tensor() if is_sharded(value) and value.ndim == 0 else value for value in args]
        with torch._C.DisableTorchFunctionSubclass():
            if function is torch._amp_foreach_non_finite_check_and_unscale_:  # It never takes them one at a time.
                whole[0] = [gradient for gradient in args[0] if not is_sharded(gradient)]
                if sharded := list(filter(is_sharded, args[0])):
                    function(sharded, *whole[1:])
            return function(*whole, **(kwargs or {}))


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
