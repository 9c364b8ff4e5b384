"""A linear map that keeps lengths."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._checks import check_integer
from ...geometry import Stiefel
from ._layer import Device, PointLayer, random_frame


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

    def _fan_in(self) -> int:
        return self.in_features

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
