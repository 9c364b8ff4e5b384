"""Several processes, each with a share of the entries and a copy of the factors.

All that they exchange during a fit is the sums that `Entries` takes. This module only makes them agree first.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed

from ..data import Labels, Observations

_Value = TypeVar("_Value")


def join(data: Any, device: torch.device | str | None) -> None:
    """Use the process group that exists, or make the one that `torchrun` describes, for `device` or the data's."""
    values = data.values if isinstance(data, Observations) else data[-1] if isinstance(data, tuple) and data else data
    device = torch.device(device or (values.device if isinstance(values, torch.Tensor) else "cpu"))
    if not torch.distributed.is_available():
        raise ValueError("distributed=True needs a build of torch with torch.distributed")
    if not torch.distributed.is_initialized():
        if "WORLD_SIZE" not in os.environ:
            raise ValueError("distributed=True needs a process group: start with torchrun, or init_process_group")
        if device.type == "cuda":
            own = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
            torch.cuda.set_device(torch.device("cuda", own))
        torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")


def observed(
    read: Callable[[Any], Observations], data: Any, device: torch.device | str | None, settings: Any, distributed: bool
) -> Observations:
    """What `read` makes of the `data` with a given constructor: all observations, or this process's share of them."""
    if not distributed:
        return read(Observations)
    join(data, device)
    return agree(lambda: read(Observations.shard), settings)


def is_first() -> bool:
    return torch.distributed.get_rank() == 0


def gather(value: _Value) -> list[_Value]:
    """Every process's `value`."""
    values: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


def together(function: Callable[[], _Value]) -> _Value:
    """This process's result of `function`. If it fails on one, it raises on all, so that none is left waiting."""
    try:
        value = function()
    except Exception as error:
        gather(f"{type(error).__name__}: {error}")
        raise
    for process, problem in enumerate(gather("")):
        if problem:
            raise ValueError(f"process {process} failed with {problem}")
    return value


def _common_labels(shares: list[Labels], name: str) -> Labels:
    if all(labels.ids is None for labels in shares):
        return Labels(max(labels.size for labels in shares))
    if any(labels.ids is None for labels in shares):
        raise ValueError("some processes gave a shape and others did not")
    return Labels.factorize(np.concatenate([labels.all_ids() for labels in shares]), name)[0]


def agree(read: Callable[[], Observations], settings: Any) -> Observations:
    """This process's share from `read`, with the ids, dtype and weighting of all shares together."""
    share = together(read)
    if any(theirs != settings for theirs in gather(settings)):
        raise ValueError("all processes must make the call with the same options")
    own = share._labels, share.values.dtype, share.weights is not None
    if not (described := [theirs for theirs in gather(own if len(share) else None) if theirs]):
        raise ValueError("there are no observations on any process")
    all_labels, dtypes, are_weighted = zip(*described, strict=True)
    labels, indices = [], []
    for axis, (index, name) in enumerate(((share.rows, "rows"), (share.cols, "cols"))):
        labels.append(common := _common_labels([pair[axis] for pair in all_labels], name))
        moved = len(share) and common.ids is not None
        indices.append(common.encode(share._labels[axis].ids, name).int().to(index.device)[index] if moved else index)
    weights = share.weights if len(share) else None
    if weights is None and any(are_weighted):
        weights = torch.ones_like(share.values.real)
    shape, dtype = (labels[0].size, labels[1].size), functools.reduce(torch.promote_types, dtypes)
    return Observations.shard(indices[0], indices[1], share.values.to(dtype), shape, weights)._labelled(*labels)


def pooled(share: Observations) -> Observations:
    """The entries of all processes, from each one's unweighted `share` as `agree` returned it."""
    shares = gather([part.cpu() for part in (share.rows.int(), share.cols.int(), share.values)])
    rows, cols, values = (torch.cat(parts).to(share.values.device) for parts in zip(*shares, strict=True))
    return Observations(rows, cols, values, share.shape)._labelled(*share._labels)
