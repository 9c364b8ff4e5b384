"""What the layers share: one `point`, the matrix `weight` that it stands for, and a state that loads at any rank."""

import dataclasses
import math
from typing import Any, cast

import torch
from torch import Tensor, nn

from ...geometry import FixedRank, Geometry, Stiefel, TwoFactor
from ...linalg import full_precision, identity_like, orthonormal, pair_svd, qr, working_dtype
from ...parameter import ManifoldParameter
from ._geometries import geometry_name, point_from_svd, singular_values
from ._pivoted import Pivoted, check_pivots, choose_pivots, in_order, places_of
from ._saving import keep_notes
from ._update import hook_of
from ._weight import MatrixLayer, Weight, weight_of

Device = torch.device | str | None


def random_frame(n: int, p: int, like: Tensor) -> Tensor:
    """Orthonormal columns, drawn from the global generator as all of `torch.nn`'s initial weights are."""
    return orthonormal(torch.randn(n, p, dtype=working_dtype(like.dtype), device=like.device))


def replace_point(parameter: ManifoldParameter, geometry: Geometry, x: Tensor) -> None:
    """Give `parameter` another shape. It stays the object that optimizers and tied layers hold."""
    x = x.to(parameter.dtype).contiguous()
    parameter.grad = None
    # A graph that is still alive keeps autograd expecting the old shape; a change of dtype ends that.
    parameter.data = x.new_empty(0, dtype=torch.float16 if x.dtype == torch.float32 else torch.float32)
    parameter.data, parameter.geometry = x, geometry


class PointLayer(nn.Module, MatrixLayer):
    """A layer whose parameter is one `point`, with a `bias` of `biases` entries if that is not 0."""

    point: ManifoldParameter
    bias: nn.Parameter | None
    __jit_unused_properties__ = ("weight", "geometry", "_weight_shape")

    def __init__(self, geometry: Geometry, biases: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.point = ManifoldParameter(torch.empty(geometry.shape, device=device, dtype=dtype), geometry, check=False)
        bias = nn.Parameter(torch.empty(biases, device=device, dtype=dtype)) if biases else None
        self.register_parameter("bias", bias)
        keep_notes(self)

    @property
    def weight(self) -> Weight:
        """The matrix that the layer applies, in the shape of a dense layer's weight."""
        return weight_of(self)

    @property
    def rank(self) -> int:
        return self.point.shape[1]

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif isinstance(value, Weight) and value.shape == self._weight_shape and hasattr(value.layer, "point"):
            if isinstance(value.geometry, Pivoted) and value.layer.point is not self.point:
                raise TypeError("a layer with pivot rows cannot be tied: tie it before compress")
            self.point = value.layer.point
        else:
            raise TypeError(
                "a layer's weight can only be tied to that of a layer like it: assign a parameter to its `point`, "
                "or copy values into its `weight`"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        held = self._parameters  # Up to format 4 the point was called `weight`. Optimizers go by the order.
        vars(self)["_parameters"] = type(held)({"point" if name == "weight" else name: x for name, x in held.items()})
        keep_notes(self)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw a new point, at a scale that preserves the variance of the input."""
        if self.point.is_meta:
            return
        self._draw()
        if self.bias is not None:
            bound = 1 / math.sqrt(self._fan_in())
            self.bias.uniform_(-bound, bound)

    def _draw(self) -> None:
        raise NotImplementedError

    def _fan_in(self) -> int:
        return math.prod(self._weight_shape[1:])

    def _fit_pivots(self) -> None:
        """Only a low-rank layer can have any."""

    def _parameter(self) -> Tensor:
        return self.point

    def _set_own_weight(self, weight: Tensor, is_random: bool) -> None:
        if not self.point.is_meta:
            with full_precision(weight.device):
                self._set_matrix(self._matrix_of(weight).to(working_dtype(weight.dtype)), is_random)

    def _set_matrix(self, matrix: Tensor, is_random: bool) -> None:
        x = self.point.geometry.from_dense(matrix)
        self._check_equal(self.point.geometry.dense(x), matrix)
        self.point.copy_(x)

    def _check_equal(self, nearest: Tensor, wanted: Tensor) -> None:
        tolerance = torch.finfo(self.point.dtype).eps ** 0.5 * (wanted.norm() if wanted.any() else 1)
        if not (nearest - wanted).norm() <= tolerance:
            raise ValueError(
                f"these values are no matrix of {self.point.geometry}, so the layer's weight cannot take them. "
                "Initialize it with reset_parameters(), or approximate a dense layer with torchlr.nn.compress"
            )

    def _matrix_of(self, weight: Tensor) -> Tensor:
        """The weight in the shape of the geometry's matrix."""
        return weight

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + "weight" in state_dict:  # As up to format 4.
            state_dict[prefix + "point"] = state_dict.pop(prefix + "weight")
        saved = state_dict.get(prefix + "point")
        if isinstance(saved, Tensor) and saved.shape != self.point.shape and (geometry := self._geometry_for(saved)):
            replace_point(self.point, geometry, self.point.new_empty(saved.shape))
            self._fit_pivots()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _geometry_for(self, saved: Tensor) -> Geometry | None:
        """That of `saved`, if only its rank differs. Other misfits are left for torch to report."""
        geometry: Any = self.point.geometry
        if isinstance(geometry, Stiefel) or saved.ndim != 2:
            return None
        try:
            if isinstance(geometry, TwoFactor | Pivoted):  # What `compress` makes depends on its arguments.
                kind = TwoFactor if len(saved) == geometry.n + geometry.m else Pivoted
                geometry = geometry if isinstance(geometry, kind) else kind(geometry.n, geometry.m, 1)
            geometry = dataclasses.replace(geometry, rank=saved.shape[1])
        except ValueError:
            return None
        return geometry if geometry.shape == saved.shape else None


class LowRankLayer(PointLayer):
    """The base of the layers whose weight is a matrix of fixed rank.

    The parameter `point` holds the stacked factors. `weight` is the matrix, which only its readers form. Under
    "pivoted", the buffer `pivots` has ones at the rows of `weight` that the point's matrix has first.
    """

    pivots: Tensor | None
    # Adapters must not change the model when they are reset, can be switched off, and have their output scaled.
    _starts_at_zero, _switched_off, _scale = False, False, 1.0

    def __init__(self, geometry: FixedRank, biases: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__(geometry, biases, device, dtype)
        self._sides = (geometry.n, geometry.m)
        self._fit_pivots()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("pivots", None)

    def _fit_pivots(self) -> None:
        """Have the buffer beside the point if its geometry needs one. The marks are yet to be set."""
        marks = self.point.new_zeros(self._sides[0], dtype=torch.uint8) if isinstance(self.geometry, Pivoted) else None
        self.register_buffer("pivots", marks)

    @property
    def geometry(self) -> FixedRank:
        return cast(FixedRank, self.point.geometry)

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self._sides

    def singular_values(self) -> Tensor:
        """The `rank` singular values of the factors' product, largest first. All are NaN if a factor is not finite."""
        return singular_values(*self._pair())

    def _factors(self, point: Tensor | None = None) -> tuple[Tensor, Tensor | None, Tensor]:
        """(left, middle or None, right), read from shapes alone: under `torch.func` the point is plain."""
        point = self.point if point is None else point
        (n, m), rows = self._sides, point.shape[0]
        if rows <= n + m:
            left, right = point.split_with_sizes([rows - m, m])
            return left, None, right
        left, core, right = point.split_with_sizes([n, rows - m - n, m])
        return left, core, right

    def _pair(self, wide: bool = True) -> tuple[Tensor, Tensor]:
        """G and H of the layer's own matrix G Hᵀ: if `wide`, in float32 or better."""
        dtype = working_dtype(self.point.dtype) if wide else self.point.dtype
        left, middle, right = self._factors()
        left = left.to(dtype) if middle is None else left.to(dtype) @ middle.to(dtype)
        if self.pivots is not None:
            left = in_order(identity_like(left), left, places_of(self.pivots, self.rank), 0)
        return left, right.to(dtype)

    @torch.no_grad()
    def _set_svd(
        self, U: Tensor, s: Tensor, V: Tensor, geometry: FixedRank | None = None, source: Tensor | None = None
    ) -> None:
        """Hold the leading part of U diag(s) Vᵀ, as `point_from_svd` does, in this geometry or the present one."""
        geometry, self.pivots = geometry or self.geometry, None
        if isinstance(geometry, Pivoted):
            self.pivots = choose_pivots(U[:, : geometry.rank])
            U = U[self.pivots.argsort(descending=True, stable=True)]
        x = point_from_svd(geometry, U, s, V, source)
        if geometry == self.geometry:
            self.point.copy_(x)
        else:
            replace_point(self.point, geometry, x)

    def _own_weight(self) -> Tensor:
        G, H = self._pair(wide=False)
        return self._arranged(G @ H.mT).to(H.dtype)

    def _matrix_of(self, weight: Tensor) -> Tensor:
        return weight.reshape(self._sides)

    def _set_matrix(self, matrix: Tensor, is_random: bool) -> None:
        # A few random combinations of the columns span a matrix of low rank, at far less than the cost of its SVD.
        width, generator = min(self.rank + 8, *self._sides), torch.Generator().manual_seed(0)
        mixes = torch.randn(self._sides[1], width, generator=generator, device="cpu").to(matrix)
        Q = qr(matrix.nan_to_num() @ mixes)[0]
        U, s, V = (part[..., : self.rank] for part in pair_svd(Q, matrix.nan_to_num().mT @ Q))
        if is_random and s[0] > 0:  # A draw has full rank. What it asks for is the size of its entries.
            s = s * (matrix.norm() / s.norm())
            matrix = U * s @ V.mT
        self._check_equal(U * s @ V.mT, matrix)
        self._set_svd(U, s, V, source=matrix)

    def _initial_energy(self) -> float:
        """The squared norm of a weight that preserves variance: one for each output."""
        return self._weight_shape[0]

    def _draw(self) -> None:
        if self._starts_at_zero:
            H = random_frame(self._sides[1], self.rank, self.point)
            self.point.copy_(self.geometry.pack(H.new_zeros(self._sides[0], self.rank), H))
        else:
            U, V = (random_frame(side, self.rank, self.point) for side in self._sides)
            self._set_svd(U, U.new_full((self.rank,), math.sqrt(self._initial_energy() / self.rank)), V)

    def _set_scale(self, scale: float) -> None:
        # The buffer only gives the number its place in checkpoints: `half()` would round it, and `to_empty` lose it.
        self._scale = scale
        self.register_buffer("scale", torch.tensor(scale, dtype=self.point.dtype, device=self.point.device))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if self._starts_at_zero and (scale := state_dict.get(prefix + "scale")) is not None and not scale.is_meta:
            self._set_scale(float(scale))
        if "scale" in self._buffers:
            state_dict[prefix + "scale"] = self._buffers["scale"]  # A checkpoint without one means the present one.
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        x, geometry, pivots = self.point.detach(), self.geometry, self.pivots
        if prefix + "point" in state_dict and pivots is not None and not pivots.is_meta:
            check_pivots(state_dict.get(prefix + "pivots"), self.rank, prefix)
        if prefix + "point" not in state_dict or geometry.is_open or x.is_meta:
            return
        # Factors of another geometry with this shape, or of a lower precision, still name the right matrix.
        if x.isfinite().all() and not geometry.contains(x):
            self.point.data = geometry.from_svd(*geometry.svd(x)).to(x.dtype)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if "scale" in self._buffers or self._scale != 1:
            destination[prefix + "scale"] = torch.tensor(self._scale, dtype=torch.float64, device="cpu")

    def _rank_repr(self) -> str:
        return f"rank={self.rank}, geometry={geometry_name(self.geometry)!r}"


def is_changed(layer: nn.Module) -> bool:
    """Whether it has a low rank or an adapter, so that no dense parameter stands for it."""
    return isinstance(layer, LowRankLayer) or hook_of(layer) is not None
