"""What the layers share: a `weight` that is one point, and a state that loads at any rank."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_choice
from ...geometry import Embedded, FixedRank, Geometry, Polar, Stiefel, SubspaceProjection, ThreeFactor, TwoFactor
from ...linalg import orthonormal, working_dtype
from ...parameter import ManifoldParameter
from ._saving import warn_if_transformers_saves

Device = torch.device | str | None

GEOMETRIES: dict[str, type[FixedRank]] = {
    "two_factor": TwoFactor,
    "three_factor": ThreeFactor,
    "polar": Polar,
    "subspace": SubspaceProjection,
    "embedded": Embedded,
}


def fixed_rank(name: str, n: int, m: int, rank: int) -> FixedRank:
    return GEOMETRIES[check_choice("geometry", name, GEOMETRIES)](n, m, rank)


def geometry_name(geometry: FixedRank) -> str:
    return next(name for name, kind in GEOMETRIES.items() if isinstance(geometry, kind))


def random_frame(n: int, p: int, like: Tensor) -> Tensor:
    """Orthonormal columns, drawn from the global generator as all of `torch.nn`'s initial weights are."""
    return orthonormal(torch.randn(n, p, dtype=working_dtype(like.dtype), device=like.device))


def replace_point(parameter: ManifoldParameter, geometry: Geometry, x: Tensor) -> None:
    """Give `parameter` another shape. It stays the object that optimizers and tied layers hold."""
    x = x.to(parameter.dtype).contiguous()
    parameter.grad = None
    # A graph that is still alive keeps autograd expecting the old shape; a change of dtype ends that.
    parameter.data = x.new_empty(0, dtype=torch.float32 if x.dtype == torch.float64 else torch.float64)
    parameter.data, parameter.geometry = x, geometry


class PointLayer(nn.Module):
    """A layer whose `weight` is a `ManifoldParameter`, with a `bias` of `biases` entries if that is not 0."""

    weight: ManifoldParameter
    bias: nn.Parameter | None

    def __init__(self, geometry: Geometry, biases: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.weight = ManifoldParameter(torch.empty(geometry.shape, device=device, dtype=dtype), geometry, check=False)
        bias = nn.Parameter(torch.empty(biases, device=device, dtype=dtype)) if biases else None
        self.register_parameter("bias", bias)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw a new point, at a scale that preserves the variance of the input."""
        if self.weight.is_meta:
            return
        self.weight.copy_(self._initial_point())
        if self.bias is not None:
            bound = 1 / math.sqrt(self._fan_in())
            self.bias.uniform_(-bound, bound)

    def _initial_point(self) -> Tensor:
        raise NotImplementedError

    def _fan_in(self) -> int:
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        saved = state_dict.get(prefix + "weight")
        if isinstance(saved, Tensor) and saved.shape != self.weight.shape and (geometry := self._geometry_for(saved)):
            replace_point(self.weight, geometry, self.weight.new_empty(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _geometry_for(self, saved: Tensor) -> Geometry | None:
        """That of `saved`, if only its rank differs. Other misfits are left for torch to report."""
        geometry: Any = self.weight.geometry
        if isinstance(geometry, Stiefel) or saved.ndim != 2:
            return None
        try:
            geometry = dataclasses.replace(geometry, rank=saved.shape[1])
        except ValueError:
            return None
        return geometry if geometry.shape == saved.shape else None


class LowRankLayer(PointLayer):
    """The base of the layers whose weight is a matrix of fixed rank.

    `weight` holds the stacked factors: see `weight.factors()`, and `weight.dense()` for the matrix.
    """

    # Adapters must not change the model when they are reset, can be switched off, and have their output scaled.
    _starts_at_zero, _switched_off, _scale = False, False, 1.0
    __jit_unused_properties__ = ("geometry",)

    def __init__(self, geometry: FixedRank, biases: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__(geometry, biases, device, dtype)
        self._sides = (geometry.n, geometry.m)

    @property
    def geometry(self) -> FixedRank:
        geometry = self.weight.geometry
        assert isinstance(geometry, FixedRank)
        return geometry

    @property
    def rank(self) -> int:
        return self.weight.shape[1]

    def singular_values(self) -> Tensor:
        """The `rank` singular values of the weight, largest first. All are NaN if a factor is not finite."""
        if not self.weight.isfinite().all():
            return self.weight.new_full((self.rank,), torch.nan, dtype=working_dtype(self.weight.dtype))
        return self.geometry.svd(self.weight)[1]

    def _factors(self) -> tuple[Tensor, Tensor | None, Tensor]:
        """(left, middle or None, right), read from shapes alone: under `torch.func` the weight is plain."""
        (n, m), point = self._sides, self.weight
        if not torch.jit.is_scripting():
            # Not its stand-in, if one is lent.
            point = vars(self)["_parameters"].get("weight", point)
        middle = point.shape[0] - n - m
        if middle == 0:
            left, right = point.split_with_sizes([n, m])
            return left, None, right
        left, core, right = point.split_with_sizes([n, middle, m])
        return left, core, right

    def _initial_energy(self) -> float:
        """The squared norm of a weight that preserves variance: one for each output."""
        return self._sides[0]

    def _initial_point(self) -> Tensor:
        if self._starts_at_zero:
            H = random_frame(self._sides[1], self.rank, self.weight)
            return self.geometry.pack(H.new_zeros(self._sides[0], self.rank), H)
        U, V = (random_frame(side, self.rank, self.weight) for side in self._sides)
        return self.geometry.from_svd(U, U.new_full((self.rank,), math.sqrt(self._initial_energy() / self.rank)), V)

    def _fan_in(self) -> int:
        return self._sides[1]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if self._starts_at_zero:
            state_dict.pop(prefix + "scale", None)  # It is for `load`. This adapter has the one that it was given.
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        x, geometry = self.weight.detach(), self.geometry
        if prefix + "weight" not in state_dict or geometry.is_open or x.is_meta:
            return
        # Factors of another geometry with this shape, or of a lower precision, still name the right matrix.
        if x.isfinite().all() and not geometry.contains(x):
            self.weight.data = geometry.from_svd(*geometry.svd(x)).to(x.dtype)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._scale != 1:
            destination[prefix + "scale"] = torch.tensor(self._scale, dtype=torch.float64, device="cpu")
        warn_if_transformers_saves(destination)

    def _rank_repr(self) -> str:
        return f"rank={self.rank}, geometry={geometry_name(self.geometry)!r}"
