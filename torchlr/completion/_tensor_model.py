"""`TensorModel`: a completed tensor in Tucker form."""

import math
import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._memory import require_memory
from ..linalg import autocast_off
from ..linalg._multilinear import multilinear
from ..optim import Result
from ._model_format import decode_result, encode_result
from ._storage import write
from ._tensor_data import as_indices
from ._tensor_samples import TensorSamples, sort_keys


@dataclass(frozen=True, eq=False, repr=False)
class TensorModel:
    """The tensor `core` ×₁ `factors[0]` ×₂ `factors[1]` ⋯, and the `result` of fitting it.

    It is a higher-order SVD: factors have orthonormal columns, and each mode's components fall in size.
    """

    core: Tensor
    factors: tuple[Tensor, ...]
    result: Result

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self.core.shape)

    def __repr__(self) -> str:
        return f"TensorModel(shape={self.shape}, ranks={self.ranks}, status={self.result.status.value})"

    @torch.no_grad()
    def predict(self, indices: Any, *more: Any) -> Tensor:
        """The entries at `indices`: an array with one entry in each row, or one array for each mode."""
        if more and len(more) + 1 != len(self.shape):
            raise ValueError(f"a tensor with {len(self.shape)} modes needs as many index arrays, got {len(more) + 1}")
        positions = as_indices((indices, *more) if more else indices, self.shape).to(self.core.device)
        flat = positions.reshape(len(positions), -1)
        order, entries = sort_keys(flat, self.shape).argsort(), self.core.new_empty(flat.shape[1])
        with autocast_off(self.core.device):
            entries[order] = TensorSamples(flat[:, order], entries, self.shape).sample([self.core, *self.factors])
        return entries.view(positions.shape[1:])

    def dense(self) -> Tensor:
        """The whole tensor. It is refused if it cannot fit in memory."""
        require_memory(math.prod(self.shape) * self.core.element_size(), f"a dense tensor of shape {self.shape}")
        return multilinear(self.core, self.factors).contiguous()

    def to(self, *args: Any, **kwargs: Any) -> "TensorModel":
        """The model on another device or in another dtype; arguments are those of `Tensor.to`."""
        core, *factors = (tensor.to(*args, **kwargs) for tensor in (self.core, *self.factors))
        if core.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {core.dtype}")
        return TensorModel(core, tuple(factors), self.result)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `torchlr.load` opens."""
        tensors = {
            "core": self.core,
            **{f"factor_{mode}": factor for mode, factor in enumerate(self.factors)},
        }
        write(path, "tucker", tensors, {"result": encode_result(self.result)})

    @classmethod
    def _restore(cls, tensors: dict[str, Tensor], metadata: dict[str, Any]) -> "TensorModel":
        factors = tuple(tensors[f"factor_{mode}"] for mode in range(tensors["core"].ndim))
        return cls(tensors["core"], factors, decode_result(metadata["result"]))
