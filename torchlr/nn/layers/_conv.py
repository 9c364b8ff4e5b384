"""Convolutions whose filters span few dimensions."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._checks import check_integer
from ._geometries import fixed_rank
from ._layer import Device, LowRankLayer

Size = int | tuple[int, ...]


class _LowRankConv(LowRankLayer):
    """It runs as `rank` filters for each group, followed by a convolution of size 1."""

    _axes: ClassVar[int]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        rank: int,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        geometry: str = "two_factor",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        channels = check_integer("in_channels", in_channels), check_integer("out_channels", out_channels)
        # An empty torch layer checks the other arguments, and puts them in their standard form.
        options: tuple[Any, ...] = (kernel_size, stride, padding, dilation, groups, bias, padding_mode, "meta")
        dense = getattr(nn, f"Conv{self._axes}d")(*channels, *options)
        space = fixed_rank(geometry, out_channels, math.prod(dense.weight.shape[1:]), rank)
        super().__init__(space, out_channels if bias else 0, device, dtype)
        self.in_channels, self.out_channels = channels
        self.kernel_size, self.stride, self.dilation = dense.kernel_size, dense.stride, dense.dilation
        self.padding, self.padding_mode, self.groups = dense.padding, padding_mode, groups
        self._margins = dense._reversed_padding_repeated_twice
        self.reset_parameters()

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_channels, self.in_channels // self.groups, *self.kernel_size

    def forward(self, input: Tensor) -> Tensor:
        left, middle, right = self._factors()
        filters = (right.t() if middle is None else middle @ right.t()).reshape(left.shape[1], -1, *self.kernel_size)
        convolve, padding, ones = getattr(functional, f"conv{self._axes}d"), self.padding, (1,) * self._axes
        if self.padding_mode != "zeros":
            input, padding = functional.pad(input, self._margins, self.padding_mode), 0
        hidden = convolve(
            input, filters.repeat(self.groups, 1, *ones), None, self.stride, padding, self.dilation, self.groups
        )
        left = left if self.pivots is None else self._pair(wide=False)[0]
        return convolve(hidden, left.reshape(*left.shape, *ones), self.bias, groups=self.groups)

    def extra_repr(self) -> str:
        shape = f"kernel_size={self.kernel_size}, stride={self.stride}, padding={self.padding}"
        return f"{self.in_channels}, {self.out_channels}, {shape}, {self._rank_repr()}"


class LowRankConv1d(_LowRankConv):
    """`torch.nn.Conv1d` whose filters, one to a row, form a matrix of rank `rank`."""

    _axes = 1


class LowRankConv2d(_LowRankConv):
    """`torch.nn.Conv2d` whose filters, one to a row, form a matrix of rank `rank`."""

    _axes = 2


class LowRankConv3d(_LowRankConv):
    """`torch.nn.Conv3d` whose filters, one to a row, form a matrix of rank `rank`."""

    _axes = 3
