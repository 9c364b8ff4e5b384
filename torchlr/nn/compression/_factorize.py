"""Fresh low-rank layers in the place of dense ones, to train from scratch."""

from collections.abc import Mapping

import torch
from torch import nn

from ..._checks import check_integer
from ...parameter import ManifoldParameter
from .._counterparts import converted, own_weight
from .._surgery import operating_on, substitute
from .._targets import Targets
from ..layers import fixed_rank
from ._selection import convertible, given_ranks
from ._truncation import highest_rank_that_pays


@torch.no_grad()
def factorize(model: nn.Module, rank: int | Mapping[str, int], targets: Targets = None) -> nn.Module:
    """Replace dense layers, in place, by newly initialized ones of low rank. Returns `model`.

    `rank` is that of every layer, lowered for layers too small for it, or a mapping from targets to ranks. Without
    `targets`, every layer that would shrink is replaced, except for embeddings and the head. Biases and ties stay.
    On the meta device nothing is allocated: after `to_empty`, call `reset_parameters()` on the new layers.
    """
    for own in rank.values() if isinstance(rank, Mapping) else [rank]:
        check_integer("rank", own)
    targets = list(rank) if targets is None and isinstance(rank, Mapping) else targets
    with operating_on(model, experts=lambda name: True):
        matrices, _ = convertible(model, targets, spare_ends=True)
        replacements = dict[nn.Module, nn.Module]()
        for matrix, own in given_ranks(model, matrices, rank).items():
            if targets is None and own > highest_rank_that_pays(matrix.shape, "two_factor"):
                continue
            weight, space = own_weight(matrix.first), fixed_rank("two_factor", *matrix.shape, own)
            point = ManifoldParameter(weight.new_empty(space.shape), space, weight.requires_grad, check=False)
            for layer in matrix.layers.values():
                replacements[layer] = new = converted(layer, point, "two_factor")
            if (
                not point.is_meta
            ):  # Of a table and the head that is tied to it, the head comes last, and sets the scale.
                point.copy_(new._initial_point())
        if not replacements:
            raise ValueError(f"at rank {rank} no layer would shrink: lower it, or name the layers in targets")
        substitute(model, replacements)
    return model
