"""Turning trained dense layers into low-rank ones by truncated SVD, and back."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_choice, check_integer, check_number
from ...linalg import to_double, working_dtype
from ...parameter import ManifoldParameter
from .._counterparts import dense_like, is_transposed, low_rank_like, matrix_of, weight_from
from .._targets import Targets, avoid_nested_tensors, check_model, holders, select, select_dense, substitute
from ..adapters import adapter_of
from ..layers import GEOMETRIES, LowRankLayer, fixed_rank, point_from_svd


@dataclass(frozen=True)
class LayerReport:
    """One converted layer. The counts leave out the bias; `error` is ‖W − Wᵣ‖ / ‖W‖ in the Frobenius norm."""

    name: str
    shape: tuple[int, int]
    rank: int
    parameters_before: int
    parameters_after: int
    error: float


@dataclass(frozen=True, repr=False)
class CompressionReport(Mapping[str, LayerReport]):
    """The converted layers by name, the reason for each one `skipped`, and the whole model's size."""

    layers: dict[str, LayerReport]
    skipped: dict[str, str]
    parameters_before: int
    parameters_after: int

    def __getitem__(self, name: str) -> LayerReport:
        return self.layers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.layers)

    def __len__(self) -> int:
        return len(self.layers)

    def __repr__(self) -> str:
        width = max(map(len, ["layer", *self.layers, *self.skipped]))
        lines = [f"{'layer':<{width}} {'shape':>14} {'rank':>5} {'before':>13} {'after':>13} {'error':>8}"]
        for row in self.values():
            counts = f"{row.parameters_before:>13,} {row.parameters_after:>13,}"
            shape = " x ".join(map(str, row.shape))
            lines.append(f"{row.name:<{width}} {shape:>14} {row.rank:>5} {counts} {row.error:>8.4f}")
        lines += [f"{name:<{width}} skipped: {reason}" for name, reason in self.skipped.items()]
        lines.append(f"{'model':<{width + 21}} {self.parameters_before:>13,} {self.parameters_after:>13,}")
        return "\n".join(lines)


@torch.no_grad()
def compress(
    model: nn.Module,
    rank: int | None = None,
    energy: float | None = None,
    targets: Targets = None,
    geometry: str = "two_factor",
) -> CompressionReport:
    """Replace dense layers, in place, by their best approximations of low rank. Build the optimizer after.

    Give `rank`, which is lowered for layers too small for it, or `energy`, the share of each layer's squared
    singular values to keep. Layers that `targets` names are converted, or an error says why not. Without
    `targets`, every layer that can be converted and would shrink is. Tied layers stay tied.
    """
    if (rank is None) == (energy is None):
        raise ValueError("give either rank or energy")
    if rank is not None:
        check_integer("rank", rank)
    elif check_number("energy", energy, positive=True) > 1:
        raise ValueError(f"energy is a share, at most 1, got {energy}")
    check_choice("geometry", geometry, GEOMETRIES)
    ties, skipped = _convertible(model, targets)
    rows, replacements = {}, dict[nn.Module, nn.Module]()
    for layers in ties:
        name, first = next(iter(layers.items()))
        matrix = matrix_of(first)
        result = _truncated(name, matrix, rank, energy, geometry, must_shrink=targets is None)
        if result is None:
            skipped.update(dict.fromkeys(layers, "its factors would be no smaller"))
            continue
        point, error = result
        point.requires_grad_(first.weight.requires_grad)
        for name, layer in layers.items():
            replacements[layer] = _converted(layer, point, geometry)
            shape = len(matrix), matrix.shape[1]
            rows[name] = LayerReport(name, shape, point.shape[1], matrix.numel(), point.numel(), error)
    before = _size(model)
    substitute(model, replacements)
    avoid_nested_tensors(model, replacements.values())
    report = CompressionReport(rows, skipped, before, _size(model))
    if not rows:
        warnings.warn(f"compress converted no layer:\n{report}", stacklevel=3)
    return report


def _size(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def _convertible(model: nn.Module, targets: Targets) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """The layers to convert, with those that share a weight together, and the reason for each other one."""
    layers, skipped = select_dense(model, targets)
    if "" in layers:
        raise ValueError("a layer cannot replace itself in place: wrap it in torch.nn.Sequential")
    for name, layer in layers.items():
        if adapter_of(layer) is not None:
            skipped.setdefault(name, "it has an adapter; merge that first")
        elif layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks:
            skipped.setdefault(name, "it has hooks, which a new layer would lose")
    free: dict[str, Any] = {name: layer for name, layer in layers.items() if name not in skipped}
    ties, shared = {}, holders(model)
    for name, layer in free.items():
        tied = shared[layer.weight]
        left_out = [other for other in tied if other not in free or is_transposed(free[other]) != is_transposed(layer)]
        if left_out:
            skipped[name] = f"its weight is tied to that of {left_out[0]!r}, which is not converted with it"
        else:
            ties[layer.weight] = tied
    if skipped and targets is not None:
        raise ValueError("cannot compress {!r}: {}".format(*next(iter(skipped.items()))))
    return list(ties.values()), skipped


def _truncated(
    name: str, matrix: Tensor, rank: int | None, energy: float | None, geometry: str, *, must_shrink: bool
) -> tuple[ManifoldParameter, float] | None:
    """The point and its relative error, or None if it must be smaller than `matrix` and is not."""
    n, m = matrix.shape

    def pays(rank: int) -> bool:
        return not must_shrink or fixed_rank(geometry, n, m, rank).shape[0] * rank < n * m

    if not pays(kept := min(rank or 1, n, m)):
        return None
    if matrix.is_meta and rank is not None:
        space = fixed_rank(geometry, n, m, kept)
        return ManifoldParameter(matrix.new_empty(space.shape), space), torch.nan
    if matrix.is_meta or not matrix.isfinite().all():
        raise ValueError(f"cannot compress {name!r}: its weight has no finite values to decompose")
    U, s, Vh = torch.linalg.svd(matrix.to(working_dtype(matrix.dtype)), full_matrices=False)
    # Summing from the small end keeps the energy that is lost accurate, however little it is.
    tails = to_double(s).square().flip(0).cumsum(0).flip(0)
    if energy is not None and not pays(kept := max(int((tails > (1 - energy) * tails[0]).sum()), 1)):
        return None
    error = float(tails[kept] / tails[0]) ** 0.5 if kept < len(s) and tails[0] > 0 else 0.0
    space = fixed_rank(geometry, n, m, kept)
    x = point_from_svd(space, U, s, Vh.mT)
    if space.is_open:
        x[:n] *= matrix.any(1, keepdim=True)  # A row of zeros, such as padding, picks up no rounding.
    return ManifoldParameter(x.to(matrix.dtype), space), error


def _converted(layer: Any, point: ManifoldParameter, geometry: str) -> LowRankLayer:
    bias = getattr(layer, "bias", None)
    converted = low_rank_like(layer, point.shape[1], geometry, bias=bias is not None)
    converted.weight, converted.bias = point, bias
    if is_transposed(layer):
        vars(converted)["_transposed_class"] = type(layer)
    return converted


@torch.no_grad()
def decompress(model: nn.Module, targets: Targets = None) -> nn.Module:
    """Replace low-rank layers, in place, by dense layers with the same function. Adapters are left alone.

    Returns `model`, or the dense layer if `model` is itself a low-rank layer.
    """
    check_model(model)
    adapters = set(map(adapter_of, model.modules()))
    layers: dict[str, Any] = select(
        model, targets, lambda layer: isinstance(layer, LowRankLayer) and layer not in adapters, "low-rank layer"
    )
    shared, weights, replacements = holders(model), {}, {}
    for name, layer in layers.items():
        point = layer.weight
        if left_out := [other for other in shared[point] if other not in layers]:
            raise ValueError(f"cannot decompress {name!r}: its weight is tied to that of {left_out[0]!r}")
        dense = replacements[layer] = dense_like(layer)
        if point not in weights:
            matrix = point.geometry.dense(point.to(working_dtype(point.dtype))).to(point.dtype)
            weights[point] = nn.Parameter(weight_from(matrix, dense), point.requires_grad)
        dense.weight = weights[point]
        if layer.bias is not None:
            dense.bias = layer.bias
    substitute(model, replacements)
    return replacements.get(model, model)
