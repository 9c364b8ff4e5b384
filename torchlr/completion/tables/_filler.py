"""`Filler`: a table's low-rank model, with the mixtures that refine it. It fills any table with the same columns."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import chunks
from ...bayes import Support, regressors
from ...data import Labels, Observations, RowTimes, Standardization, column_standardization, from_array
from ..matrix import CompletionModel, SeriesModel, complete
from ._columns import shifts_of
from ._mixture import Mixtures

# The mixtures are fitted to a sample of so many rows, which bounds their cost.
_SAMPLE = 8192
# A loose relation is held back as if by so many rows that show none.
_PRIOR_ROWS = 10
# A row is remote beyond so many times the mean square distance that its components expect.
_REMOTE = 2.5
# A fill goes half of the way beyond its column's range if it lies so many standard deviations beyond.
_SURE = 3.0
_LINEAR = "auto", "gaussian", "robust"


class Filler(NamedTuple):
    """Tables are arrays of numbers, with NaN for their gaps.

    `summary` holds each column's least value, greatest value, mean and standard deviation on the model's scale, over
    `size` rows; and the share of its variance that an exact fit may hide, since two values always lie on a line.
    """

    model: CompletionModel
    summary: Tensor
    size: int
    mixtures: Mixtures | None = None

    @classmethod
    def fit(
        cls, table: np.ndarray, rank: int | None, labels: tuple[Labels, Labels], times: RowTimes | None, **options: Any
    ) -> "Filler":
        """The `options` are those of `complete`. `labels` and `times` serve only an order."""
        table, random = table.astype(np.float64), np.random.default_rng(options.get("seed", 0))
        data, model, latent = from_array(table), None, torch.from_numpy(table)
        positions, support = data._labels, Support.of(data._entries(), by_column=True)
        if options.get("order", "auto") is not None:
            data._labels, data._rows = labels, times
            if (model := _completed(data, rank, options)).order is not None:
                return cls(model, _summary(latent), len(table))  # Neighbours in time do what similar rows would.
            options |= {"order": None, "checkpoint": None}

        # Sorting first makes the sample independent of the order of the rows.
        varies = np.fmax.reduce(table) > np.fmin.reduce(table)
        sample = torch.from_numpy(random.permutation(np.lexsort(np.where(varies, table, 0).T))[:_SAMPLE])
        # A given penalty or a likelihood with a scale of its own asks for that very model.
        is_free = isinstance(options.get("regularization", ""), str) and options.get("likelihood", "auto") in _LINEAR
        if is_free:
            shifts = torch.from_numpy(shifts_of(table, sample.numpy()))
            support = support._replace(shift=pad(shifts, (0, 1), value=torch.inf))
            latent = Support(*(part[:-1] for part in support)).latent(latent)
        if model is None or not support.is_linear:
            model = _completed(from_array(latent), rank, options)
        model._labels, units = positions, model._posterior.units.to("cpu", latent.dtype)
        if units.axis and model._posterior.learned and model._posterior.likelihood.is_linear:
            # The model's scales are trimmed. One of n values that lay over n of them out would swamp its column's mean.
            centre, reach = units.centre[:-1], units.scale[:-1] * len(table)
            latent = latent.clamp(centre - reach, centre + reach)
        filler = cls(model._with_support(support), _summary(latent), len(table))
        # Rows with scales of their own have no distribution in common.
        if not (is_free and model._posterior.units.axis and Mixtures.sizes_for(len(table), int(varies.sum()))):
            return filler
        rows = filler._standardized(_without_outliers(latent, model, 0)[sample])
        return filler._replace(mixtures=filler._prior().refined(rows, random))

    @property
    def _varies(self) -> Tensor:
        return self.summary[1] > self.summary[0]

    def _standardized(self, latent: Tensor) -> Tensor:
        return ((latent - self.summary[2]) / self.summary[3])[:, self._varies]

    def _prior(self) -> Mixtures:
        """The low-rank model's mean and covariance of a new row, standardized."""
        posterior, cols = self.model._with_covariances().to("cpu", torch.float64), self._varies.nonzero()[:, 0]
        mean, variance, noise = posterior.prediction(torch.full_like(cols, -1), cols)
        loadings = regressors(posterior.cols.means[cols], posterior.biased) * posterior.units.scale[cols, None]
        low, high, centre, scale = self.summary[:4, cols]
        covariance = loadings @ posterior.rows.prior.spread @ loadings.mT
        covariance.diagonal().clamp_(min=variance + noise)
        return Mixtures.single((mean.clamp(low, high) - centre) / scale, covariance / scale / scale[:, None])

    def fill(self, table: np.ndarray, labels: Labels | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The table with its gaps filled, and the fills' predictive deviations. Without an order, each row is filled
        from its own cells. With one, the rows are new and have these `labels`, or else are the fitted ones."""
        filled = torch.from_numpy(table.astype(np.float64))
        deviations, incomplete = torch.zeros_like(filled), filled.isnan().any(1).nonzero()[:, 0]
        parts = [incomplete[part] for part in chunks(len(incomplete), 16 * table.shape[1])]
        for rows in [slice(None)] if self.model.order and parts else parts:
            gaps = (cells := filled[rows]).isnan()
            means, spreads = self._in_order(cells, labels) if self.model.order else self._predicted(cells)
            filled[rows], deviations[rows] = means.where(gaps, cells), spreads * gaps
        return filled.numpy(), deviations.numpy()

    def _in_order(self, table: Tensor, labels: Labels | None) -> Tensor:
        """New rows are more series if the columns are times, and otherwise another stretch of the same ones."""
        assert isinstance(self.model, SeriesModel)
        if labels is None:
            return at_gaps(self.model, table)
        if table.isnan().all():
            return self.summary[2:4]
        if self.model.order == "columns":
            model = self.model._with(_labels=(Labels(self.model.shape[0]), self.model._labels[1]))
            return at_gaps(fold_rows(model, table), table)
        return at_gaps(self.model._of_stretch(from_array(table)._labelled(labels, Labels(table.shape[1]))), table)

    def _predicted(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions and deviations for the gaps of these rows. Other cells hold no meaning."""
        (low, high, centre, *_), varies, posterior = self.summary, self._varies, self.model._common
        assert posterior.support is not None
        support = Support(*(part[:-1] for part in posterior.support.to("cpu", table.dtype)))
        # The logarithm of a value below all that the fit saw may not exist.
        least = support.unbounded().measured(low).maximum(torch.nextafter(-support.shift, torch.abs(support.shift)))
        table = table.where(varies, torch.nan).clamp_min(least.where(support.shift.isfinite(), -torch.inf))
        if self.mixtures is None:
            means, deviations = at_gaps(fold_rows(self.model, table)._with_support(None), table)
            means = means.where(varies, centre)
        else:
            means, deviations = self._refined(self.mixtures, table, support.latent(table))
        # The mean of a logarithm that is very uncertain would lie beyond every value, or overflow.
        fills, deviations = support.moments(means, deviations)
        return fills.minimum(support.measured(means.maximum(high))), deviations

    def _refined(self, mixtures: Mixtures, table: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The same by the `mixtures`, on the model's scale, on which the table is `latent`."""
        (low, high, centre, scale, by_chance), varies, posterior = self.summary, self._varies, self.model._common
        if self.model.likelihood == "robust":
            latent = _without_outliers(latent, fold_rows(self.model._without_rows(), table), 1)
        # A loose relation says nothing far beyond the values from which it was learned.
        near = latent.clamp(low - scale, high + scale) if posterior.learned else latent
        fills, variances, remoteness = mixtures.predicted(self._standardized(near))
        # What was cut off counts too, but no one cell makes a row remote.
        cut = (self._standardized(latent) - self._standardized(near)).square()
        remoteness += cut.nan_to_num(0.0).sort(1).values[:, :-1].sum(1) / (~cut.isnan()).sum(1).clamp_min(1)
        # If a relation fails, the best guess is the mean. The odds of that grow with its looseness and with the row's
        # remoteness, and fall with the number of rows that showed it.
        looseness, beyond = variances.clamp_max(1), (remoteness[:, None] / _REMOTE - 1).clamp_min(0)
        odds = looseness.maximum(by_chance[varies]) * beyond + looseness * _PRIOR_ROWS / self.size
        means, deviations = centre.expand_as(table).clone(), torch.zeros_like(table)
        means[:, varies] += scale[varies] * fills / (1 + odds)
        deviations[:, varies] = scale[varies] * variances.sqrt()
        # A fill leaves its column's range only as far as it is sure to.
        excess = means - means.clamp(low, high)
        means -= (excess / (1 + (excess / (_SURE * deviations)).square())).nan_to_num(0.0)
        deviations[:, varies] = deviations[:, varies].hypot(centre[varies] + scale[varies] * fills - means[:, varies])
        return means, deviations.minimum(scale)


def fold_rows(model: CompletionModel, table: Tensor) -> CompletionModel:
    """The model with the rows of a table after its own."""
    first, known = model.shape[0], ~table.isnan()
    listed = known.clone()
    listed[0, 0] = True  # Observations cannot be empty, but they can be weightless.
    (rows, cols), shape = listed.nonzero().T, (first + len(table), table.shape[1])
    return model.fold_in(Observations(first + rows, cols, table[listed].nan_to_num(), shape, known[listed]))


def at_gaps(model: CompletionModel, table: Tensor) -> Tensor:
    """The predictions and deviations for a table that is the model's last rows, stacked. Known cells get zeros."""
    (rows, cols), found = table.isnan().nonzero().T.to(model._like.device), table.new_zeros(2, *table.shape)
    found[:, table.isnan()] = torch.stack(model._predicted(model.shape[0] - len(table) + rows, cols)).to(table)
    return found


def _without_outliers(table: Tensor, model: CompletionModel, first: int) -> Tensor:
    """The table with gaps where the model, whose row `first` is the table's first, distrusts it."""
    if (outliers := model._report.distrusted) is None:
        return table
    return table.index_put((outliers[0].cpu() - first, outliers[1].cpu()), table.new_tensor(torch.nan))


def _summary(table: Tensor) -> Tensor:
    """A column with no value counts as constant at zero."""
    low, high = (torch.from_numpy(extreme.reduce(table.numpy())) for extreme in (np.fmin, np.fmax))
    centre = table.nanmean(0).where(high > low, low)
    values = 1 + (table.sort(0).values.diff(dim=0) > 0).sum(0)
    return torch.stack([low, high, centre, (table - centre).square().nanmean(0).sqrt(), 0.5**values]).nan_to_num(0.0)


def _completed(data: Observations, rank: int | None, options: dict[str, Any]) -> CompletionModel:
    data._is_table = True
    if isinstance(ridge := options.get("regularization", "auto"), str):
        return complete(data, rank, **options)
    # A given penalty weighs all columns alike. Without one there are no biases, and so no centres either.
    units, varies = column_standardization(data._entries())
    scales = units.scale.where(pad(varies, (0, 1)), units.centre.abs().where(units.centre != 0, 1.0))
    units = Standardization(units.centre * bool(ridge), scales)
    values = (data.values - units.centre[data.cols]) / units.scale[data.cols]
    data = Observations(data.rows, data.cols, values, data.shape)
    data._is_table = True
    return complete(data, rank, **options)._in_units(units)
