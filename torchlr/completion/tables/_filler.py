"""`Filler`: a table's low-rank model, with what it takes to turn that model's predictions into fills."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import chunks
from ...bayes import FAR
from ...data import Labels, Observations, Units, column_units, from_array, to_tensor
from ..matrix import CompletionModel, SeriesModel, complete
from ._columns import Columns
from ._doubt import hedged
from ._halves import fragility
from ._landmarks import Landmarks

# Columns are left out of the landmarks in turn. In a wide table several go at once, which hardly changes a row.
_FOLDS = 32
# The most landmarks, and the most cells in all their folds, so that they cost a second or so on any table.
_LANDMARKS, _CELLS = 2000, 1 << 20


class Filler(NamedTuple):
    """Tables are arrays with NaN for their gaps."""

    model: CompletionModel
    columns: Columns
    landmarks: Landmarks

    @classmethod
    def fit(
        cls,
        table: np.ndarray,
        rank: int | None = None,
        *,
        labels: tuple[Labels, Labels] | None = None,
        seed: int = 0,
        **options: Any,
    ) -> "Filler":
        """The `options` are those of `complete`. `labels` only give times to an order."""
        table = table.astype(np.float64, copy=False)
        data = from_array(table)
        (units, varies), positions = column_units(data._entries()), data._labels
        model = _completed(data._labelled(*labels or positions), units, varies, rank, {"seed": seed, **options})
        columns = Columns.of(table, varies.numpy(), units.scale[:-1].numpy())
        if model.order is not None:  # Neighbours in time have done what similar rows would.
            return cls.plain(model)._replace(columns=columns)
        model._labels = positions
        linear, random = cls.plain(model)._replace(columns=columns), np.random.default_rng(seed)
        # Sorting first makes samples independent of the order of the rows.
        sample = table[random.permutation(np.lexsort(np.where(columns.varies, table, 0).T))[:_LANDMARKS]]
        landmarks = linear._landmarks_of(sample)._replace(fragility=linear._fragility(sample, len(table), random))
        return cls(model, columns, landmarks)

    @classmethod
    def plain(cls, model: CompletionModel) -> "Filler":
        """The filler whose fills are the model's own predictions."""
        return cls(model, Columns.unknown(model.shape[1]), Landmarks.none(model.shape[1]))

    def fill(self, table: np.ndarray, bounded: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The table with its gaps filled, each row from its own cells; and the linear model's predictive deviations,
        which are zero for known cells. If `bounded`, fills keep to the sign and the ends that their column shows."""
        filled, deviations = table.astype(np.float64), np.zeros(table.shape)
        columns, landmarks = self.columns, self.landmarks
        incomplete = np.flatnonzero(np.isnan(table).any(1))
        for part in (incomplete[chunk] for chunk in chunks(len(incomplete), max(landmarks.weights.shape))):
            rows, cols = np.nonzero(gaps := np.isnan(filled[part]))
            completed, deviation = self._linear(filled[part], rows, cols)
            points = columns.standardized(completed)
            fills = completed[gaps] + deviation * landmarks.corrections(points, gaps)
            completed[gaps] = fills = columns.in_range(cols, fills, deviation)
            remoteness, is_new = landmarks.remoteness(columns.standardized(completed)), ~landmarks.includes(points)
            bounds = columns.possible[:, cols] if bounded else (-np.inf, np.inf)
            fills = hedged(columns, landmarks, cols, fills.clip(*bounds), deviation, remoteness[rows], is_new[rows])
            filled[part[rows], cols], deviations[part[rows], cols] = fills.clip(*bounds), deviation
        return filled, deviations

    def fill_in_order(self, table: np.ndarray, labels: Labels) -> np.ndarray:
        """Any table with the same columns, filled under a model with an order. Its rows have these `labels`."""
        assert isinstance(self.model, SeriesModel)
        filled, (rows, cols) = table.astype(np.float64), np.nonzero(np.isnan(table))
        means, deviations = self.columns.mean[cols], self.columns.scale[cols]
        if len(rows) < table.size:
            own, theirs = np.nonzero(~np.isnan(table))
            data = Observations(own, theirs, filled[own, theirs], table.shape)._labelled(labels, Labels(table.shape[1]))
            means, deviations = (part.numpy() for part in self.model._predicted_in(data, *map(to_tensor, (rows, cols))))
        if self.model.order == "rows":  # Otherwise a column is a time, and its range says little of a new series.
            means = self.columns.in_range(cols, means, deviations)
        filled[rows, cols] = means.clip(*self.columns.possible[:, cols])
        return filled

    def _linear(self, table: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table as the model completes it once its rows are folded in, and the deviations at some cells."""
        first, known = self.model.shape[0], ~np.isnan(table) & self.columns.varies
        listed = known.copy()
        listed[0, 0] = True  # Observations cannot be empty, but they can be weightless.
        (own, theirs), shape = np.nonzero(listed), (first + len(table), table.shape[1])
        model = self.model.fold_in(
            Observations(first + own, theirs, np.nan_to_num(table[listed]), shape, known[listed])
        )
        G, H = model.factors()
        completed = np.where(np.isnan(table), (G[first:] @ H.mT).numpy(), table)
        return completed, model.predict(first + rows, cols, return_std=True)[1].numpy()

    def _fragility(self, sample: np.ndarray, count: int, random: np.random.Generator) -> float:
        """From a `sample` of the table's `count` rows and, if it is wide, of its columns."""
        sample, varying = sample[: _CELLS // sample.shape[1] + 1], np.flatnonzero(self.columns.varies)
        points = self.columns.standardized(self._linear(sample, varying[:0], varying[:0])[0]) * np.sqrt(len(varying))
        distinct = np.unique(points[:, random.permutation(varying)[:_FOLDS]], axis=0)
        # The rows' biases are one more component.
        return fragility(distinct, self.model.rank + 1, count * len(distinct) / len(sample))

    def _landmarks_of(self, sample: np.ndarray) -> Landmarks:
        width = sample.shape[1]
        folds = np.arange(width) % min(width, _FOLDS)
        sample = sample[: max(1, _CELLS // ((2 + folds.max()) * width))]
        # One copy of the sample for each fold of columns to hide, and a last with none hidden.
        copies = np.where((np.arange(2 + folds.max())[:, None] == folds)[:, None], np.nan, sample)
        rows, cols = np.meshgrid(np.arange(len(sample)), np.arange(width), indexing="ij")
        completed, deviations = self._linear(copies.reshape(-1, width), folds * len(sample) + rows, cols)
        completed = completed.reshape(copies.shape)
        points = self.columns.standardized(completed)

        def residuals() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for column, fold in enumerate(folds):
                known = ~np.isnan(sample[:, column]) & self.columns.varies[column]
                errors = (sample[known, column] - completed[fold, known, column]) / deviations[known, column]
                yield points[fold, known], errors.clip(-FAR, FAR)  # An outlier says little of its neighbours.

        return Landmarks.fitted(points[-1], residuals())


def _completed(
    data: Observations, units: Units, varies: Tensor, rank: int | None, options: dict[str, Any]
) -> CompletionModel:
    data._is_table = True
    if isinstance(ridge := options.get("regularization", "auto"), str):
        return complete(data, rank, **options)
    # A given penalty weighs all columns alike. Without one there are no biases, and so no centres either.
    scales = units.scale.where(pad(varies, (0, 1)), units.centre.abs().where(units.centre != 0, 1.0))
    units = Units(units.centre * bool(ridge), scales)
    data = Observations(
        data.rows, data.cols, (data.values - units.centre[data.cols]) / units.scale[data.cols], data.shape
    )
    data._is_table = True
    return complete(data, rank, **options)._in_units(units)
