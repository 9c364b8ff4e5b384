"""The squared error on the observed entries of a matrix. Mishra 2014, section 5.6.2."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...data import pair_positions
from ...io import as_observations
from ...linalg import reciprocal, to_double
from ...objectives import PairMap, Score, SumOfSquares
from ...sparse import pair_products


class CompletionLoss(SumOfSquares):
    """F(X) = Σ w (Xᵢⱼ − y)² over `data`, in any form that `complete` takes. Nothing n x m is formed."""

    def __init__(self, data: Any) -> None:
        observations = as_observations(data)
        self._like = to_double(observations.values[:0].real)
        self._entries = observations._entries(self._like.dtype)
        self._labels, self.shape = observations._labels, observations.shape

    def __repr__(self) -> str:
        return f"CompletionLoss({len(self._entries.values)} entries of {self.shape[0]} x {self.shape[1]})"

    @cached_property
    def _coarse(self) -> "CompletionLoss":
        """The same loss in float32, if its numbers suit that."""
        coarse = copy.copy(self)
        if self._entries.suits_float32:
            coarse._entries, coarse._like = self._entries.to(torch.float32), self._like.float()
        return coarse

    def _residual(self, G: Tensor, H: Tensor) -> Tensor:
        return self._entries.residual(G, H)

    def _weighted(self, residual: Tensor) -> Tensor:
        return self._entries.weighted(residual)

    def _adjoint(self, residual: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        return partial(self._entries.multiply, residual), partial(self._entries.multiply_transposed, residual)

    def _evaluate(self, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        return self._entries.squared_error(G, H)  # In one pass over the entries.

    def _block_inverse(self, G: Tensor, H: Tensor, lam: float) -> PairMap:
        # The exact diagonal, which follows rows and columns of very unequal counts.
        entries = self._entries
        left = reciprocal(2 * entries.multiply(entries.weights, H.square()) + lam)
        right = reciprocal(2 * entries.multiply_transposed(entries.weights, G.square()) + lam)
        return lambda A, B: (A * left, B * right)

    def _predict(self, G: Tensor, H: Tensor, *inputs: Any) -> Tensor:
        if len(inputs) != 2:
            raise TypeError("a completion is predicted at (rows, cols)")
        return _entries_at(G, H, *pair_positions(self._labels, inputs[0], inputs[1], G.device))

    def _score(self, validation: Any) -> Score:
        held = as_observations(validation)
        rows, cols = held._positions_in(self._labels, self._like.device)
        if not ((rows >= 0) & (cols >= 0)).any():
            raise ValueError("no validation entry lies in a row and a column of the training data")
        values = held.values.to(self._like)
        weights = torch.ones_like(values) if held.weights is None else held.weights.to(values)
        return lambda G, H: float((weights @ (_entries_at(G, H, rows, cols) - values).square() / weights.sum()).sqrt())


def _entries_at(G: Tensor, H: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Entries of G Hᵀ. An unknown id, at position −1, gets 0, as a row without observations does."""
    products = pair_products(rows.reshape(-1).clamp_min(0), cols.reshape(-1).clamp_min(0), G, H).view(rows.shape)
    return torch.where((rows >= 0) & (cols >= 0), products, 0.0)
