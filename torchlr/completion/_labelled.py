"""What the models of a matrix share: rows and columns that go by the user's own ids."""

import warnings
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .._checks import check_choice
from .._memory import require_memory
from ..data import Labels, Observations
from ..io import FORMAT_VERSION
from ..sparse import Entries
from ._base import Model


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
