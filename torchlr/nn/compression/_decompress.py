"""From low-rank layers back to dense ones."""

from typing import Any

import torch
from torch import nn

from .._counterparts import dense_like, matrix_of, weight_from
from .._surgery import operating_on, substitute
from .._targets import Targets, check_model, holders, select
from ..layers import LowRankLayer, adapter_of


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
        point = layer.point
        if adapter_of(layer) is not None:
            raise ValueError(f"cannot decompress {name!r}: it has an adapter; merge that first")
        if left_out := [other for other in shared[point] if other not in layers]:
            raise ValueError(f"cannot decompress {name!r}: its weight is tied to that of {left_out[0]!r}")
        dense = replacements[layer] = dense_like(layer)
        if point not in weights:
            weights[point] = nn.Parameter(weight_from(matrix_of(layer).to(point.dtype), dense), point.requires_grad)
        dense.weight = weights[point]
        if layer.bias is not None:
            dense.bias = layer.bias
    with operating_on(model):
        substitute(model, replacements)
    return replacements.get(model, model)
