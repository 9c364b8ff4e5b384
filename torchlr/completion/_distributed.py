"""Several processes, each with a share of the entries and a copy of the factors.

All that they exchange during a fit is the sums that `Entries` takes. This module only makes them agree first.
"""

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


def gather(function: Callable[[], _Value]) -> list[_Value]:
    """Every process's result of `function`. If it fails on one, it raises on all, so that none is left waiting."""
    outcomes: list[Any] = [None] * torch.distributed.get_world_size()
    try:
        own = function(), None
    except Exception as error:
        torch.distributed.all_gather_object(outcomes, (None, f"{type(error).__name__}: {error}"))
        raise
    torch.distributed.all_gather_object(outcomes, own)
    for process, (_, problem) in enumerate(outcomes):
        if problem is not None:
            raise ValueError(f"process {process} failed with {problem}")
    return [value for value, _ in outcomes]


def _common_labels(shares: list[Labels], name: str) -> Labels:
    if all(labels.ids is None for labels in shares):
        return Labels(max(labels.size for labels in shares))
    if any(labels.ids is None for labels in shares):
        raise ValueError("some processes gave a shape and others did not")
    return Labels.factorize(np.concatenate([labels.all_ids() for labels in shares]), name)[0]


def agree(read: Callable[[], Observations], settings: Any) -> Observations:
    """This process's share from `read`, with the ids, dtype and weighting of all shares together."""
    own: list[Observations] = []

    def describe() -> tuple[Any, ...]:
        own.append(read())
        return len(own[0]), own[0]._labels, own[0].values.dtype, own[0].weights is not None, settings

    described = gather(describe)
    if any(entry[4] != settings for entry in described):
        raise ValueError("all processes must make the call with the same options")
    if not (shares := [entry for entry in described if entry[0]]):
        raise ValueError("there are no observations on any process")
    share, labels, indices = own[0], [], []
    for axis, (index, name) in enumerate(((share.rows, "rows"), (share.cols, "cols"))):
        labels.append(common := _common_labels([entry[1][axis] for entry in shares], name))
        moved = len(share) and common.ids is not None
        indices.append(common.encode(share._labels[axis].ids, name).int().to(index.device)[index] if moved else index)
    dtype = torch.float64 if any(entry[2] == torch.float64 for entry in shares) else torch.float32
    weights = share.weights if len(share) else None
    if weights is None and any(entry[3] for entry in shares):
        weights = torch.ones_like(share.values)
    shape = labels[0].size, labels[1].size
    return Observations.shard(indices[0], indices[1], share.values.to(dtype), shape, weights)._labelled(*labels)


def pooled(share: Observations) -> Observations:
    """The entries of all processes, from each one's unweighted `share` as `agree` returned it."""
    shares = gather(lambda: [part.cpu() for part in (share.rows.int(), share.cols.int(), share.values)])
    rows, cols, values = (torch.cat(parts).to(share.values.device) for parts in zip(*shares, strict=True))
    return Observations(rows, cols, values, share.shape)._labelled(*share._labels)
