"""`ManifoldParameter`: an `nn.Parameter` that knows its geometry."""

import copy
import functools
import sys
import warnings
from collections import OrderedDict
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .geometry import Batch, Euclidean, Geometry

__all__ = ["ManifoldParameter"]


class _TakeRows(torch.autograd.Function):
    """What `embedding(sparse=True)` does, for rows of any shape."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, index: Tensor) -> Tensor:
        ctx.shape = table.shape
        ctx.save_for_backward(index)
        return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:]).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        rows = ctx.saved_tensors[0].reshape(1, -1).long()
        values = gradient.reshape(rows.numel(), *ctx.shape[1:]).contiguous()
        return torch.sparse_coo_tensor(rows, values, ctx.shape, device=values.device, check_invariants=False), None


class ManifoldParameter(nn.Parameter):
    """One point of `geometry`, with all its factors stacked in one tensor.

    Operations on it give plain tensors, so it costs nothing in a forward pass. In any `nn.Module` it keeps
    its geometry through `to`, `to_empty` and `load_state_dict(assign=True)`, and under `torch.func.functional_call`.

    Data that is off the manifold is warned of. Give `check=False` for memory that is to be filled later.
    """

    geometry: Geometry

    def __new__(
        cls, data: Tensor, geometry: Geometry, requires_grad: bool = True, check: bool = True
    ) -> "ManifoldParameter":
        if not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a torchlr geometry, got {geometry!r}")
        if not isinstance(data, Tensor) or not (data.is_floating_point() or data.is_complex()):
            raise TypeError(f"a point is a floating-point or complex tensor, got {getattr(data, 'dtype', type(data))}")
        geometry._check_dtype(data.dtype)
        if tuple(data.shape) != geometry.shape:
            raise ValueError(
                f"a point of {geometry} has shape {geometry.shape}, got {tuple(data.shape)}; "
                "make one with the geometry's random, pack or from_dense"
            )
        point = Tensor._make_subclass(cls, data.detach().contiguous(), requires_grad)
        point.geometry = geometry
        _watch_modules()
        if check:
            warn_if_off(geometry, data, "the data", stacklevel=3)
        return point

    def factors(self) -> tuple[Tensor, ...]:
        """Differentiable views of the factors."""
        return self.geometry.factors(self)

    def dense(self) -> Tensor:
        """The matrix that this point represents."""
        return self.geometry.dense(self)

    def rows(self, index: Tensor) -> Tensor:
        """`self[index]` for a `Batch`, with a sparse gradient: a step then costs only these rows."""
        if not isinstance(self.geometry, Batch):
            raise TypeError(f"rows needs a Batch of points, got one point of {self.geometry}")
        # Under `torch.func` a plain tensor stands in for the parameter, and its gradient must be dense.
        return _TakeRows.apply(self, index) if isinstance(self, ManifoldParameter) else self[index]

    def __setattr__(self, name: str, value: Any) -> None:
        # `torch.utils.swap_tensors`, by which modules may convert and load, trades class and attributes too.
        if name == "__class__" and value is nn.Parameter:
            return
        if name == "__dict__" and "geometry" in vars(self):
            value = {"geometry": self.geometry, **value}
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ManifoldParameter":
        if id(self) not in memo:
            memo[id(self)] = type(self)(self.data.clone(), self.geometry, self.requires_grad, False)
            extras = {name: value for name, value in vars(self).items() if name != "geometry"}
            vars(memo[id(self)]).update(copy.deepcopy(extras, memo))
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(self), (self.data, self.geometry, self.requires_grad, False)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"ManifoldParameter on {self.geometry} containing:\n{self.data!r}"


def lies_on(geometry: Geometry, x: Tensor) -> bool:
    """Whether `x` is a point, to the rounding of its dtype or, as after `layer.double()`, of a narrower one."""
    narrower = map(x.to, (torch.complex64,) if x.is_complex() else (torch.float32, torch.float16, torch.bfloat16))
    return geometry.contains(x) or any(torch.equal(y.to(x.dtype), x) and geometry.contains(y) for y in narrower)


def warn_if_off(geometry: Geometry, x: Tensor, what: str, stacklevel: int) -> None:
    if geometry._is_constrained and not x.is_meta and not lies_on(geometry, x.detach()):
        warnings.warn(
            f"{what} is not a point of {geometry}, so the first step may jump or fail; start from the geometry's "
            "from_dense or random, or use torchlr.nn.constrain",
            stacklevel=stacklevel,
        )


def make_point(parameter: Tensor, geometry: Geometry) -> None:
    """Turn a plain parameter into a point in place, so that whoever else holds it holds the point."""
    _watch_modules()
    parameter.__class__ = ManifoldParameter
    vars(parameter)["geometry"] = geometry
    parameter.data = parameter.data.contiguous()


def make_plain(module: nn.Module) -> None:
    """Turn the module's own points into plain parameters in place, and stop watching it."""
    for parameter in module.parameters(recurse=False):
        if isinstance(parameter, ManifoldParameter):
            del parameter.geometry
            object.__setattr__(parameter, "__class__", nn.Parameter)
    vars(module)["_parameters"] = dict(module._parameters)


def is_sharded(tensor: Tensor | None) -> bool:
    """Whether `tensor` is a `DTensor`, without the slow import of that class."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def _refuse_sharding(what: str) -> ValueError:
    return ValueError(
        f"the factors of {what} cannot be flattened or sharded: use DistributedDataParallel, or "
        "fully_shard(model, ignored_params=torchlr.nn.replicate_factors(model))"
    )


_POINT_METHODS = ("factors", "dense", "rows")


class _Parameters(dict[str, Tensor | None]):
    """A module's table of parameters, in which a plain parameter that replaces a point becomes a point.

    Modules write to this table directly, and call no hook, when they move to or from the meta device. So does
    `torch.func.functional_call`, with a tensor that has a point's attributes for as long as it stands in for one.
    """

    def __setitem__(self, name: str, value: Tensor | None) -> None:
        old: Any = self.get(name)
        if isinstance(old, ManifoldParameter) or "factors" in getattr(old, "__dict__", ()):
            geometry = old.geometry
            if is_sharded(value):
                raise _refuse_sharding(f"{name!r}, a point of {geometry},")
            for attribute in () if isinstance(old, ManifoldParameter) else ("geometry", *_POINT_METHODS):
                del vars(old)[attribute]
            if type(value) is nn.Parameter:
                if value.shape != old.shape:
                    raise ValueError(
                        f"{name!r} is a point of {geometry}, of shape {tuple(old.shape)}, but its "
                        f"replacement has shape {tuple(value.shape)}; to make it a plain parameter, `del` it first"
                    )
                make_point(value, geometry)
            elif isinstance(value, Tensor) and not isinstance(value, ManifoldParameter) and value.shape == old.shape:
                methods = {method: MethodType(getattr(ManifoldParameter, method), value) for method in _POINT_METHODS}
                vars(value).update(methods, geometry=geometry)
        super().__setitem__(name, value)


@functools.cache
def _watch_modules() -> None:
    """From now on, give `_Parameters` to each module that registers a point. No other module is touched."""

    def on_registration(module: nn.Module, name: str, parameter: Tensor | None) -> None:
        if isinstance(parameter, ManifoldParameter) and type(module._parameters) in (dict, OrderedDict):
            vars(module)["_parameters"] = _Parameters(module._parameters)

    nn.modules.module.register_module_parameter_registration_hook(on_registration)


def geometry_of(parameter: Tensor) -> Geometry:
    """The geometry that a parameter carries; a plain one is Euclidean."""
    geometry = getattr(parameter, "geometry", None)
    if not isinstance(geometry, Geometry):
        # The flat parameter of the older FSDP lists the modules that it has swallowed.
        for source in getattr(parameter, "_param_infos", ()):
            if isinstance(source.module._parameters, _Parameters):
                raise _refuse_sharding(type(source.module).__name__)
        return Euclidean(*parameter.shape)
    if tuple(parameter.shape) != geometry.shape or is_sharded(parameter):
        raise _refuse_sharding(f"a point of {geometry}")
    return geometry
