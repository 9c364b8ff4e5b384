"""Turning trained dense layers into low-rank ones, by truncating in the metric that the loss defines."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..._checks import check_choice, check_integer, check_number
from ...linalg import full_precision
from ...parameter import ManifoldParameter
from .._batches import Loss, as_batches
from .._counterparts import converted
from .._earlier import accept_earlier_checkpoints
from .._surgery import operating_on, substitute
from .._targets import Targets, check_model
from ..layers import GEOMETRIES, fixed_rank
from ._report import CompressionReport, LayerReport
from ._selection import Matrix, convertible, given_ranks, left_dense
from ._statistics import Statistics, gather
from ._truncation import Components, highest_rank_that_pays, share_budget

# Without calibration, a trained model seldom survives a larger relative error in its weights.
_SEVERE = 0.25
_NO_SMALLER = "its factors would be no smaller"


@dataclass(frozen=True)
class _Calibration:
    batches: list[Any]
    loss: Loss | None
    memory: float
    progress: bool | None


@torch.no_grad()
def compress(
    model: nn.Module,
    rank: int | Mapping[str, int] | None = None,
    energy: float | None = None,
    targets: Targets = None,
    geometry: str = "two_factor",
    *,
    ratio: float | None = None,
    calibration: Any = None,
    loss: Loss | None = None,
    memory: float = 4e9,
    progress: bool | None = None,
) -> CompressionReport:
    """Replace dense layers, in place, by approximations of low rank. Build the optimizer after.

    Give one of `ratio`, `rank` and `energy`. Tied layers stay tied, and after an error nothing has changed.

    Args:
        ratio: the share of the targeted layers' parameters to keep, as one budget for all of them.
        rank: that of every layer, lowered for layers too small for it; or a mapping from targets to ranks.
        energy: the share of each layer's squared singular values to keep.
        targets: names or patterns. Without them, every layer that can be converted and would shrink is, except
            that `ratio` leaves embeddings and the head dense.
        calibration: batches of typical input: tensors, tuples of arguments or dicts of keyword arguments. With them,
            what is kept is what matters to the loss. Without them, it is the truncated SVD.
        loss: `loss(model, batch)`. By default the output's `loss`, or else the distance from the dense model's output.
        memory: the bytes of statistics to hold at once. Each such group of layers takes a pass over the batches.
        progress: whether calibration shows a bar. By default it does in a terminal.
    """
    _check_size(rank, energy, ratio)
    check_model(model)
    check_choice("geometry", geometry, GEOMETRIES)
    data = _checked_calibration(calibration, loss, memory, progress)
    targets = list(rank) if targets is None and isinstance(rank, Mapping) else targets
    before, rows, replacements = _size(model), {}, dict[nn.Module, nn.Module]()
    with operating_on(model, experts=lambda name: True):
        matrices, skipped = convertible(model, targets, spare_ends=ratio is not None)
        must_shrink = targets is None or ratio is not None
        ranks = given_ranks(model, matrices, rank)
        limits = {m: highest_rank_that_pays(m.shape, geometry) if must_shrink else min(m.shape) for m in matrices}
        wanted = {m: ranks.get(m, limits[m]) for m in matrices if 0 < ranks.get(m, limits[m]) <= limits[m]}
        found = dict(_decompositions(model, wanted, data, needs_values=rank is None))
        if ratio is not None:
            ranks = _ranks_for_ratio(matrices, found, ratio, geometry, data is not None, skipped)
        elif energy is not None:
            ranks = {m: max(int((own.shares > 1 - energy).sum()), 1) for m, (own, _) in found.items()}
        for matrix in matrices:
            if matrix not in wanted or ranks.get(matrix, math.inf) > limits[matrix]:
                skipped |= {name: skipped.get(name, _NO_SMALLER) for name in matrix.layers}
                continue
            components, reached = found.pop(matrix, (None, False))
            point, error, cost = _point(matrix, components, reached, ranks[matrix], geometry)
            for name, layer in matrix.layers.items():
                replacements[layer] = converted(layer, point, geometry)
                sizes = math.prod(matrix.shape), point.numel()
                rows[name] = LayerReport(name, matrix.shape, point.shape[1], *sizes, error, cost)
        accept_earlier_checkpoints(model, replacements)
        substitute(model, replacements)
    report = CompressionReport(rows, left_dense(model, skipped, targets is not None), before, _size(model))
    _warn(report, data is not None)
    return report


def _check_size(rank: Any, energy: Any, ratio: Any) -> None:
    if sum(value is not None for value in (rank, energy, ratio)) != 1:
        raise ValueError("give either rank or energy or ratio")
    if isinstance(rank, float) and 0 < rank < 1:
        raise TypeError(f"rank must be an integer, got {rank}; for a share of the parameters, give ratio")
    for own in rank.values() if isinstance(rank, Mapping) else [] if rank is None else [rank]:
        check_integer("rank", own)
    for name, share in (("energy", energy), ("ratio", ratio)):
        if share is not None and check_number(name, share, positive=True) > 1:
            raise ValueError(f"{name} is a share, at most 1, got {share}")


def _checked_calibration(batches: Any, loss: Any, memory: Any, progress: bool | None) -> _Calibration | None:
    check_number("memory", memory, positive=True)
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of the model and a batch, got {loss!r}")
    if batches is None:
        if loss is not None:
            raise ValueError("loss needs calibration batches to be measured on")
        return None
    if not (batches := list(as_batches(batches, "calibration"))):
        raise ValueError("calibration has no batches")
    return _Calibration(batches, loss, memory, progress)


def _size(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters() if not nn.parameter.is_lazy(parameter))


def _decompositions(
    model: nn.Module, wanted: dict[Matrix, int], data: _Calibration | None, needs_values: bool
) -> Iterator[tuple[Matrix, tuple[Components, bool]]]:
    """So many components of each matrix, and whether calibration reached it. A skeleton on the meta device has none."""
    real = [matrix for matrix in wanted if needs_values or data or not matrix.values.is_meta]
    for matrix in real:
        if matrix.values.is_meta or not matrix.values.isfinite().all():
            raise ValueError(f"cannot compress {matrix.name!r}: its weight has no finite values to decompose")
    for matrix, statistics in _calibrated(model, real, data) if data else ((matrix, None) for matrix in real):
        if statistics is not None and not statistics.curvature.isfinite():
            raise ValueError(f"the inputs or gradients of {matrix.name!r} are not finite on the calibration batches")
        with full_precision(matrix.values.device):
            roots = statistics.roots() if statistics is not None and statistics.curvature > 0 else None
            components = Components.of(matrix.values, roots, wanted[matrix])
        yield matrix, (components, roots is not None)


def _calibrated(model: nn.Module, matrices: list[Matrix], data: _Calibration) -> Iterator[tuple[Matrix, Statistics]]:
    from tqdm.auto import tqdm

    groups, room = list[list[Matrix]](), 0.0
    for matrix in matrices:
        if (size := Statistics.size(matrix.first)) > room:
            groups.append([])
            room = data.memory
        groups[-1].append(matrix)
        room -= size
    total, disable = len(groups) * len(data.batches), None if data.progress is None else not data.progress
    with tqdm(desc="calibration", total=total, unit="batch", disable=disable) as bar:
        for group in groups:
            found = gather(model, [list(matrix.layers.values()) for matrix in group], data.batches, data.loss, bar)
            for matrix in group:
                yield matrix, found.pop(0)


def _ranks_for_ratio(
    matrices: list[Matrix],
    found: dict[Matrix, tuple[Components, bool]],
    ratio: float,
    geometry: str,
    calibrated: bool,
    skipped: dict[str, str],
) -> dict[Matrix, int]:
    """The ranks of the matrices that do not stay dense. The reason for each that does is added to `skipped`."""
    costs = {m: own.tails if calibrated else own.shares for m, (own, reached) in found.items() if reached == calibrated}
    if unreached := [m for m in found if m not in costs]:
        message = f"the loss on the calibration batches does not depend on a call of {unreached[0].name!r}"
        if not costs:
            raise ValueError(f"{message} or of any other target")
        warnings.warn(f"{message}, so it stays dense, as {len(unreached) - 1} others do", stacklevel=4)
        skipped |= {name: "calibration did not reach it" for m in unreached for name in m.layers}
    budget = sum((ratio - (m not in costs)) * math.prod(m.shape) for m in matrices)
    ranks = dict(
        zip(costs, share_budget([m.shape for m in costs], list(costs.values()), budget, geometry), strict=True)
    )
    skipped |= {name: "the budget saves more elsewhere" for m in costs if ranks[m] is None for name in m.layers}
    return {m: rank for m, rank in ranks.items() if rank is not None}


def _point(
    matrix: Matrix, components: Components | None, reached: bool, rank: int, geometry: str
) -> tuple[ManifoldParameter, float, float | None]:
    """The point, its relative error, and its estimated cost in loss."""
    if components is None:
        space = fixed_rank(geometry, *matrix.shape, rank)
        point, error = ManifoldParameter(matrix.values.new_empty(space.shape), space, check=False), math.nan
    else:
        with full_precision(matrix.values.device):
            point, error = components.point(matrix.values, rank, geometry)
    point.requires_grad_(matrix.first.weight.requires_grad)
    return point, error, float(components.tails[rank]) if components and reached else None


def _warn(report: CompressionReport, calibrated: bool) -> None:
    if not report:
        warnings.warn(f"compress converted no layer:\n{report}", stacklevel=4)
        return
    sizes = [row.parameters_before for row in report.values()]
    error = math.sqrt(sum(size * row.error**2 for size, row in zip(sizes, report.values(), strict=True)) / sum(sizes))
    if error > _SEVERE and not calibrated:
        warnings.warn(
            f"the truncation changes the weights by {error:.0%}, which a trained model seldom survives. Give "
            "calibration batches, or train it afterwards",
            stacklevel=4,
        )
