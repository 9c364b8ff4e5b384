"""What every fitted model can do: predict, move, and go to a file and back. Those of a matrix go by the user's ids."""

import dataclasses
import os
import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeVar

import numpy as np
from torch import Tensor

from .._checks import check_choice
from .._memory import require_memory
from ..data import Labels, Observations, check_dtype, check_finite
from ..io import FORMAT_VERSION, Stored, write_stored
from ..optim import Record, Result, Status
from ..sparse import Entries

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


def warn_of_unknown(masks: dict[str, Tensor]) -> None:
    if unknown := [f"{count} in {name}" for name, mask in masks.items() if (count := int(mask.sum()))]:
        warnings.warn(f"unknown ids get the prior's prediction: {' and '.join(unknown)}", stacklevel=4)


class LabelledModel(Model):
    # The attributes that `_stored` covers.
    _PARTS: ClassVar[tuple[str, ...]]
    _labels: tuple[Labels, Labels]

    @property
    @abstractmethod
    def _like(self) -> Tensor:
        """A tensor of the model's dtype, on its device."""

    @property
    def shape(self) -> tuple[int, int]:
        return self._labels[0].size, self._labels[1].size

    @property
    def row_ids(self) -> np.ndarray:
        """The id of each row, in the order of `factors()`."""
        return self._labels[0].all_ids()

    @property
    def col_ids(self) -> np.ndarray:
        """The id of each column, in the order of `factors()`."""
        return self._labels[1].all_ids()

    def _positions(self, **ids: Any) -> list[Tensor]:
        """The positions of `rows` and perhaps `cols`, with one warning for all that are unknown."""
        found = {name: labels.encode(ids[name], name) for name, labels in zip(ids, self._labels, strict=False)}
        warn_of_unknown({name: places < 0 for name, places in found.items()})
        return [places.to(self._like.device) for places in found.values()]

    def _located(
        self, data: Any, observations: Observations, axis: str | None, bytes_each: float
    ) -> tuple[tuple[Labels, Labels], Entries]:
        """The labels once the `observations` of `data` are folded in, and those observations at their positions."""
        labels, (rows, cols) = self._placed(data, observations, axis, bytes_each)
        shape = labels[0].size, labels[1].size
        return labels, Entries.from_triples(rows, cols, observations.values, shape, observations.weights)

    def _placed(
        self, data: Any, observations: Observations, axis: str | None, bytes_each: float
    ) -> tuple[tuple[Labels, Labels], list[Tensor]]:
        """The same with only the positions, which costs nothing for the rows that have no new entries."""
        ids = [observations.row_ids, observations.col_ids]
        if (appended := self._appended_axis(data, observations, axis)) is not None:
            ids[appended] = ids[appended] + self.shape[appended]
        labels, indices = [], []
        for own, new, index, name in zip(
            self._labels, ids, (observations.rows, observations.cols), ("rows", "cols"), strict=True
        ):
            extended, positions = own.extended(new, name)
            labels.append(extended)
            indices.append(positions.to(index.device)[index])
        n, m = labels[0].size, labels[1].size
        require_memory(bytes_each * (n + m - sum(self.shape)), f"a model of shape {n} x {m}")
        return (labels[0], labels[1]), indices

    def _appended_axis(self, data: Any, observations: Observations, axis: str | None) -> int | None:
        positional = all(labels.ids is None for labels in observations._labels)
        if axis is not None:
            place = ("rows", "columns").index(check_choice("axis", axis, ("rows", "columns")))
            if not positional or observations.shape[1 - place] != self.shape[1 - place]:
                raise ValueError(f"axis={axis!r} needs a matrix that fits beside the model's shape {self.shape}")
        else:
            beyond = (observations.rows >= self.shape[0]).all() or (observations.cols >= self.shape[1]).all()
            if not positional or isinstance(data, Observations) or beyond:
                return None
            fitting = [place for place in (0, 1) if observations.shape[1 - place] == self.shape[1 - place]]
            if len(fitting) != 1:
                raise ValueError(
                    f"cannot tell how a matrix of shape {observations.shape} joins a model of shape {self.shape}: "
                    "give axis='rows' or axis='columns', or pass (rows, cols, values)"
                )
            place = fitting[0]
        if self._labels[place].ids is not None:
            raise ValueError("this model's ids are labels, so new data needs ids too: pass triples or a DataFrame")
        return place

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the schema of a saved file, so that it names no private class, and any user's attributes."""
        stored, extras = self._stored(), {name: value for name, value in vars(self).items() if name not in self._PARTS}
        return {**extras, "_format": (FORMAT_VERSION, stored.arrays, stored.description)}
