"""From the user's data to the entries that a fit trains and validates on, with the checks that need them."""

import math
import numbers
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_rank
from ..._memory import require_memory
from ...bayes import CHECKED_ENTRIES, LIKELIHOODS, separate_groups
from ...data import Observations, held_out
from ...io import as_observations
from ...linalg import to_double, triangle, widest_dtype
from ...objectives import degrees_of_freedom
from ...sparse import ColumnView, Entries
from .. import _distributed
from .._fitting import Features
from ._options import ORDERS, Options
from ._task import FIRST_RANK, Task

# From so many entries on, passes over them take most of a fit's time.
_LARGE = 1 << 19


def check_feasible(data: Observations, options: Options) -> None:
    """Refuse a rank that the shape or the memory rules out, before any work is done."""
    rank = check_rank(options.rank, *data.shape) if options.rank else min(FIRST_RANK, *data.shape)
    numbers_each = 12 * rank + (triangle(rank + 1) if options.learns else 0)
    if data.values.is_cpu:
        what = f"completing a {data.shape[0]} x {data.shape[1]} matrix at rank {rank}"
        require_memory(float(sum(data.shape)) * numbers_each * data.values.element_size(), what)


def feasible_order(data: Observations, options: Options, features: Features, distributed: bool) -> str | None:
    """The order to go by. Where a state-space model cannot serve, "auto" means none, and a named order is refused."""
    weights = None if data.weights is None or options.order is None else data.weights[data.weights > 0]
    name = options.likelihood
    obstacles = {
        "a number as regularization, which means least squares": options.ridge is not None,
        f"likelihood={name!r}": name != "auto" and not LIKELIHOODS[name].has_noise,
        "biases=False": not options.biases,
        "distributed=True": distributed,
        "features of the times": options.order in ORDERS and features[ORDERS.index(options.order)] is not None,
        "unequal weights": weights is not None and bool((weights != weights[:1]).any()),
    }
    obstacle = next((what for what, holds in obstacles.items() if holds), None)
    if obstacle and options.order not in ("auto", None):
        raise ValueError(f"order={options.order!r} does not go with {obstacle}")
    return None if obstacle else options.order


def training_entries(data: Observations, shared: bool, dtype_is_free: bool) -> Entries:
    entries = (replace(data._entries(), shared=True) if shared else data._entries()).without_weightless()
    if entries.count == 0:
        raise ValueError("there are no observations: all weights are zero")
    # Squares of values, and of residuals far smaller, must neither overflow nor vanish.
    size = math.sqrt(entries.sum_of_squares / entries.total_weight)
    own, widest = entries.values.dtype, widest_dtype(entries.values.device, entries.values.is_complex())
    for dtype in (own, widest)[: 1 + dtype_is_free]:
        if size == 0 or abs(math.log(size)) < math.log(torch.finfo(dtype).max) / 4:
            return entries.to(dtype)
    raise ValueError(f"values of size {size:.1e} are too extreme for {dtype}; rescale them")


def gains_from_float32(entries: Entries) -> bool:
    """Whether the problem is large enough for a second copy to pay, and its values suit float32."""
    return entries.values.dtype == torch.float64 and entries.count >= _LARGE and entries.suits_float32


def split_validation(
    validation: Any, data: Observations, entries: Entries, seed: int
) -> tuple[Entries, Entries | None]:
    """(training, validation) entries. `validation` is data, or the fraction of `entries` to hold out."""
    if validation is None:
        return entries, None
    if isinstance(validation, numbers.Real):
        held = held_out(len(entries.values), validation, torch.Generator().manual_seed(seed), entries.values.device)
        entries, validating = entries.select(~held), entries.select(held)
    else:
        locate = partial(_located, validation, data, entries)
        validating = _distributed.together(locate) if entries.shared else locate()
    if not (entries.count and validating.total_weight):
        raise ValueError("validation needs entries of its own, at ids that the training entries have too")
    return entries, validating


def _located(validation: Any, data: Observations, like: Entries) -> Entries:
    """Validation entries at the training data's positions. Those with unknown ids say nothing about the fit."""
    held = as_observations(validation, Observations.shard if like.shared else Observations)
    held = held.to(like.values.device, like.values.dtype)
    rows, cols = held._positions_in(data._labels, like.values.device)
    known = (rows >= 0) & (cols >= 0)
    weights = torch.ones_like(held.values.real) if held.weights is None else held.weights
    entries = Entries.from_triples(rows[known], cols[known], held.values[known], data.shape, weights[known])
    return replace(entries, shared=like.shared)


def warn_if_undetermined(entries: Entries, options: Options) -> None:
    if (rank := options.fixed_rank) is None:
        return
    counts = entries.row_sums(None), entries.column_sums(None)
    n, m = (int((count > 0).sum()) for count in counts)
    short = sum(int(((count > 0) & (count < rank)).sum()) for count in counts)
    if entries.count < (freedom := degrees_of_freedom((n, m), min(rank, n, m))):
        reason = f"it has {freedom} degrees of freedom, and there are only {entries.count} observations"
    elif options.ridge == 0 and short > (n + m) / 20:
        reason = f"{short} rows and columns have fewer observations than that, and there is no regularization"
    elif options.ridge is None and (groups := len(separate_groups(entries, rank))) > 1:
        reason = f"{groups} groups of rows have no column in common. Leave out the rank to get means between them"
    else:
        return
    warnings.warn(f"the data cannot determine a matrix of rank {rank}: {reason}", stacklevel=3)


def without_copies(task: Task) -> tuple[Task, tuple[Tensor, Tensor] | None]:
    """The task in which rows and columns that repeat others, and so add no information, have no entries; and, if there
    are any, the original of each row and of each column."""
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
        validation = replace(Entries.from_triples(*moved, entries.shape, validation.weights), shared=entries.shared)
    entries = entries.select(is_first[0][entries.pattern.rows()] & is_first[1][entries.pattern.columns])
    return replace(task, entries=entries, validation=validation), (rows, cols)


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
