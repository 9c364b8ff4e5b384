"""A lookup table of low rank."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..._checks import check_integer, check_number
from ._geometries import fixed_rank
from ._layer import Device, LowRankLayer


class LowRankEmbedding(LowRankLayer):
    """`torch.nn.Embedding` with a `num_embeddings` x `embedding_dim` table of rank `rank`.

    `max_norm` shortens the rows that are returned and leaves the table alone. Gradients are dense.
    """

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        rank: int,
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        geometry: str = "two_factor",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        n, m = check_integer("num_embeddings", num_embeddings), check_integer("embedding_dim", embedding_dim)
        if geometry == "pivoted":
            raise ValueError("a table cannot have pivot rows: they would save little, and slow each look-up")
        if sparse:
            raise ValueError("sparse=True is impossible: every row shares one factor, whose gradient is dense")
        if padding_idx is not None and check_integer("padding_idx", padding_idx, -n) >= n:
            raise ValueError(f"padding_idx must be below num_embeddings = {n}, got {padding_idx}")
        super().__init__(fixed_rank(geometry, n, m, rank), 0, device, dtype)
        self.num_embeddings, self.embedding_dim = n, m
        self.padding_idx = None if padding_idx is None else int(padding_idx) % n
        self.max_norm = None if max_norm is None else check_number("max_norm", max_norm, positive=True)
        self.norm_type, self.scale_grad_by_freq, self.sparse = norm_type, scale_grad_by_freq, False
        self.reset_parameters()

    def _initial_energy(self) -> float:
        return self.num_embeddings * self.embedding_dim

    def _draw(self) -> None:
        super()._draw()
        if self.padding_idx is not None:
            self.point[self.padding_idx] = 0
            if not self.geometry.is_open:
                self._set_svd(*self.geometry.svd(self.point))
                if self.rank < self.num_embeddings:  # The row is rounding; a square frame needs it whole.
                    self.point[self.padding_idx] = 0

    def forward(self, input: Tensor) -> Tensor:
        left, middle, right = self._factors()
        rows = functional.embedding(input, left, scale_grad_by_freq=self.scale_grad_by_freq)
        output = functional.linear(rows if middle is None else rows @ middle, right)
        if self.max_norm is not None:
            lengths = torch.linalg.vector_norm(output, self.norm_type, dim=-1, keepdim=True)
            output = output * (self.max_norm / lengths.clamp_min(self.max_norm))
        if self.padding_idx is not None:
            output = torch.where((input == self.padding_idx).unsqueeze(-1), output.detach(), output)
        return output

    def _own_output(self, function: Any, input: Tensor, *arguments: Any) -> Tensor | None:
        """For a head that multiplies by the table."""
        if function is not functional.linear:
            return None
        left, middle, right = self._factors()
        return functional.linear(input @ right if middle is None else input @ right @ middle.t(), left, *arguments)

    def extra_repr(self) -> str:
        padding = "" if self.padding_idx is None else f", padding_idx={self.padding_idx}"
        return f"{self.num_embeddings}, {self.embedding_dim}, {self._rank_repr()}{padding}"
