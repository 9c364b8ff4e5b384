"""Fresh low-rank layers in the place of dense ones, to train from scratch."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from .._counterparts import converted
from .._surgery import operating_on, substitute
from .._targets import Targets
from ..layers import fixed_rank
from ._selection import checked_targets, convertible, given_ranks
from ._truncation import highest_rank_that_pays


@torch.no_grad()
def factorize(model: nn.Module, rank: int | Mapping[str, int], targets: Targets = None) -> nn.Module:
    """Replace dense layers, in place, by newly initialized ones of low rank. Returns `model`.

    `rank` is that of every layer, lowered for layers too small for it, or a mapping from targets to ranks. Without
    `targets`, every layer that would shrink is replaced, except for embeddings and the head. Biases and ties stay.
    On the meta device nothing is allocated: after `to_empty`, call `reset_parameters()` on the new layers.
    """
    targets = checked_targets(rank, targets)
    with operating_on(model, experts=lambda name: True):
        matrices, _ = convertible(model, targets, spare_ends=True)
        replacements = dict[nn.Module, Any]()
        for matrix, own in given_ranks(model, matrices, rank).items():
            if targets is None and own > highest_rank_that_pays(matrix.shape, "two_factor"):
                continue
            replacements |= converted(matrix.layers.values(), fixed_rank("two_factor", *matrix.shape, own))
            # Of a table and the head that is tied to it, the head comes last, and sets the scale.
            if not (last := next(reversed(replacements.values()))).point.is_meta:
                last._draw()
        if not replacements:
            raise ValueError(f"at rank {rank} no layer would shrink: lower it, or name the layers in targets")
        substitute(model, replacements)
    return model
