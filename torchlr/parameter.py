"""`ManifoldParameter`: an `nn.Parameter` that knows its geometry."""

import copy
import functools
import sys
from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, nn

from .geometry import Batch, Euclidean, Geometry

__all__ = ["ManifoldParameter"]


def sparse_rows(rows: Tensor, values: Tensor, shape: torch.Size) -> Tensor:
    return torch.sparse_coo_tensor(rows.unsqueeze(0), values, shape, device=values.device, check_invariants=False)


class _TakeRows(torch.autograd.Function):
    """What `embedding(sparse=True)` does, for rows of any shape."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, index: Tensor) -> Tensor:
        ctx.shape = table.shape
        ctx.save_for_backward(index)
        return table.index_select(0, index.reshape(-1)).view(*index.shape, *table.shape[1:]).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        rows = ctx.saved_tensors[0].reshape(-1).long()
        return sparse_rows(rows, gradient.reshape(len(rows), *ctx.shape[1:]).contiguous(), ctx.shape), None


class ManifoldParameter(nn.Parameter):
    """One point of `geometry`, with all its factors stacked in one tensor.

    Operations on it give plain tensors, so it costs nothing in a forward pass. In any `nn.Module` it keeps
    its geometry through `to`, `to_empty` and `load_state_dict(assign=True)`.
    """

    geometry: Geometry

    def __new__(cls, data: Tensor, geometry: Geometry, requires_grad: bool = True) -> "ManifoldParameter":
        if not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a torchlr geometry, got {geometry!r}")
        if not isinstance(data, Tensor) or not data.is_floating_point():
            raise TypeError(f"a point is a real floating-point tensor, got {getattr(data, 'dtype', type(data))}")
        if tuple(data.shape) != geometry.shape:
            raise ValueError(
                f"a point of {geometry} has shape {geometry.shape}, got {tuple(data.shape)}; "
                "make one with the geometry's random, pack or from_dense"
            )
        point = Tensor._make_subclass(cls, data.detach().contiguous(), requires_grad)
        point.geometry = geometry
        _watch_modules()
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
        return _TakeRows.apply(self, index)

    def __setattr__(self, name: str, value: Any) -> None:
        # `torch.utils.swap_tensors`, by which modules may convert and load, trades class and attributes too.
        if name == "__class__" and value is nn.Parameter:
            return
        if name == "__dict__" and "geometry" in vars(self):
            value = {"geometry": self.geometry, **value}
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ManifoldParameter":
        if id(self) not in memo:
            memo[id(self)] = type(self)(self.data.clone(), self.geometry, self.requires_grad)
            extras = {name: value for name, value in vars(self).items() if name != "geometry"}
            vars(memo[id(self)]).update(copy.deepcopy(extras, memo))
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(self), (self.data, self.geometry, self.requires_grad)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"ManifoldParameter on {self.geometry} containing:\n{self.data!r}"


def is_sharded(tensor: Tensor | None) -> bool:
    """Whether `tensor` is a `DTensor`, without the slow import of that class."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def _refuse_sharding(what: str) -> ValueError:
    return ValueError(
        f"the factors of {what} cannot be flattened or sharded: use DistributedDataParallel, or "
        "fully_shard(model, ignored_params=torchlr.nn.replicate_factors(model))"
    )


class _Parameters(dict[str, Tensor | None]):
    """A module's table of parameters, in which a plain parameter that replaces a point becomes a point.

    Modules write to this table directly, and call no hook, when they move to or from the meta device.
    """

    def __setitem__(self, name: str, value: Tensor | None) -> None:
        if isinstance(old := self.get(name), ManifoldParameter):
            if is_sharded(value):
                raise _refuse_sharding(f"{name!r}, a point of {old.geometry},")
            if type(value) is nn.Parameter:
                if value.shape != old.shape:
                    raise ValueError(
                        f"{name!r} is a point of {old.geometry}, of shape {tuple(old.shape)}, but its "
                        f"replacement has shape {tuple(value.shape)}; to make it a plain parameter, `del` it first"
                    )
                # In place, so that whoever else holds the new parameter holds the point.
                value.__class__ = ManifoldParameter
                vars(value)["geometry"] = old.geometry
                value.data = value.data.contiguous()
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
