"""Keeping factors whole while FSDP shards the rest of a model."""

import torch
import torch.distributed
from torch import Tensor, nn

from ..optim import is_distributed
from ..parameter import ManifoldParameter
from ._targets import check_model


def replicate_factors(model: nn.Module, group: "torch.distributed.ProcessGroup | None" = None) -> set[nn.Parameter]:
    """The model's points, for `fully_shard(..., ignored_params=...)`. Call it once, on every process.

    FSDP neither synchronizes nor averages what it ignores. So this copies the points from the first process
    of `group`, and from now on averages their gradients during `backward`.
    """
    check_model(model)
    if not is_distributed():
        raise ValueError("replicate_factors needs torch.distributed.init_process_group to have been called")
    first = torch.distributed.get_process_group_ranks(group or torch.distributed.group.WORLD)[0]

    def average(gradient: Tensor) -> Tensor:
        mean = gradient.contiguous() / torch.distributed.get_world_size(group)
        torch.distributed.all_reduce(mean, group=group)
        return mean

    points = [parameter for parameter in model.parameters() if isinstance(parameter, ManifoldParameter)]
    if any(point.is_meta for point in points):
        raise ValueError("the factors are on the meta device: call to_empty and reset_parameters on their layers first")
    for point in points:
        torch.distributed.broadcast(point.detach(), first, group=group)
        if point.requires_grad:
            point.register_hook(average)
    return set(points)
