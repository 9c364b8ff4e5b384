"""`layer.weight`: the matrix that a layer applies, adapter included. It is formed only when its entries are needed."""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from ._update import hook_of

_METADATA = {"shape", "size", "ndim", "dim", "numel", "__len__", "dtype", "is_floating_point", "element_size"}
_METADATA |= {"device", "is_cuda", "is_cpu", "is_meta", "layout", "is_sparse", "is_complex", "__hash__"}
_WRITING_OPERATORS = "__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__", "__ipow__"
_DRAWS = "normal_", "uniform_", "kaiming_uniform_"


class MatrixLayer:
    """What a module must say for its `weight` to be a `Weight`. The defaults are those of a dense layer."""

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self._parameter().shape

    def _parameter(self) -> Tensor:
        """The parameter that stores the layer's own weight."""
        raise NotImplementedError

    def _own_weight(self) -> Tensor:
        """The weight without any adapter."""
        return self._parameter()

    def _set_own_weight(self, weight: Tensor, is_random: bool) -> None:
        self._parameter().copy_(weight)

    def _own_output(self, function: Any, input: Tensor, *arguments: Any) -> Tensor | None:
        """`function(input, own weight, *arguments)`, if the layer has a way to it that forms no matrix."""
        return None

    def _own_factors(self: Any) -> tuple[Tensor, ...]:
        """The point's. Under pivot rows they are G and H of the weight, and no views."""
        return self._parameter().factors() if getattr(self, "pivots", None) is None else self._pair(wide=False)

    def _arranged(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(self._weight_shape)

    def _formed_weight(self: Any) -> Tensor:
        weight, hook = self._own_weight(), hook_of(self)
        return weight if hook is None else (weight + self._arranged(hook.matrix(self))).to(weight.dtype)


def weight_of(layer: Any, transposed: bool = False) -> Any:
    """The layer's `Weight`, or its transpose."""
    sources = [layer._parameter(), *([] if hook_of(layer) is None else [layer.adapter.point])]
    if torch.compiler.is_compiling() or not all(isinstance(source, nn.Parameter) for source in sources):
        # A compiler drops the product if nothing uses it, and `torch.func` must see plain operations.
        formed = layer._formed_weight()
        formed = formed.mT if transposed else formed.view_as(formed)
        formed.factors, formed.dense = layer._own_factors, lambda: _as_matrix(layer, formed)
        return formed
    if torch.is_grad_enabled() and any(source.requires_grad for source in sources):
        return _Deferred.apply(layer, transposed, *sources)
    return Weight(layer, transposed, sources)


def _as_matrix(layer: Any, weight: Tensor) -> Tensor:
    return weight.reshape(layer._sides) if weight.ndim > 2 and hasattr(layer, "_sides") else weight.flatten(1)


class _Deferred(torch.autograd.Function):
    """Gives a `Weight` its place in the graph, which fused kernels and other `autograd.Function`s go by."""

    generate_vmap_rule = True

    @staticmethod
    def forward(layer: Any, transposed: bool, *sources: Tensor) -> Tensor:
        return Weight(layer, transposed, sources)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.layer, ctx.transposed, *ctx.sources = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            weight = ctx.layer._formed_weight()
        wanted, gradient = [x for x in ctx.sources if x.requires_grad], gradient.mT if ctx.transposed else gradient
        found = iter(torch.autograd.grad(weight, wanted, gradient, create_graph=torch.is_grad_enabled()))
        return None, None, *(next(found) if source.requires_grad else None for source in ctx.sources)


class Formed(Tensor):
    """The entries of a `Weight`, or a view of some. As in torch, writing to them changes the layer."""

    origin: "Weight"
    # The tensor without this class, and all the entries that it is a view of: None for a copy on another device.
    plain: Tensor
    whole: Tensor | None

    @property  # type: ignore[override]
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, value: Tensor) -> None:
        if value.shape != self.shape:
            raise ValueError("a low-rank or adapted layer cannot be resized: resize it before it becomes one")
        if not (isinstance(value, Formed) and value.origin.layer is self.origin.layer and value.whole is not None):
            self.copy_(value)

    def _opened(self, writes: bool) -> tuple[Tensor, Tensor | None]:
        return self.plain, self.whole

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        name = function.__self__.__name__ if name == "__get__" else name
        if name in _METADATA:
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **kwargs)
        is_product = len(args) > 1 and isinstance(args[1], Weight) and not isinstance(args[0], Formed)
        if is_product and (output := args[1]._product(name, args[0], *args[2:], *kwargs.values())) is not None:
            return output
        # `nn.init` passes its tensor by name.
        target = kwargs.get("out", args[0] if args else kwargs.get("tensor"))
        writes = "out" in kwargs or name in _WRITING_OPERATORS or (name[-1:] == "_" and name[-2:] != "__")
        writes &= name != "requires_grad_" and isinstance(target, Formed)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not writes):
            plain, whole = target._opened(writes) if isinstance(target, Formed) else (None, None)
            opened = tree_map_only(Formed, lambda x: plain if x is target else x._opened(False)[0], (args, kwargs))
            result = function(*opened[0], **opened[1])
            if writes and whole is not None:
                target.origin._write(whole, name in _DRAWS)
        if plain is None or writes:
            return target if writes else result

        def marked(x: Tensor) -> Tensor:
            is_view = x._base is not None and x._base is (plain if plain._base is None else plain._base)
            shares = x is plain or is_view or name == "detach"
            if not shares and name != "to":
                return x
            formed = x.as_subclass(Formed)
            vars(formed).update(origin=target.origin, plain=x, whole=whole if shares else None)
            return formed

        return result if name.startswith(("__reduce", "__deepcopy")) else tree_map_only(Tensor, marked, result)


class Weight(Formed, nn.Parameter):
    """A tensor without storage. `functional.linear` and `x @ weight.T` call the layer's factors instead of forming it.

    `factors()`, `geometry`, `grad` and `requires_grad_()` are those of the layer's parameter. It is a `Parameter`, so
    that code which ties weights can look it up and assign it.
    """

    layer: Any
    transposed: bool
    sources: tuple[Tensor, ...]
    # The entries as last formed, and a random draw as it was before the layer cut it to its rank.
    _cached: Tensor | None = None
    _draw: Tensor | None = None
    _versions: Any = None
    grad_fn, is_leaf = None, False

    def __new__(cls, layer: Any, transposed: bool, sources: Any) -> "Weight":
        _unwrap_when_tied()
        shape, like = layer._weight_shape[:: -1 if transposed else 1], sources[0]
        weight = Tensor._make_wrapper_subclass(cls, shape, dtype=like.dtype, device=like.device)
        vars(weight).update(layer=layer, transposed=transposed, sources=tuple(sources))
        return weight

    def dense(self) -> Tensor:
        """The matrix as a plain tensor. A convolution's has one filter to a row."""
        return _as_matrix(self.layer, self._opened(False)[0]).clone()

    def t(self) -> Tensor:
        return weight_of(self.layer, not self.transposed) if self.ndim == 2 else super().t()

    def requires_grad_(self, requires_grad: bool = True) -> "Weight":
        self.sources[0].requires_grad_(requires_grad)
        return self

    origin = property(lambda self: self)  # type: ignore[assignment]
    T = property(lambda self: self.t() if self.ndim == 2 else super().T)  # type: ignore[assignment]
    factors = property(lambda self: self.layer._own_factors)
    geometry = property(lambda self: self.sources[0].geometry)
    grad = property(lambda self: self.sources[0].grad, lambda self, new: setattr(self.sources[0], "grad", new))  # type: ignore[assignment]
    requires_grad = property(lambda self: any(x.requires_grad for x in self.sources), requires_grad_)  # type: ignore[assignment, arg-type]

    def _state(self) -> Any:
        hook = hook_of(self.layer)
        update = hook and (hook.scale_of(self.layer), self.layer.adapter._switched_off)
        return update, [(x.shape, x.is_inference() or x._version) for x in self.sources]

    def _opened(self, writes: bool) -> tuple[Tensor, Tensor]:
        if self._versions != (versions := self._state()):
            self._cached, self._draw, self._versions = None, None, versions
        if writes and self._draw is not None:
            whole = self._draw  # `nn.init.trunc_normal_` takes several steps to shape its draw.
        elif writes or torch.is_grad_enabled():
            whole = self.layer._formed_weight()
        else:
            # A fused loss reads the matrix a slice at a time.
            whole = self._cached = self.layer._formed_weight() if self._cached is None else self._cached
        return whole.mT if self.transposed else whole, whole

    def _write(self, whole: Tensor, is_random: bool) -> None:
        is_random, layer, self._cached = is_random or whole is self._draw, self.layer, None
        own = whole
        if (hook := hook_of(layer)) is not None:
            # Entries that were not written must not pick up rounding.
            changed = (whole - layer._arranged(hook.matrix(layer))).to(whole.dtype)
            own = torch.where(whole == layer._formed_weight(), layer._own_weight(), changed)
        layer._set_own_weight(own, is_random)
        self._draw, self._versions = whole if is_random else None, self._state()

    def _product(self, name: str, input: Tensor, *arguments: Any) -> Tensor | None:
        usual = ("matmul", "__matmul__") if self.transposed else ("linear", "embedding")
        if name not in usual or any(isinstance(x, Formed) for x in arguments) or (self.transposed and arguments):
            return None
        function = functional.embedding if name == "embedding" else functional.linear
        output, hook = self.layer._own_output(function, input, *arguments), hook_of(self.layer)
        if output is None or hook is None:
            return output
        if hasattr(self.layer, "num_embeddings") != (name == "embedding"):
            return None  # The adapter looks rows up, and cannot multiply.
        return hook.added(self.layer, output, input)

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """For callers that skip `__torch_function__`. Autograd has seen the call already."""
        with torch.no_grad():
            args, kwargs = tree_map_only(Weight, lambda weight: weight._opened(False)[0], (args, kwargs or {}))
        return function(*args, **kwargs)

    __torch_function__ = Formed.__dict__["__torch_function__"]
    __repr__, __reduce_ex__ = Tensor.__repr__, Tensor.__reduce_ex__

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()


@functools.cache
def _unwrap_when_tied() -> None:
    """From now on, `dense.weight = adapted.weight` ties the layers' own weights, as it did before the adapter came."""

    def on_registration(module: nn.Module, name: str, weight: Tensor | None) -> Any:
        if isinstance(weight, Weight) and weight.sources[0].shape != weight.shape:
            raise TypeError(f"a {type(module).__name__} cannot share the weight of a {type(weight.layer).__name__}")
        if isinstance(weight, Weight):
            return weight.sources[0]
        # `nn.Parameter(layer.weight.data)` must not go on writing to that layer.
        return nn.Parameter(weight.plain.detach().clone(), weight.requires_grad) if isinstance(weight, Formed) else None

    nn.modules.module.register_module_parameter_registration_hook(on_registration)
