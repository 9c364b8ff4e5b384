"""`constrain`: an existing weight of any module becomes a point of a manifold."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._checks import check_choice
from ..geometry import SPD, Batch, Geometry, Grassmann, Positive, Reshaped, Sphere, Stiefel, members
from ..linalg import full_precision, polar, working_dtype
from ..parameter import ManifoldParameter, make_point
from .layers import hook_of, keep_notes

_Module = TypeVar("_Module", bound=nn.Module)

# Each makes a geometry for a weight of so many rows and columns.
_NAMED: dict[str, Callable[[int, int], Geometry]] = {
    "orthogonal": lambda rows, columns: Stiefel(max(rows, columns), min(rows, columns)),
    "subspace": lambda rows, columns: Grassmann(max(rows, columns), min(rows, columns)),
    "unit_rows": lambda rows, columns: Batch(Sphere(columns), rows),
    "unit_norm": lambda rows, columns: Sphere(rows * columns),
    "positive": lambda rows, columns: Positive(rows * columns),
    "positive_definite": lambda rows, columns: SPD(rows),
}


@torch.no_grad()
def constrain(module: _Module, name: str, geometry: Geometry | str) -> _Module:
    """Make the parameter `name` of `module` a point of `geometry`, starting from the nearest one. Returns `module`.

    `geometry` is a geometry, or "orthogonal", "subspace", "unit_rows", "unit_norm", "positive" or "positive_definite".
    The weight counts as a matrix with one row for each index of its first axis, and may be the transpose of the
    geometry's. It keeps its shape, its key and its identity, unless the geometry stores factors: then the module
    gets a parametrization that multiplies them out. Only torchlr's optimizers keep the constraint.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"constrain needs a module, got {type(module).__name__}")
    path, _, key = name.rpartition(".")
    owner = module.get_submodule(path)
    weight = _plain_parameter(owner, key)
    if not isinstance(geometry, Geometry):
        geometry = _NAMED[check_choice("geometry", geometry, _NAMED)](*_sides(weight.shape))
    view = Represented(geometry, tuple(weight.shape))
    if type(members(geometry)[0]).dense is Geometry.dense:
        weight.copy_(view.weight(view.right_inverse(weight)))
        geometry = view.reshaped()
    else:
        if sum(held is weight for _, held in module.named_parameters(remove_duplicate=False)) > 1:
            raise ValueError(f"{name!r} is tied, so it cannot be stored as the factors of {geometry}")
        parametrize.register_parametrization(owner, key, view, unsafe=True)
        owner, key = owner.get_submodule(f"parametrizations.{key}"), "original"
    _hold_as_point(owner, key, geometry)
    return module


def constrain_as_saved(model: nn.Module, key: str, geometry: Geometry) -> None:
    """Make room for the point that a checkpoint has under `key`. Its values are yet to be loaded."""
    path, is_factored, name = key.removesuffix(".original").rpartition("parametrizations.")
    if is_factored:
        weight = getattr(owner := model.get_submodule(path[:-1]), name)
        setattr(owner, name, nn.Parameter(weight.to("meta")))  # So that no nearest point is sought.
        parametrize.register_parametrization(owner, name, Represented(geometry, tuple(weight.shape)), unsafe=True)
        owner.parametrizations[name].original = nn.Parameter(weight.new_empty(geometry.shape))  # type: ignore[index, operator, union-attr]
    path, _, name = key.rpartition(".")
    _hold_as_point(model.get_submodule(path), name, geometry)


def _hold_as_point(owner: Any, key: str, geometry: Geometry) -> None:
    weight = owner._parameters[key]
    weight.grad = None
    make_point(weight, geometry)
    owner.register_parameter(key, weight)
    keep_notes(owner)


def _plain_parameter(owner: nn.Module, key: str) -> nn.Parameter:
    weight = owner._parameters.get(key)
    if isinstance(weight, ManifoldParameter):
        raise ValueError(f"{key!r} is a point of {weight.geometry} already")
    if key == "weight" and hook_of(owner) is not None:
        raise ValueError("the layer has an adapter, which would take its weight off the manifold: merge that first")
    if weight is None:
        known = [name for name, _ in owner.named_parameters(recurse=False)]
        raise ValueError(f"{type(owner).__name__} has no parameter {key!r} of its own; it has {known}")
    if type(weight) is not nn.Parameter or not weight.is_floating_point():
        raise TypeError(f"{key!r} must be a plain, real parameter, got a {type(weight).__name__} of {weight.dtype}")
    return weight


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """Rows and columns. A vector is one row."""
    return (shape[0], math.prod(shape[1:])) if len(shape) > 1 else (1, math.prod(shape))


def _nearest(geometry: Geometry, X: Tensor) -> Tensor:
    X, space = X.to(working_dtype(X.dtype)), members(geometry)[0]
    if not X.isfinite().all():
        raise ValueError("the weight is not finite")
    # From outside an open cone the nearest point is on its edge, which no step can leave.
    if isinstance(space, Positive | SPD) and not geometry.contains(geometry.tangent(X, X)):
        kind = "positive definite, as the identity is" if isinstance(space, SPD) else "positive"
        raise ValueError(f"{geometry} has no point nearest to the weight: first give it values that are {kind}")
    with full_precision(X.device):
        x = geometry.from_dense(polar(X) if isinstance(space, Stiefel) and space.B is None else X)
    if not x.isfinite().all():
        raise ValueError(f"{geometry} has no one point nearest to the weight, as when a row is zero")
    return x


class Represented(nn.Module):
    """The weight that a point represents. `dense` is the shape of the geometry's matrix, and `shape` the weight's."""

    def __init__(self, geometry: Geometry, shape: tuple[int, ...]) -> None:
        super().__init__()
        dense = tuple(geometry.dense(torch.empty(geometry.shape, device="meta")).shape)
        self.geometry, self.dense, self.shape = geometry, dense, shape
        self.transposed = dense not in (shape, _sides(shape), (math.prod(shape),))
        if self.transposed and dense != _sides(shape)[::-1]:
            raise ValueError(f"{geometry} represents arrays of shape {dense}, which a weight of shape {shape} is not")

    def weight(self, matrix: Tensor) -> Tensor:
        return (matrix.mT if self.transposed else matrix).reshape(self.shape)

    def reshaped(self) -> Geometry:
        """The geometry of the weight itself, for one that stores no factors."""
        space, sizes = members(self.geometry)
        if self.geometry.shape == self.shape:
            return self.geometry
        if sizes and not self.transposed and self.shape[: len(sizes)] == sizes:
            return Batch(Reshaped(space, self.shape[len(sizes) :]), *sizes)  # Each row keeps its own moments.
        return Reshaped(self.geometry, self.shape, self.transposed)

    def forward(self, x: Tensor) -> Tensor:
        return self.weight(self.geometry.dense(x))

    def right_inverse(self, weight: Tensor) -> Tensor:
        if weight.is_meta:
            return weight.new_empty(self.geometry.shape)
        matrix = weight.reshape(self.dense[::-1]).mT if self.transposed else weight.reshape(self.dense)
        return _nearest(self.geometry, matrix).to(weight.dtype).contiguous()
