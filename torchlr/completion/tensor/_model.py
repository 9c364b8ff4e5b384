"""`TensorModel`: a completed tensor in Tucker form."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._memory import require_memory
from ...bayes import TuckerPosterior
from ...data import as_indices
from ...io import Stored
from ...linalg import full_precision, multilinear
from ...optim import Result
from ...sparse import TensorSamples, sort_keys
from .._base import Model, describe_result, restore_result
from ._ordering import Remainder


@dataclass(frozen=True, eq=False, repr=False)
class TensorModel(Model):
    """The tensor `core` ×₁ `factors[0]` ×₂ `factors[1]` ⋯, and the `result` of fitting it.

    It is a higher-order SVD: factors have orthonormal columns, and each mode's components fall in size.
    If a mode has an `order`, `predict` and `dense` add what a model in time makes of the remainder. On noisy data they
    keep to the sign or the scale that the values show.
    """

    core: Tensor
    factors: tuple[Tensor, ...]
    result: Result
    order: int | None = None
    # Plain arrays, so that pickles name no private class. Models from before they were kept have none.
    _posterior: dict[str, Tensor] | None = None
    _series: dict[str, Tensor] | None = None
    _support: Tensor | None = None

    def _possible(self, entries: Tensor) -> Tensor:
        return entries if self._support is None else entries.clamp_(*self._support)

    @cached_property
    def _remainder(self) -> Remainder:
        return Remainder.from_arrays(self._series or {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_remainder"}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self.core.shape)

    def __repr__(self) -> str:
        return f"TensorModel(shape={self.shape}, ranks={self.ranks}, status={self.result.status.value})"

    @torch.no_grad()
    def predict(self, indices: Any, *more: Any, return_std: bool = False) -> Any:
        """The entries at `indices`: an array with one entry in each row, or one array for each mode.

        With `return_std`, also the standard deviation of a new measurement there, noise included.
        """
        if return_std and self._posterior is None:
            raise ValueError(
                "return_std needs a posterior, and this model has none: it was built by hand or saved by an earlier "
                "version. Fit it again with complete_tensor(data, model.ranks, init=model)"
            )
        if more and len(more) + 1 != len(self.shape):
            raise ValueError(f"a tensor with {len(self.shape)} modes needs as many index arrays, got {len(more) + 1}")
        positions = as_indices((indices, *more) if more else indices, self.shape).to(self.core.device)
        flat = positions.reshape(len(positions), -1)
        order, entries = sort_keys(flat, self.shape).argsort(), self.core.new_empty(flat.shape[1])
        deviations, ordered = torch.empty_like(entries), flat[:, order]
        with full_precision(self.core.device):
            entries[order] = TensorSamples(ordered, entries, self.shape).sample([self.core, *self.factors])
            if return_std and self._posterior and len(order):
                deviations[order] = TuckerPosterior.from_arrays(self._posterior).deviations(ordered).to(entries.dtype)
            if self.order is not None:
                more_entries, shares = self._remainder.predicted(flat, self.shape, self.order, return_std)
                entries, deviations = entries + more_entries.to(entries), deviations * shares.sqrt().to(entries)
        shape, entries = positions.shape[1:], self._possible(entries)
        return (entries.view(shape), deviations.view(shape)) if return_std else entries.view(shape)

    def dense(self) -> Tensor:
        """The whole tensor. It is refused if it cannot fit in memory."""
        require_memory(math.prod(self.shape) * self.core.element_size(), f"a dense tensor of shape {self.shape}")
        if self.order is not None:
            return self.predict(torch.meshgrid([torch.arange(n, device="cpu") for n in self.shape], indexing="ij"))
        with full_precision(self.core.device):
            return self._possible(multilinear(self.core, self.factors).contiguous())

    def _stored(self) -> Stored:
        arrays = {"core": self.core, **{f"factor_{mode}": factor for mode, factor in enumerate(self.factors)}}
        arrays |= {f"posterior.{name}": array for name, array in (self._posterior or {}).items()}
        arrays |= {} if self._support is None else {"support": self._support}
        description = {"result": describe_result(self.result), "order": self.order}
        return Stored("tucker", arrays | (self._series or {}), description)

    @classmethod
    def _restored(cls, stored: Stored) -> "TensorModel":
        arrays, result, order = stored.arrays, restore_result(stored), stored.description["order"]
        factors = tuple(arrays[f"factor_{mode}"] for mode in range(arrays["core"].ndim))
        series = {name: array for name, array in arrays.items() if name.startswith(("chain.", "series."))}
        posterior = {name.removeprefix("posterior."): arrays[name] for name in arrays if name.startswith("posterior.")}
        return cls(arrays["core"], factors, result, order, posterior or None, series or None, arrays.get("support"))
