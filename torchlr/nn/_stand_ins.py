"""Objects that stand in for a dense weight, in code that multiplies by the weight instead of calling a layer.

Under `functional.linear` they call the layer. For any other use they form the dense weight, differentiably.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from ._counterparts import dense_like, own_weight, weight_from
from .layers import LowRankLayer, LowRankLinear

_PRODUCTS = torch.matmul, Tensor.matmul, Tensor.__matmul__


class StandIn:
    def dense(self) -> Tensor:
        raise NotImplementedError

    def _product(self, function: Callable[..., Any], input: Tensor, bias: Tensor | None = None) -> Tensor | None:
        """`function(input, self, bias)`, if that can do without the dense weight."""
        return None

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_product = function is functional.linear or function in _PRODUCTS
        if is_product and not kwargs and isinstance(args[0], Tensor) and isinstance(args[1], StandIn):
            output = args[1]._product(function, args[0], *args[2:])
            if output is not None:
                return output
        args, kwargs = tree_map_only(StandIn, lambda weight: weight.dense(), (args, kwargs or {}))
        return function(*args, **kwargs)

    def _tensor_attribute(self, name: str, like: Callable[[], Tensor]) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(like() if name in ("dtype", "device", "requires_grad", "is_cuda") else self.dense(), name)


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, *args: getattr(self.dense(), name)(*args)


# Python looks operators up on the class, where `__getattr__` is not asked.
for _name in ("getitem", "len", "neg", "pow", "truediv", "matmul", "mul", "rmul", "add", "radd", "sub", "rsub"):
    setattr(StandIn, f"__{_name}__", _forwarded(f"__{_name}__"))


class LayerWeight(StandIn):
    """The weight of `layer`, or its transpose, with an adapter's `update` added if there is one."""

    def __init__(self, layer: Any, update: Any = None, transposed: bool = False) -> None:
        self.layer, self.update, self.transposed = layer, update, transposed

    def __getattr__(self, name: str) -> Any:
        if name in ("factors", "geometry"):
            return getattr(own_weight(self.layer), name)
        if name == "shape" and not self.transposed:
            return own_weight(dense_like(self.layer) if isinstance(self.layer, LowRankLayer) else self.layer).shape
        return self._tensor_attribute(name, lambda: own_weight(self.layer))

    def dense(self) -> Tensor:
        weight = own_weight(self.layer)
        if isinstance(self.layer, LowRankLayer):
            left, middle, right = self.layer._factors()
            weight = weight_from((left if middle is None else left @ middle) @ right.mT, self.layer)
        if self.update is not None:
            weight = (weight + weight_from(self.update.matrix(self.layer), self.layer)).to(weight.dtype)
        return weight.mT if self.transposed else weight

    def _product(self, function: Callable[..., Any], input: Tensor, bias: Tensor | None = None) -> Tensor | None:
        layer = self.layer
        if (function is functional.linear) == self.transposed or hasattr(layer, "_transposed_class"):
            return None
        if isinstance(layer, nn.Linear) and self.update is not None:
            return self.update.added(layer, (input,), functional.linear(input, own_weight(layer), bias))
        if not isinstance(layer, nn.Linear | LowRankLinear) or not (layer.bias is None or layer.bias is bias):
            return None
        return layer(input) if bias is layer.bias else layer(input) + bias


class Experts(nn.Module, StandIn):
    """Takes the place of a parameter of stacked matrices. Each is the weight of a linear layer, or its transpose."""

    def __init__(self, stack: Tensor, transposed: bool) -> None:
        super().__init__()
        self.transposed = transposed
        for place, matrix in enumerate(stack.detach().mT if transposed else stack.detach()):
            layer = nn.Linear(matrix.shape[1], len(matrix), bias=False, device="meta")
            layer.weight = nn.Parameter(matrix, stack.requires_grad)
            self.add_module(str(place), layer)

    def __len__(self) -> int:
        return len(self._modules)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int) or (isinstance(index, Tensor) and index.ndim == 0):
            return LayerWeight(self._modules[str(range(len(self))[index])], transposed=self.transposed)
        return self.dense()[index]

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            return self._tensor_attribute(name, lambda: next(self.parameters()))

    def dense(self) -> Tensor:
        return torch.stack([self[place].dense() for place in range(len(self))])
