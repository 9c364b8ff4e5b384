"""Which weights of a model to compress, and why each other one stays dense."""

import bisect
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..._checks import check_integer
from ...parameter import ManifoldParameter
from .._adapting import takes_adapter
from .._counterparts import has_counterpart, has_own_forward, is_quantized, is_transposed, matrix_of, sides_of
from .._surgery import Targets, holders, select_dense, sharers
from ..layers import adapter_of, fixed_rank


class Matrix:
    """One weight, the `layers` that share it, by name, and the `geometry` that it is to get."""

    def __init__(self, layers: dict[str, Any], geometry: str = "two_factor") -> None:
        self.name, self.first = next(iter(layers.items()))
        self.layers, self.shape = layers, sides_of(self.first)
        self.size = math.prod(self.shape)
        # Tables and tied layers have two factors in the place of pivot rows.
        has_pivots = len(layers) == 1 and not isinstance(self.first, nn.Embedding)
        self.geometry = geometry if has_pivots or geometry != "pivoted" else "two_factor"

    def values(self) -> Tensor:
        return matrix_of(self.first)

    def size_at(self, rank: int) -> int:
        return rank and math.prod(fixed_rank(self.geometry, *self.shape, rank).shape)

    def highest_rank_that_pays(self) -> int:
        """0 if no factors are smaller than the matrix."""
        return bisect.bisect_left(range(1, min(self.shape) + 1), self.size, key=self.size_at)


def convertible(model: Any, targets: Targets, geometry: str, spare_ends: bool) -> tuple[list[Matrix], dict[str, str]]:
    """The matrices to convert, and the reason for each other layer. Without targets, `spare_ends` leaves out the
    embeddings and the head."""
    layers, skipped = select_dense(model, targets)
    if "" in layers:
        raise ValueError("a layer cannot replace itself in place: wrap it in torch.nn.Sequential")
    ends = _ends(model, layers) if spare_ends and targets is None else set()
    for name, layer in layers.items():
        if layer in ends:
            skipped[name] = "it is an embedding or the head, which ratio converts only as a target"
        elif is_quantized(layer):
            skipped.setdefault(name, "it is quantized")
        elif has_own_forward(type(layer)):
            skipped.setdefault(name, f"{type(layer).__name__} has a forward of its own")
        elif adapter_of(layer) is not None:
            skipped.setdefault(name, "it has an adapter; merge that first")
        elif layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks:
            skipped.setdefault(name, "it has hooks, which a new layer would lose")
        elif getattr(layer, "sparse", False):
            skipped.setdefault(name, "it has sparse=True, and the gradient of factors is dense")
    free = {name: layer for name, layer in layers.items() if name not in skipped}
    ties, shared = {}, holders(model)
    for name, layer in free.items():
        tied = sharers(shared, name, layer)
        left_out = [other for other in tied if other not in free or is_transposed(free[other]) != is_transposed(layer)]
        if left_out:
            skipped[name] = f"its weight is tied to that of {left_out[0]!r}, which is not converted with it"
        else:
            ties[layer.weight] = Matrix(tied, geometry)
    if skipped and targets is not None:
        raise ValueError("cannot compress {!r}: {}".format(*next(iter(skipped.items()))))
    return list(ties.values()), skipped


def _ends(model: nn.Module, layers: dict[str, Any]) -> set[nn.Module]:
    """The embeddings, and the head: a language model's own, or else the last linear layer if it is in no block."""
    ends: set[nn.Module] = {layer for layer in layers.values() if isinstance(layer, nn.Embedding)}
    head = model.get_output_embeddings() if hasattr(type(model), "get_output_embeddings") else None  # type: ignore[operator]
    if head is None and len(layers) > len(ends) + 1:
        blocks = (module for module in model.modules() if isinstance(module, nn.ModuleList | nn.MultiheadAttention))
        last = list(layers.values())[-1]
        head = last if isinstance(last, nn.Linear) and not any(last in block.modules() for block in blocks) else None
    return ends if head is None else ends | {head}


def checked_targets(rank: Any, targets: Targets) -> Targets:
    """By default, those that a mapping of ranks names."""
    for own in rank.values() if isinstance(rank, Mapping) else [rank]:
        check_integer("rank", own)
    return list(rank) if targets is None and isinstance(rank, Mapping) else targets


def given_ranks(model: nn.Module, matrices: list[Matrix], rank: Any) -> dict[Matrix, int]:
    """Each matrix's rank. Where several patterns of a mapping match a layer, the last holds."""
    if not isinstance(rank, Mapping):
        return {matrix: min(rank, *matrix.shape) for matrix in matrices}
    everything, by_name = {name for matrix in matrices for name in matrix.layers}, dict[str, int]()
    for pattern, own in rank.items():
        if everything.isdisjoint(names := select_dense(model, pattern, takes_adapter)[0]):
            raise ValueError(f"rank has an entry for {pattern!r}, which is not among the targets")
        by_name |= dict.fromkeys(names, int(own))
    ranks = {}
    for matrix in matrices:
        if len(found := {by_name[name] for name in matrix.layers if name in by_name}) != 1:
            raise ValueError(f"rank must give one rank to {matrix.name!r} and any layer tied to it, got {[*found]}")
        ranks[matrix] = min(found.pop(), *matrix.shape)
    return ranks


def left_dense(model: nn.Module, reasons: dict[str, str], has_targets: bool) -> dict[str, str]:
    """The `reasons`, and one for every other matrix that is dense: under its layer's name, or else its own."""
    skipped, parents = dict(reasons), {name.rpartition(".")[0] for name in reasons}
    for prefix, module in model.named_modules():
        for key, weight in module.named_parameters(recurse=False):
            name = prefix if key == "weight" and prefix else f"{prefix}.{key}".lstrip(".")
            name = name.removesuffix("_weight") if isinstance(module, nn.MultiheadAttention) else name
            is_listed = name in skipped or name in parents or prefix.partition(".parametrizations.")[0] in reasons
            if nn.parameter.is_lazy(weight) or isinstance(weight, ManifoldParameter) or is_listed:
                continue
            if sum(side > 1 for side in weight.shape) > 1:
                known = has_counterpart(module) or isinstance(module, nn.MultiheadAttention) or "expert" in name
                unknown = f"{type(module).__name__} has no low-rank counterpart"
                skipped[name] = "it is not among the targets" if has_targets and known else unknown
    return skipped
