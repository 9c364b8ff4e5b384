"""What every fitted model can do: predict, move, and go to a file and back."""

import dataclasses
import os
from abc import ABC, abstractmethod
from typing import Any, TypeVar

from torch import Tensor

from ..data import check_dtype, check_finite
from ..io import Stored, write_stored
from ..optim import Record, Result, Status

_Self = TypeVar("_Self", bound="Model")
_RECORD_KEYS = "iteration", "loss", "gradient_norm", "step", "seconds", "metrics", "phase"


class Model(ABC):
    """A completed matrix, tensor or set of distances. `result` tells how the fit went."""

    result: Result
    # The columns of the table that it was fitted to, by which the command line finds its ids in other tables.
    _source: dict[str, Any] | None = None

    @abstractmethod
    def predict(self, first: Any, second: Any, /) -> Any:
        """The values at some ids or indices."""

    @abstractmethod
    def _stored(self) -> Stored:
        """The model in the schema of its kind."""

    @classmethod
    @abstractmethod
    def _restored(cls: type[_Self], stored: Stored) -> _Self:
        """The inverse of `_stored`."""

    def to(self: _Self, *args: Any, **kwargs: Any) -> _Self:
        """The model on another device or in another dtype; arguments are those of `Tensor.to`."""
        stored = self._stored()
        arrays = dict(stored.arrays)
        for name, array in stored.arrays.items():
            if isinstance(array, Tensor) and array.is_floating_point():
                arrays[name] = moved = array.to(*args, **kwargs)
                if check_dtype(moved.dtype) != array.dtype:
                    check_finite(moved[~array.isinf().to(moved.device)], f"the model's {name} as {moved.dtype}")
        # Indices follow the numbers to their device, and stay integers.
        arrays = {
            name: array.to(moved.device) if isinstance(array, Tensor) else array for name, array in arrays.items()
        }
        return self._restored(dataclasses.replace(stored, arrays=arrays))._with_source(self._source)

    def _with_source(self: _Self, source: dict[str, Any] | None) -> _Self:
        vars(self)["_source"] = source  # Some models are frozen dataclasses.
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `torchlr.load` reads it."""
        stored = self._stored()
        source = {} if self._source is None else {"source": self._source}
        write_stored(path, dataclasses.replace(stored, description=stored.description | source))


def describe_result(result: Result) -> dict[str, Any]:
    history = [{key: getattr(record, key) for key in _RECORD_KEYS} for record in result.history]
    return {"status": result.status.value, "iterations": result.iterations, "loss": result.loss, "history": history}


def restore_result(stored: Stored) -> Result:
    result = stored.description["result"]
    history = [Record(**{key: record[key] for key in _RECORD_KEYS}) for record in result["history"]]
    return Result(Status(result["status"]), result["iterations"], result["loss"], history)
