"""Dense layers that carry an adapter. Each gets a subclass of its own class, in which `weight` includes the update."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from ..parameter import is_sharded
from ._counterparts import has_own_forward, is_packed, is_quantized, is_transposed, own_weight
from .layers import Formed, MatrixLayer, hook_of, weight_of


class _WithOwnWeight:
    """The layer as a `forward` of torch's sees it."""

    def __init__(self, layer: Any) -> None:
        self.layer, self.weight = layer, own_weight(layer)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.layer, name)


class _Parameters(dict[str, Any]):
    """Accelerate moves a parameter by reading the attribute and storing its copy, which would add the update twice."""

    def __setitem__(self, name: str, value: Any) -> None:
        if isinstance(value, Formed):
            value = nn.Parameter(self[name].detach().to(value.device, value.dtype), self[name].requires_grad)
        super().__setitem__(name, value)


class _Host(MatrixLayer):
    _dense_class: Any
    _parameters: dict[str, Any]

    @property
    def weight(self) -> Tensor:
        # FSDP looks its shard up by this name, and no process holds the whole matrix then.
        return self._parameter() if is_sharded(self._parameter()) else weight_of(self)

    @weight.setter
    def weight(self, replica: Tensor) -> None:
        self._parameters["weight"] = replica  # `DataParallel` gives its replicas plain tensors.

    def _parameter(self) -> Tensor:
        return own_weight(self)

    def _own_weight(self) -> Tensor:
        return self._parameter().dequantize() if is_quantized(self) else self._parameter()

    def _set_own_weight(self, weight: Tensor, is_random: bool) -> None:
        if is_quantized(self):
            raise ValueError("the weight of a quantized layer with an adapter cannot be written")
        self._parameter().copy_(weight)

    def _own_output(self, function: Any, input: Tensor, *arguments: Any) -> Tensor | None:
        fits = isinstance(self, nn.Embedding if function is functional.embedding else nn.Linear)
        return function(input, self._parameter(), *arguments) if fits else None

    def _arranged(self: Any, matrix: Tensor) -> Tensor:
        return (matrix.mT if is_transposed(self) else matrix).reshape(self._weight_shape)

    def register_parameter(self, name: str, value: Any) -> None:
        tied = getattr(value, "sources", [value])[0]
        if name == "weight" and tied is not self._parameter() and not self._parameter().is_meta:
            raise ValueError(
                "the weight of a layer with an adapter cannot be replaced, since it includes the update: quantize "
                "or tie the layer before add_adapters, or call merge_adapters first"
            )
        self._dense_class.register_parameter(self, name, value)

    def reset_parameters(self) -> None:
        with as_dense(self) as layer:
            layer.reset_parameters()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        with as_dense(self) as layer:
            layer._load_from_state_dict(*args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        state = {**self._dense_class.__getstate__(self), "_parameters": dict(self._parameters)}
        return empty_host, (self._dense_class,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._dense_class.__setstate__(self, {**state, "_parameters": _Parameters(state["_parameters"])})


@functools.cache
def _host_class(kind: Any) -> Any:
    def forward(self: Any, *args: Any, **kwargs: Any) -> Tensor:
        """The same as going through `weight`, but quicker, and a compiler finds no matrix to form."""
        output, hook = kind.forward(_WithOwnWeight(self), *args, **kwargs), hook_of(self)
        return output if hook is None else hook.added(self, output, *args, **kwargs)

    members = {"_dense_class": kind, "__module__": kind.__module__}
    return type(kind.__name__, (_Host, kind), members if has_own_forward(kind) else {**members, "forward": forward})


def empty_host(kind: Any) -> nn.Module:
    """What unpickling starts from."""
    return object.__new__(_host_class(kind))


def make_host(layer: Any) -> None:
    """Have `weight` include the layer's adapter. A packed weight is no matrix, and stays as its own code expects it."""
    if not isinstance(layer, MatrixLayer) and not is_packed(layer):
        layer.__class__ = _host_class(layer.__class__)
        if type(layer._parameters) is dict:
            vars(layer)["_parameters"] = _Parameters(layer._parameters)


def unmake_host(layer: Any) -> None:
    if isinstance(layer, _Host):
        layer.__class__ = layer._dense_class
        if isinstance(layer._parameters, _Parameters):
            vars(layer)["_parameters"] = dict(layer._parameters)


@contextmanager
def as_dense(layer: Any) -> Iterator[Any]:
    """Within the block, the layer's `weight` is its own parameter."""
    kind = type(layer)
    layer.__class__ = getattr(kind, "_dense_class", kind)
    try:
        yield layer
    finally:
        layer.__class__ = kind
