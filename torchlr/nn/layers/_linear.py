"""Linear maps that have a low rank or keep lengths, and bilinear ones of low rank."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._checks import check_integer
from ...geometry import Stiefel
from ._geometries import fixed_rank
from ._layer import Device, LowRankLayer, PointLayer, random_frame
from ._pivoted import in_order, places_of


class LowRankLinear(LowRankLayer):
    """`torch.nn.Linear` with an `out_features` x `in_features` weight of rank `rank`.

    `geometry` is "two_factor", "three_factor", "polar", "subspace", "embedded" or "pivoted".
    """

    # The `pivots`, a copy of them, and their places.
    _known_places = None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int,
        bias: bool = True,
        geometry: str = "two_factor",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        m, n = check_integer("in_features", in_features), check_integer("out_features", out_features)
        super().__init__(fixed_rank(geometry, n, m, rank), n if bias else 0, device, dtype)
        self.in_features, self.out_features = m, n
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        if not (torch.jit.is_scripting() or torch.compiler.is_compiling()):
            # On one token, finding two parameters as attributes would take a sixth of the time.
            held: Any = self._parameters
            if "point" in held and "bias" in held:
                return self._linear(input, held["point"], held["bias"])
        return self._linear(input, self.point, self.bias)

    def _own_output(self, function: Any, input: Tensor, bias: Tensor | None = None, *_: Any) -> Tensor | None:
        return self._linear(input, self.point, bias) if function is functional.linear else None

    def _linear(self, input: Tensor, point: Tensor, bias: Tensor | None) -> Tensor:
        left, middle, right = self._factors(point)
        # On a batch, the two products with the input gain more from `nn.Linear`'s layout than the copy costs.
        if self.training and not torch.compiler.is_compiling() and input.numel() >= right.numel():
            hidden = functional.linear(input, right.t().contiguous())
        else:
            hidden = input.matmul(right)
        if middle is not None:
            hidden = functional.linear(hidden, middle)
        if left.shape[0] == self.out_features:
            return functional.linear(hidden, left, bias)
        places = places_of(self.pivots, left.shape[1]) if torch.jit.is_scripting() else self._places(point)
        output = in_order(hidden, functional.linear(hidden, left), places, -1)
        return output if bias is None else output + (bias if bias.dtype == output.dtype else bias.to(output.dtype))

    @torch.jit.unused
    def _places(self, point: Tensor) -> Tensor:
        """`places_of` the pivots, kept while their values stay: on one token that saves a third of the time."""
        pivots: Any = self._buffers["pivots"]
        may_keep = not (torch.is_grad_enabled() or torch.compiler.is_compiling() or torch.jit.is_tracing())
        if may_keep and (known := self._known_places) and known[0] is pivots and known[1].equal(pivots):
            return known[2]
        places = places_of(pivots, point.shape[1])
        # A GPU would wait to compare, and `torch.func` cannot.
        if may_keep and pivots.is_cpu and isinstance(point, nn.Parameter):
            self._known_places = pivots, pivots.clone(), places
        return places

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_known_places"}

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{sizes}, {self._rank_repr()}, bias={self.bias is not None}"


class OrthogonalLinear(PointLayer):
    """`torch.nn.Linear` whose matrix has orthonormal columns, or rows if it has fewer of those.

    `point` lies on `Stiefel`, and so is tall: with fewer outputs than inputs it is the transpose.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        m, n = check_integer("in_features", in_features), check_integer("out_features", out_features)
        super().__init__(Stiefel(max(n, m), min(n, m)), n if bias else 0, device, dtype)
        self.in_features, self.out_features = m, n
        self.reset_parameters()

    def _draw(self) -> None:
        self.point.copy_(random_frame(len(self.point), self.point.shape[1], self.point))

    def forward(self, input: Tensor) -> Tensor:
        return functional.linear(input, self._matrix_of(self.point), self.bias)

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_features, self.in_features

    def _own_weight(self) -> Tensor:
        return self._matrix_of(self.point).clone()

    def _matrix_of(self, weight: Tensor) -> Tensor:
        return weight if self.out_features >= self.in_features else weight.t()

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, bias={self.bias is not None}"


class LowRankBilinear(LowRankLayer):
    """`torch.nn.Bilinear`, yₖ = x₁ᵀ Wₖ x₂ + bₖ, where the Wₖ stacked by rows form one matrix of rank `rank`.

    So all outputs see x₂ through the same `rank` features. With one output this is the bilinear regression
    of Meyer 2011, chapter 5.
    """

    def __init__(
        self,
        in1_features: int,
        in2_features: int,
        out_features: int,
        rank: int,
        bias: bool = True,
        geometry: str = "two_factor",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        first, second = check_integer("in1_features", in1_features), check_integer("in2_features", in2_features)
        outputs = check_integer("out_features", out_features)
        super().__init__(fixed_rank(geometry, outputs * first, second, rank), outputs if bias else 0, device, dtype)
        self.in1_features, self.in2_features, self.out_features = first, second, outputs
        self.reset_parameters()

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_features, self.in1_features, self.in2_features

    def _fan_in(self) -> int:
        return self.in1_features

    def forward(self, input1: Tensor, input2: Tensor) -> Tensor:
        left, right = self._pair(wide=False)
        by_input = left.unflatten(0, (self.out_features, self.in1_features)).transpose(0, 1).flatten(1)
        first = (input1 @ by_input).unflatten(-1, (self.out_features, self.rank))
        output = (first * (input2 @ right).unsqueeze(-2)).sum(-1)
        return output if self.bias is None else output + self.bias

    def extra_repr(self) -> str:
        sizes = f"in1_features={self.in1_features}, in2_features={self.in2_features}"
        return f"{sizes}, out_features={self.out_features}, {self._rank_repr()}, bias={self.bias is not None}"
