"""Turning trained dense layers into low-rank ones, by truncating in the metric that the loss defines."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from ..._checks import check_choice, check_number
from .._batches import Loss
from .._counterparts import converted
from .._surgery import operating_on, substitute
from .._targets import Targets
from ..layers import GEOMETRIES, fixed_rank
from ._report import CompressionReport, LayerReport, size_of
from ._selection import Matrix, checked_targets, convertible, given_ranks, left_dense
from ._statistics import Calibration
from ._truncation import Components, Menu, comparable, highest_rank_that_pays, rank_for_energy, share_budget, size_at

# Without calibration, a trained model seldom survives a larger relative error in its weights.
_SEVERE = 0.25
# From this size on, a budget's ranks are multiples of the step, at which matrix products are faster.
_LARGE, _STEP = 256, 8


@torch.no_grad()
def compress(
    model: nn.Module,
    rank: int | Mapping[str, int] | None = None,
    energy: float | None = None,
    targets: Targets = None,
    geometry: str | None = None,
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
        geometry: by default "pivoted" under `ratio`, which buys the highest ranks, and else "two_factor".
        calibration: batches of typical input: tensors, tuples of arguments or dicts of keyword arguments. With them,
            what is kept is what matters to the loss. Without them, it is the truncated SVD.
        loss: `loss(model, batch)`. By default the output's `loss`, or else the distance from the dense model's output.
        memory: the bytes of statistics to hold at once. Each such group of layers takes a pass over the batches.
        progress: whether calibration shows a bar. By default it does in a terminal.
    """
    _check_size(rank, energy, ratio)
    geometry = check_choice("geometry", geometry or ("two_factor" if ratio is None else "pivoted"), GEOMETRIES)
    data = Calibration(calibration, loss, memory, progress)
    targets = targets if rank is None else checked_targets(rank, targets)
    rows, replacements = dict[str, LayerReport](), dict[nn.Module, Any]()
    with operating_on(model, experts=lambda name: True):
        before, (matrices, skipped) = size_of(model), convertible(model, targets, spare_ends=ratio is not None)
        forms, ranks = {m: m.geometry(geometry) for m in matrices}, given_ranks(model, matrices, rank)
        must_shrink = targets is None or ratio is not None
        limits = {m: highest_rank_that_pays(m.shape, forms[m]) if must_shrink else min(m.shape) for m in matrices}
        wanted = {m: ranks.get(m, limits[m]) for m in matrices if 0 < ranks.get(m, limits[m]) <= limits[m]}
        found = _decompositions(model, wanted, data, needs_values=rank is None)
        if ratio is not None:
            ranks = _ranks_for_ratio(forms, found, ratio, bool(data.batches), skipped)
        elif energy is not None:
            ranks = {m: rank_for_energy(own.tails, energy) for m, own in found.items()}
        for matrix in matrices:
            if matrix not in wanted or ranks.get(matrix, math.inf) > limits[matrix]:
                skipped |= {name: skipped.get(name, "its factors would be no smaller") for name in matrix.layers}
                continue
            replacements |= converted(matrix.layers.values(), fixed_rank(forms[matrix], *matrix.shape, ranks[matrix]))
            new = replacements[matrix.first]
            errors = found.pop(matrix).fill(new, matrix.values) if matrix in found else (math.nan, None)
            sizes = math.prod(matrix.shape), new.point.numel()
            rows |= {name: LayerReport(name, matrix.shape, new.rank, *sizes, *errors) for name in matrix.layers}
        substitute(model, replacements)
    report = CompressionReport(rows, left_dense(model, skipped, targets is not None), before, size_of(model))
    _warn(report, bool(data.batches))
    return report


def _check_size(rank: Any, energy: Any, ratio: Any) -> None:
    if sum(value is not None for value in (rank, energy, ratio)) != 1:
        raise ValueError("give either rank or energy or ratio")
    if isinstance(rank, float) and 0 < rank < 1:
        raise TypeError(f"rank must be an integer, got {rank}; for a share of the parameters, give ratio")
    for name, share in (("energy", energy), ("ratio", ratio)):
        if share is not None and check_number(name, share, positive=True) > 1:
            raise ValueError(f"{name} is a share, at most 1, got {share}")


def _decompositions(
    model: nn.Module, wanted: dict[Matrix, int], data: Calibration, needs_values: bool
) -> dict[Matrix, Components]:
    """So many components of each matrix. A skeleton on the meta device has none."""
    real = [matrix for matrix in wanted if needs_values or data.batches or not matrix.values.is_meta]
    for matrix in real:
        if matrix.values.is_meta or not matrix.values.isfinite().all():
            raise ValueError(f"cannot compress {matrix.name!r}: its weight has no finite values to decompose")
    metrics = zip(real, data.roots(model, real), strict=True)
    return {matrix: Components.of(matrix.values, roots, wanted[matrix]) for matrix, roots in metrics}


def _ranks_for_ratio(
    forms: dict[Matrix, str], found: dict[Matrix, Components], ratio: float, calibrated: bool, skipped: dict[str, str]
) -> dict[Matrix, int]:
    """The ranks of the matrices that do not stay dense. The reason for each that does is added to `skipped`."""
    menus = {m: _menu(m.shape, forms[m], own) for m, own in comparable(found, calibrated, "stays dense").items()}
    skipped |= {name: "calibration did not reach it" for m in found if m not in menus for name in m.layers}
    budget = sum((ratio - (m not in menus)) * math.prod(m.shape) for m in forms)
    ranks = dict(zip(menus, share_budget(list(menus.values()), budget), strict=True))
    skipped |= {name: "the budget saves more elsewhere" for m in menus if not ranks[m] for name in m.layers}
    return {m: rank for m, rank in ranks.items() if rank}


def _menu(shape: tuple[int, int], geometry: str, components: Components) -> Menu:
    """Its last entry, of rank 0, is to stay dense. Without calibration, a cost is a share of the squared norm."""
    tails, step = components.tails.tolist(), _STEP if min(shape) >= _LARGE else 1
    unit = 1.0 if components.is_calibrated else tails[0] or 1.0
    ranks = sorted({1, *range(step, components.count + 1, step)})
    return [(size_at(shape, r, geometry), tails[r] / unit, r) for r in ranks] + [(math.prod(shape), 0.0, 0)]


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
