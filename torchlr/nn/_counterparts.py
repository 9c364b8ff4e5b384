"""Dense layers and their low-rank counterparts: how each is built from the other, and from a matrix."""

from collections.abc import Collection
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..geometry import FixedRank, Stiefel
from ..parameter import ManifoldParameter
from ._attention import Projection
from .layers import (
    LowRankBilinear,
    LowRankConv1d,
    LowRankConv2d,
    LowRankConv3d,
    LowRankEmbedding,
    LowRankLayer,
    LowRankLinear,
    OrthogonalLinear,
    geometry_name,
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
    """The parameter that stores the layer's weight without any adapter. A `Projection` borrows its owner's."""
    if isinstance(layer, Projection):
        return layer.own_weight()
    return layer.point if isinstance(layer, LowRankLayer) else layer._parameters.get("weight")


def has_own_forward(kind: Any) -> bool:
    kind = getattr(kind, "_dense_class", kind)
    return any(issubclass(kind, dense) and kind.forward is not dense.forward for dense, _, _ in _COUNTERPARTS)


def is_quantized(layer: Any) -> bool:
    """Whether its weight is a tensor of a quantizer's own class, as under torchao, or is packed."""
    weight = own_weight(layer)
    return is_packed(layer) or getattr(type(weight), "dequantize", Tensor.dequantize) is not Tensor.dequantize


def is_packed(layer: nn.Module) -> bool:
    """Whether it holds its weight in a form that only its own `forward` can use, as under bitsandbytes or GPTQ."""
    weight = own_weight(layer)
    if weight is None:
        return not parametrize.is_parametrized(layer) and not isinstance(getattr(layer, "weight", None), Tensor)
    is_foreign = issubclass(type(weight), nn.Parameter) and type(weight) not in (nn.Parameter, ManifoldParameter)
    is_narrow = not weight.is_floating_point() or weight.dtype.itemsize == 1
    return (is_foreign and not nn.parameter.is_lazy(weight)) or (is_narrow and not weight.is_complex())


def peculiarity(layer: nn.Module) -> str | None:
    """Why no other layer or adapter can stand for the layer's weight, if none can."""
    weight = own_weight(layer)
    if isinstance(layer, LowRankLayer) or is_packed(layer):
        return None
    if weight is None:
        return "its weight is computed from other parameters"
    if nn.parameter.is_lazy(weight):
        return "it is lazy and has not run yet"
    if isinstance(weight, ManifoldParameter):
        return "its weight is constrained, and would leave its manifold"
    return "its weight is complex" if weight.is_complex() else None


def is_plain(layer: nn.Module) -> bool:
    """Whether it is one of torch's dense layers, and computes what its class and its weight suggest."""
    return has_counterpart(layer) and not (peculiarity(layer) or is_quantized(layer) or has_own_forward(type(layer)))


@torch.no_grad()
def matrix_of(layer: Any) -> Tensor:
    """Any layer's weight without its adapter, arranged as the matrix that its counterpart factors."""
    if isinstance(layer, LowRankLayer):
        G, H = layer._pair()
        return G @ H.mT
    if is_packed(layer):
        return _probed(layer)
    weight = own_weight(layer).dequantize() if is_quantized(layer) else own_weight(layer).detach()
    if is_transposed(layer):
        return weight.mT
    return weight.flatten(0, 1) if isinstance(layer, nn.Bilinear) else weight.flatten(1)


def _probed(layer: Any) -> Tensor:
    """A packed weight cannot be read, but the outputs for unit vectors are its columns.

    They are long, so that a bias in a narrow dtype takes no digits from them.
    """
    size, length, device = layer.in_features, 256, next(chain(layer.parameters(), layer.buffers())).device
    dtype = getattr(layer, "compute_dtype", None) or torch.float32
    places = torch.arange(size + 1, device=device).split(1024)  # The last vector is zero.
    vectors = (nn.functional.one_hot(part, size + 1)[:, :size].to(dtype) * length for part in places)
    outputs = torch.cat([layer.forward(x).float() for x in vectors])
    return (outputs[:-1] - outputs[-1]).mT / length


def sides_of(layer: Any) -> tuple[int, int]:
    """The shape of a dense or low-rank layer's matrix."""
    if isinstance(layer, nn.Embedding):
        return layer.num_embeddings, layer.embedding_dim
    if hasattr(layer, "in_features"):  # A quantized weight has a shape of its own.
        return layer.out_features, layer.in_features
    n, m = layer._sides if isinstance(layer, LowRankLayer) else matrix_of(layer).shape
    return n, m


def weight_from(matrix: Tensor, layer: Any) -> Tensor:
    """The inverse of `matrix_of`."""
    return (matrix.mT if is_transposed(layer) else matrix).reshape(own_weight(layer).shape).contiguous()


def _counterparts(layer: nn.Module) -> tuple[Any, Any, tuple[str, ...]]:
    """Its row of the table. A layer of no known class is a linear one."""
    return next((row for row in _COUNTERPARTS if isinstance(layer, row[:2])), _COUNTERPARTS[0])


def options_of(layer: Any) -> dict[str, Any]:
    """Its sizes, strides and so on, as both it and its counterpart take them."""
    if is_transposed(layer):
        return {"in_features": len(own_weight(layer)), "out_features": layer.nf}
    return {name: getattr(layer, name) for name in _counterparts(layer)[2]}


def low_rank_like(layer: Any, rank: int, geometry: str) -> LowRankLayer:
    """The low-rank layer that is like this one, on the meta device and with no bias: the caller supplies parameters."""
    new = _counterparts(layer)[1](**options_of(layer), rank=rank, geometry=geometry, device="meta")
    new.bias = None
    return new.train(layer.training)


def dense_like(layer: Any) -> Any:
    """The dense counterpart of a low-rank layer, with its bias, and a weight on the meta device."""
    with torch.device("meta"):
        transposed = getattr(layer, "_transposed_class", None)
        dense = transposed(*layer._sides) if transposed else _counterparts(layer)[0](**options_of(layer))
    if hasattr(dense, "bias"):
        dense.bias = layer.bias
    return dense.train(layer.training)


def converted(layers: Collection[Any], geometry: FixedRank | Stiefel) -> dict[nn.Module, Any]:
    """The counterpart of each dense layer, with its bias. They share one point, whose values are yet to be set."""
    found, weight = dict[nn.Module, Any](), own_weight(next(iter(layers)))
    point = ManifoldParameter(weight.new_empty(geometry.shape), geometry, weight.requires_grad, check=False)
    for layer in layers:
        if isinstance(geometry, Stiefel):
            new: Any = OrthogonalLinear(*sides_of(layer)[::-1], device="meta").train(layer.training)
        else:
            new = low_rank_like(layer, geometry.rank, geometry_name(geometry))
        found[layer], new.point, new.bias = new, point, getattr(layer, "bias", None)
        new._fit_pivots()
        if is_transposed(layer):
            vars(new)["_transposed_class"] = type(layer)
    return found
