"""Dense layers and their low-rank counterparts: how each is built from the other, and from a matrix."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ._attention import Projection
from .layers import (
    LowRankBilinear,
    LowRankConv1d,
    LowRankConv2d,
    LowRankConv3d,
    LowRankEmbedding,
    LowRankLayer,
    LowRankLinear,
)

CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
_CONVOLUTION = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")
_LOOKUP = ("padding_idx", "max_norm", "norm_type", "scale_grad_by_freq")

# Each dense class, its counterpart, and the arguments that both take and keep as attributes.
_COUNTERPARTS: list[tuple[type[nn.Module], type[LowRankLayer], tuple[str, ...]]] = [
    (nn.Linear, LowRankLinear, ("in_features", "out_features")),
    (nn.Bilinear, LowRankBilinear, ("in1_features", "in2_features", "out_features")),
    (nn.Conv1d, LowRankConv1d, _CONVOLUTION),
    (nn.Conv2d, LowRankConv2d, _CONVOLUTION),
    (nn.Conv3d, LowRankConv3d, _CONVOLUTION),
    (nn.Embedding, LowRankEmbedding, ("num_embeddings", "embedding_dim", *_LOOKUP)),
]


def is_transposed(layer: nn.Module) -> bool:
    """Whether this is the `Conv1D` of Hugging Face's GPT-2: a linear layer with a transposed weight."""
    return type(layer).__name__ == "Conv1D" and hasattr(layer, "nf")


def has_counterpart(layer: nn.Module) -> bool:
    return is_transposed(layer) or isinstance(layer, tuple(dense for dense, _, _ in _COUNTERPARTS))


def own_weight(layer: Any) -> Any:
    """The parameter behind `layer.weight`, even while a stand-in is lent. A `Projection` borrows its owner's."""
    return layer.weight if isinstance(layer, Projection) else layer._parameters.get("weight")


def peculiarity(layer: nn.Module) -> str | None:
    """Why the layer's output is not what its class and `weight` suggest, if it is not."""
    if isinstance(layer, LowRankLayer):
        return None
    for dense, _, _ in _COUNTERPARTS:
        if isinstance(layer, dense) and type(layer).forward is not dense.forward:
            return f"{type(layer).__name__} has a forward of its own"
    weight = own_weight(layer)
    if parametrize.is_parametrized(layer) or weight is None:
        return "its weight is computed from other parameters"
    if nn.parameter.is_lazy(weight):
        return "it is lazy and has not run yet"
    if type(weight) is not nn.Parameter or not weight.is_floating_point():
        return "its weight is not a plain real parameter"
    return None


def matrix_of(layer: Any) -> Tensor:
    """The dense layer's weight, arranged as the matrix that its counterpart factors."""
    weight = own_weight(layer).detach()
    if is_transposed(layer):
        return weight.mT
    return weight.flatten(0, 1) if isinstance(layer, nn.Bilinear) else weight.flatten(1)


def sides_of(layer: Any) -> tuple[int, int]:
    """The shape of a dense or low-rank layer's matrix."""
    n, m = layer._sides if isinstance(layer, LowRankLayer) else matrix_of(layer).shape
    return n, m


def weight_from(matrix: Tensor, layer: Any) -> Tensor:
    """The inverse of `matrix_of`. For a low-rank layer, it is the weight of the dense counterpart."""
    layer = dense_like(layer) if isinstance(layer, LowRankLayer) else layer
    return (matrix.mT if is_transposed(layer) else matrix).reshape(own_weight(layer).shape).contiguous()


def _shared_options(source: Any, names: tuple[str, ...], bias: bool) -> dict[str, Any]:
    options = {name: getattr(source, name) for name in names}
    return options if "num_embeddings" in names else {**options, "bias": bias}


def low_rank_like(layer: Any, rank: int, geometry: str, *, bias: bool) -> LowRankLayer:
    """The low-rank layer that is like this one, on the meta device: the caller supplies its parameters."""
    kind: Any
    if is_transposed(layer):
        kind, options = (LowRankLinear, {"in_features": len(layer.weight), "out_features": layer.nf, "bias": bias})
    else:
        _, kind, names = next(row for row in _COUNTERPARTS if isinstance(layer, row[:2]))
        options = _shared_options(layer, names, bias)
    return kind(**options, rank=rank, geometry=geometry, device="meta").train(layer.training)


def dense_like(layer: Any) -> nn.Module:
    """The dense counterpart of a low-rank layer, on the meta device."""
    with torch.device("meta"):
        if (transposed := getattr(layer, "_transposed_class", None)) is not None:
            return transposed(layer.out_features, layer.in_features).train(layer.training)
        kind, _, names = next(row for row in _COUNTERPARTS if isinstance(layer, row[1]))
        return kind(**_shared_options(layer, names, layer.bias is not None)).train(layer.training)


def converted(layer: Any, point: Tensor, geometry: str) -> LowRankLayer:
    """The counterpart of a dense layer, with its bias and the weight `point`."""
    bias = getattr(layer, "bias", None)
    result: Any = low_rank_like(layer, point.shape[1], geometry, bias=bias is not None)
    result.weight, result.bias, result._was_dense = point, bias, True
    if is_transposed(layer):
        vars(result)["_transposed_class"] = type(layer)
    return result
