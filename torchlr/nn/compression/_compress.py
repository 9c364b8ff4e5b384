"""Replacing dense layers by low-rank ones, truncated in the metric of the loss or newly drawn, and the way back."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from ..._checks import check_choice, check_number
from .._batches import Loss
from .._counterparts import converted, dense_like, matrix_of, weight_from
from .._surgery import Targets, holders, operating_on, select, substitute
from ..layers import GEOMETRIES, LowRankLayer, adapter_of, fixed_rank, is_adapter
from ._report import CompressionReport, LayerReport, size_of
from ._selection import Matrix, checked_targets, convertible, given_ranks, left_dense
from ._statistics import Calibration
from ._truncation import Components, Menu, comparable, rank_for_energy, share_budget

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
    if sum(value is not None for value in (rank, energy, ratio)) != 1:
        raise ValueError("give either rank or energy or ratio")
    if isinstance(rank, float) and 0 < rank < 1:
        raise TypeError(f"rank must be an integer, got {rank}; for a share of the parameters, give ratio")
    energy, ratio = check_share("energy", energy), check_share("ratio", ratio)
    geometry = check_choice("geometry", geometry or ("two_factor" if ratio is None else "pivoted"), GEOMETRIES)
    data = Calibration(calibration, loss, memory, progress)
    targets = targets if rank is None else checked_targets(rank, targets)
    rows, replacements = dict[str, LayerReport](), dict[nn.Module, Any]()
    with operating_on(model, experts=lambda name: True):
        before, (matrices, skipped) = size_of(model), convertible(model, targets, geometry, ratio is not None)
        must_shrink = targets is None or ratio is not None
        limits = {m: m.highest_rank_that_pays() if must_shrink else min(m.shape) for m in matrices}
        ranks = limits if rank is None else given_ranks(model, matrices, rank)
        ranks = {m: own for m, own in ranks.items() if 0 < own <= limits[m]}
        # At a given rank, a skeleton on the meta device needs no decomposition.
        counts = {m: own for m, own in ranks.items() if rank is None or data.batches or not m.values().is_meta}
        if broken := [m.name for m in counts if m.values().is_meta or not m.values().isfinite().all()]:
            raise ValueError(f"cannot compress {broken[0]!r}: its weight has no finite values to decompose")
        found = data.components(model, counts)
        if ratio is not None:
            ranks = _ranks_for_ratio(matrices, found, ratio, bool(data.batches), skipped)
        elif energy is not None:
            ranks = {m: rank_for_energy(own.tails, energy) for m, own in found.items()}
        for matrix in matrices:
            if not 0 < (own := ranks.get(matrix, 0)) <= limits[matrix]:
                skipped |= {name: skipped.get(name, "its factors would be no smaller") for name in matrix.layers}
                continue
            replacements |= converted(matrix.layers.values(), fixed_rank(matrix.geometry, *matrix.shape, own))
            new, sizes = replacements[matrix.first], (matrix.size, matrix.size_at(own))
            errors = found.pop(matrix).fill(new, matrix.values()) if matrix in found else (math.nan, None)
            rows |= {name: LayerReport(name, matrix.shape, own, *sizes, *errors) for name in matrix.layers}
        substitute(model, replacements)
    report = CompressionReport(rows, left_dense(model, skipped, targets is not None), before, size_of(model))
    _warn(report, bool(data.batches))
    return report


@torch.no_grad()
def factorize(model: nn.Module, rank: int | Mapping[str, int], targets: Targets = None) -> nn.Module:
    """Replace dense layers, in place, by newly initialized ones of low rank. Returns `model`.

    `rank` is that of every layer, lowered for layers too small for it, or a mapping from targets to ranks. Without
    `targets`, every layer that would shrink is replaced, except for embeddings and the head. Biases and ties stay.
    On the meta device nothing is allocated: after `to_empty`, call `reset_parameters()` on the new layers.
    """
    targets = checked_targets(rank, targets)
    with operating_on(model, experts=lambda name: True):
        matrices, _ = convertible(model, targets, "two_factor", spare_ends=True)
        replacements = dict[nn.Module, Any]()
        for matrix, own in given_ranks(model, matrices, rank).items():
            if targets is None and own > matrix.highest_rank_that_pays():
                continue
            replacements |= converted(matrix.layers.values(), fixed_rank("two_factor", *matrix.shape, own))
            # Of a table and the head that is tied to it, the head comes last, and sets the scale.
            if not (last := next(reversed(replacements.values()))).point.is_meta:
                last._draw()
        if not replacements:
            raise ValueError(f"at rank {rank} no layer would shrink: lower it, or name the layers in targets")
        substitute(model, replacements)
    return model


@torch.no_grad()
def decompress(model: nn.Module, targets: Targets = None) -> nn.Module:
    """Replace low-rank layers, in place, by dense layers with the same function. Adapters are left alone.

    Returns `model`, or the dense layer if `model` is itself a low-rank layer.
    """
    layers: dict[str, Any] = select(
        model, targets, lambda layer: isinstance(layer, LowRankLayer) and not is_adapter(layer), "low-rank layer"
    )
    shared, weights, replacements = holders(model), {}, {}
    for name, layer in layers.items():
        point = layer.point
        if adapter_of(layer) is not None:
            raise ValueError(f"cannot decompress {name!r}: it has an adapter; merge that first")
        if left_out := [other for other in shared[point] if other not in layers]:
            raise ValueError(f"cannot decompress {name!r}: its weight is tied to that of {left_out[0]!r}")
        dense = replacements[layer] = dense_like(layer)
        if point not in weights:
            weights[point] = nn.Parameter(weight_from(matrix_of(layer).to(point.dtype), dense), point.requires_grad)
        dense.weight = weights[point]
    with operating_on(model):
        substitute(model, replacements)
    return replacements.get(model, model)


def check_share(name: str, share: float | None) -> float | None:
    if share is not None and check_number(name, share, positive=True) > 1:
        raise ValueError(f"{name} is a share, at most 1, got {share}")
    return share


def _ranks_for_ratio(
    matrices: list[Matrix], found: dict[Matrix, Components], ratio: float, calibrated: bool, skipped: dict[str, str]
) -> dict[Matrix, int]:
    """0 for a matrix that stays dense. The reason for each that does is added to `skipped`."""
    menus = dict[Matrix, Menu]()
    for matrix, components in comparable(found, calibrated, "stays dense").items():
        tails, step = components.tails.tolist(), _STEP if min(matrix.shape) >= _LARGE else 1
        unit = 1.0 if calibrated else tails[0] or 1.0  # Without calibration, a cost is a share of the squared norm.
        options = sorted({1, *range(step, components.count + 1, step)})
        menus[matrix] = [(matrix.size_at(r), tails[r] / unit, r) for r in options] + [(matrix.size, 0.0, 0)]
    skipped |= {name: "calibration did not reach it" for m in found if m not in menus for name in m.layers}
    budget = sum((ratio - (m not in menus)) * m.size for m in matrices)
    ranks = dict(zip(menus, share_budget(list(menus.values()), budget), strict=True))
    skipped |= {name: "the budget saves more elsewhere" for m in menus if not ranks[m] for name in m.layers}
    return ranks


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
