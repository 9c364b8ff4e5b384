"""Rows or columns that are listed more than once add no information, so the learned fit sees each only once."""

import dataclasses
import math

import torch
from torch import Tensor

from ...bayes import CHECKED_ENTRIES
from ...linalg import to_double
from ...sparse import ColumnView, Entries
from ._task import Task


def without_copies(task: Task) -> tuple[Task, tuple[Tensor, Tensor] | None]:
    """The task in which copies have no entries; and, if there are any, the original of each row and of each column."""
    entries, validation = task.entries, task.validation
    # Hashes of the values' bits, all of one size, so that no large value drowns the others in a sum.
    bits = entries.values.view(torch.int64 if entries.values.dtype == torch.float64 else torch.int32)
    hashes = task.coarse.weighted((bits % 65521).to(task.coarse.values.dtype).add_(1))
    rows, cols = (_originals(task.coarse, axis, hashes) for axis in (0, 1))
    is_first = [own == torch.arange(len(own), device=own.device) for own in (rows, cols)]
    if is_first[0].all() & is_first[1].all():
        return task, None
    if validation is not None:
        moved = rows[validation.pattern.rows()], cols[validation.pattern.columns], validation.values
        validation = Entries.from_triples(*moved, entries.shape, validation.weights)
        validation = dataclasses.replace(validation, shared=entries.shared)
    entries = entries.select(is_first[0][entries.pattern.rows()] & is_first[1][entries.pattern.columns])
    return dataclasses.replace(task, entries=entries, validation=validation), (rows, cols)


def _originals(entries: Entries, axis: int, hashes: Tensor) -> Tensor:
    """For each row (axis 0) or column, the first with the same values and gaps, unless chance could explain that."""
    rows, size = ColumnView(entries) if axis else entries, entries.shape[axis]
    # Each probe gives as many bits as its dtype has, and their combination as many as a double.
    probes = torch.randn(rows.shape[1] + 1, 4, generator=torch.Generator().manual_seed(0), device="cpu").to(hashes)
    prints = (to_double(rows.multiply(hashes, probes[1:])) * probes[0]).sum(1)
    distinct, kinds = prints.unique(return_inverse=True)
    own = torch.arange(size, device=kinds.device)
    if len(distinct) == size:
        return own
    # Two values agree by chance with this probability, and a pair of rows of k entries with its k-th power.
    repeats = entries.values[entries.spaced(CHECKED_ENTRIES)[0]].unique(return_counts=True)[1]
    agreeing, pairs = entries.total(torch.stack([repeats.square().sum(), repeats.sum().square()])).tolist()
    is_copy = rows.row_sums(None) * math.log(pairs / agreeing) > 2 * math.log(size)
    return own.scatter_reduce(0, kinds, own, "amin", include_self=False)[kinds].where(is_copy, own)
