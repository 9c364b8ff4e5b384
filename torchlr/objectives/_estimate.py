"""An estimate of the matrix in the form that all solvers exchange."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import pair_svd


@dataclass(frozen=True)
class Estimate:
    """G Hᵀ, plus `offset` and row and column `biases` (stacked, n + m) if there are any."""

    G: Tensor
    H: Tensor
    biases: Tensor | None = None
    offset: float = 0.0

    @property
    def rank(self) -> int:
        return self.G.shape[1]

    @classmethod
    def from_sides(cls, rows: Tensor, cols: Tensor, biased: bool) -> "Estimate":
        """The inverse of `sides`."""
        return cls(rows[:, :-1], cols[:, :-1], torch.cat([rows[:, -1], cols[:, -1]])) if biased else cls(rows, cols)

    def sides(self) -> tuple[Tensor, Tensor]:
        """Each row's and each column's own numbers: [G, a] and [H, b]."""
        if self.biases is None:
            return self.G, self.H
        a, b = self.biases.unsqueeze(1).split_with_sizes([len(self.G), len(self.H)])
        return torch.cat([self.G, a], 1), torch.cat([self.H, b], 1)

    def pair(self) -> tuple[Tensor, Tensor]:
        """Factors of the whole estimate: [G, a, 1] and [H, 1, b + offset] if there are biases."""
        if self.biases is None:
            return self.G, self.H
        a, b = self.biases.unsqueeze(1).split_with_sizes([len(self.G), len(self.H)])
        G = torch.cat([self.G, a, torch.ones_like(a)], 1)
        return G, torch.cat([self.H, torch.ones_like(b), b + self.offset], 1)

    def with_factors(self, G: Tensor, H: Tensor) -> "Estimate":
        return dataclasses.replace(self, G=G, H=H)

    def extended(self, more: "Estimate") -> "Estimate":
        return self.with_factors(torch.cat([self.G, more.G], 1), torch.cat([self.H, more.H], 1))

    def to(self, dtype: torch.dtype) -> "Estimate":
        biases = None if self.biases is None else self.biases.to(dtype)
        return Estimate(self.G.to(dtype), self.H.to(dtype), biases, self.offset)

    def truncated(self, rank: int) -> "Estimate":
        """The best approximation of G Hᵀ at this rank, with balanced, orthogonal columns."""
        U, s, V = pair_svd(self.G, self.H)
        return self.with_factors(U[:, :rank] * s[:rank].sqrt(), V[:, :rank] * s[:rank].sqrt())

    def padded(self, rank: int | None) -> "Estimate":
        """The same matrix, with zero columns up to this rank."""
        extra = (0, max((rank or 0) - self.rank, 0))
        return self.with_factors(pad(self.G, extra), pad(self.H, extra))


def degrees_of_freedom(shape: tuple[int, int], rank: int) -> int:
    return (sum(shape) - rank) * rank
