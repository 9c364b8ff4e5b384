"""`CompletionModel`: a completed matrix, addressed by the user's own ids."""

import dataclasses
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._checks import check_integer, check_number
from ..._memory import chunks, require_memory
from ...bayes import MatrixPosterior, Prediction, Support
from ...data import Labels, Standardization, broadcast_pairs
from ...io import Stored, as_observations, migrated
from ...linalg import full_precision
from ...objectives import Estimate
from ...optim import Result
from ...sparse import Entries, pair_products
from .._base import LabelledModel
from .._lists import best_unseen, with_ids
from ._cold_start import selection_at, with_selection
from ._recent import Recent, Rows
from ._report import Outliers, Report, summarize
from ._stored import from_first_pickle, restore_model, store_model


class CompletionModel(LabelledModel):
    """What `complete` and `load` return. `result` tells how the fit went."""

    _KIND: ClassVar[str] = "matrix"
    _PARTS: ClassVar[tuple[str, ...]] = "_posterior", "_labels", "_seen", "_report", "result", "_recent"
    # After a fold-in, until something needs all rows at once, this stands in for `_posterior` and `_seen`.
    _recent: Recent | None = None

    def __init__(
        self, posterior: MatrixPosterior, labels: tuple[Labels, Labels], seen: Entries, result: Result, report: Report
    ) -> None:
        self._posterior, self._labels, self.result, self._report = posterior, labels, result, report
        self._seen = _without_values(seen, posterior)

    @cached_property
    def _posterior(self) -> MatrixPosterior:
        return self._merged().posterior

    @cached_property
    def _seen(self) -> Entries:
        return self._merged().seen

    def _merged(self) -> Rows:
        if (recent := self._recent) is not None:
            posterior, seen = recent.merged(self.shape[0])
            self._posterior, self._seen, self._recent = posterior, _without_values(seen, posterior), None
        return Rows(self._posterior, self._seen)

    @property
    def _common(self) -> MatrixPosterior:
        """A posterior that is right in all but its rows."""
        return self._posterior if (recent := self._recent) is None else recent.base.posterior

    def _about(self, rows: Tensor, certain: bool = False) -> tuple[MatrixPosterior, Tensor]:
        """A posterior that covers these rows, with covariances unless they are taken as `certain`; and their places."""
        if (recent := self._recent) is None:
            return self._posterior if certain else self._with_covariances(), rows
        members, places = rows.unique(return_inverse=True)
        return recent.posterior_of(members), places.where(rows >= 0, -1)

    @property
    def rank(self) -> int:
        """The number of factors, not counting biases."""
        return self._common.rank

    @property
    def likelihood(self) -> str:
        """The likelihood that was asked for or, under "auto", chosen."""
        return self._common.likelihood.name

    @property
    def order(self) -> str | None:
        """The axis that is ordered in time, "rows" or "columns"; or None."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]} x {self.shape[1]}, rank {self.rank}, {self.result.status.value})"

    @property
    def _like(self) -> Tensor:
        return self._common.rows.means

    def _refuse_complex(self) -> None:
        if self._like.is_complex():
            raise TypeError("a complex model gives values and factors, but no deviations, draws, rankings or fold-in")

    def _with_covariances(self) -> MatrixPosterior:
        self._refuse_complex()
        with full_precision(self._like.device):
            self._posterior = self._posterior.with_covariances(self._seen)
        return self._posterior

    def _places(self, rows: Any, cols: Any) -> list[Tensor]:
        return self._positions(rows=rows, cols=cols)

    def predict(self, rows: Any, cols: Any, return_std: bool = False) -> Any:
        """The values at these ids, which broadcast against each other, as a tensor.

        With `return_std`, also the standard deviation of a new measurement there, noise included.
        """
        rows, cols = broadcast_pairs(*self._places(rows, cols))
        return self._predicted(rows, cols) if return_std else self._values(rows, cols)

    def _values(self, rows: Tensor, cols: Tensor) -> Tensor:
        posterior = self._common
        return (
            posterior.measured(self._means(rows, cols), cols) if posterior.is_linear else self._predicted(rows, cols)[0]
        )

    def _means(self, rows: Tensor, cols: Tensor) -> Tensor:
        (posterior, places), factors, indices = self._about(rows, certain=True), [], []
        for side, factor, wanted in (
            (posterior.rows, posterior.row_factor, places),
            (posterior.cols, posterior.column_factor, cols),
        ):
            wanted, size = wanted.reshape(-1), len(side.means)
            every = torch.arange(-1, min(size, len(wanted)), device=wanted.device)
            # A factor for each pair, or for each row or column if those are fewer.
            factors.append(factor(wanted if len(wanted) < size else every))
            indices.append(every[1:] if len(wanted) < size else wanted + 1)
        means = pair_products(indices[0], indices[1], factors[0], factors[1]).view(rows.shape)
        return means.add_(selection_at(posterior, rows, places, cols))

    def _prediction(self, rows: Tensor, cols: Tensor) -> Prediction:
        rows, cols = broadcast_pairs(rows, cols)
        posterior, places = self._about(rows)
        found, flat_rows, flat_cols = self._like.new_empty(3, rows.numel()), places.reshape(-1), cols.reshape(-1)
        for part in chunks(rows.numel(), 16):
            found[:, part] = torch.stack(posterior.prediction(flat_rows[part], flat_cols[part]))
        mean, variance, noise = found.view(3, *rows.shape)
        return Prediction(mean + selection_at(posterior, rows, places, cols), variance, noise)

    def _predicted(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        return self._common.moments(self._prediction(rows, cols), cols)

    def interval(self, rows: Any, cols: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), between which a new measurement at these ids falls with the probability `level`."""
        if not 0 < check_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}")
        rows, cols = self._places(rows, cols)
        return self._interval(rows, cols, level)

    def _interval(self, rows: Tensor, cols: Tensor, level: float) -> tuple[Tensor, Tensor]:
        prediction, posterior = self._prediction(rows, cols), self._common
        low, high = (posterior.likelihood.quantile(prediction, (1 + side * level) / 2) for side in (-1, 1))
        return posterior.measured(low, cols), posterior.measured(high, cols)

    def sample(self, rows: Any, cols: Any, n: int = 1, *, seed: int = 0) -> Tensor:
        """`n` draws of new measurements at these ids, along a new first axis.

        Each draw is joint: cells of one row or column vary together, as multiple imputation needs.
        """
        rows, cols = broadcast_pairs(*self._places(rows, cols))
        n, generator = check_integer("n", n), torch.Generator().manual_seed(check_integer("seed", seed, 0))
        require_memory(float(n) * rows.numel() * self._like.element_size(), f"{n} draws of {rows.numel()} cells")
        with full_precision(self._like.device):
            draws = self._draws(rows.reshape(-1), cols.reshape(-1), n, generator)
        return self._common.measured(draws.view(n, *rows.shape), cols)

    def _draws(self, rows: Tensor, cols: Tensor, count: int, generator: torch.Generator) -> Tensor:
        posterior, places = self._about(rows)
        return posterior.draw(places, cols, selection_at(posterior, rows, places, cols), count, generator)

    def outliers(self) -> Outliers:
        """(rows, cols, values, expected) of the entries that the model distrusts, worst first.

        A fit distrusts entries only under the robust likelihood. `fold_in` also distrusts a value that lies far beyond
        the others given for its row.
        """
        nowhere = self._seen.pattern.pointers[:0]
        rows, cols, values = self._report.distrusted or (nowhere, nowhere, self._like.new_empty(0))
        expected, deviation = self._predicted(rows, cols)
        order = ((values - expected).abs() / deviation).argsort(descending=True)
        ids = self._labels[0].decode(rows[order]), self._labels[1].decode(cols[order])
        return Outliers(*ids, values[order].to(expected), expected[order])

    def summary(self) -> str:
        """What was read, chosen and reached, beside the error of row and column means."""
        return summarize(self._posterior, self._report, self._seen, self.result)

    def factors(self) -> tuple[Tensor, Tensor]:
        """(G, H) with the fit G Hᵀ: the predictions before they are held to a scale, or their log-odds or logarithms
        under the binary, Poisson and log-normal likelihoods. Biases, if any, take the last two columns."""
        rows, cols = (torch.arange(size, device=self._like.device) for size in self.shape)
        return self._posterior.row_factor(rows), self._posterior.column_factor(cols)

    def dense(self) -> Tensor:
        """The whole matrix, in the order of `row_ids` and `col_ids`."""
        (n, m), (G, H), posterior = self.shape, self.factors(), self._posterior
        require_memory(float(n) * m * G.element_size(), f"a dense {n} x {m} matrix")
        rows, cols = torch.arange(n, device=G.device).unsqueeze(1), torch.arange(m, device=G.device)
        if not posterior.is_linear:
            return self._predicted(rows, cols)[0]
        with full_precision(G.device):
            return posterior.measured((G @ H.mH).add_(selection_at(posterior, rows, rows, cols)), cols)

    def recommend(self, rows: Any, k: int = 10) -> tuple[Any, Tensor]:
        """(ids, scores) of the `k` best columns that each row has not seen, by predicted value, best first.
        For what people would choose, `torchlr.recommender` makes far better lists.

        Integer ids come as a tensor and others as an array. A row that runs out of columns is padded with
        the score −inf and the id −1, or None. There are never more results than columns.
        """
        (rows,), k = self._positions(rows=rows), check_integer("k", k)
        self._refuse_complex()
        if (recent := self._recent) is None:
            posterior, seen, members, places = self._posterior, self._seen, None, rows
        else:
            members, places = rows.unique(return_inverse=True)
            posterior, seen = recent.rows_of(members)
        H = posterior.column_factor(cols := torch.arange(self.shape[1], device=rows.device))

        def fits(part: Tensor) -> Tensor:
            own = part if members is None else members[part]
            return (posterior.row_factor(part) @ H.mT).add_(selection_at(posterior, own[:, None], part[:, None], cols))

        # The fit also orders the columns that tie at the end of a scale. Scores leave out its uncertainty.
        best, found = best_unseen(fits, places.flatten(), seen.pattern, k)
        scores = posterior.moments(Prediction(best, torch.zeros_like(best), torch.zeros_like(best)), found)[0]
        return with_ids(self._labels[1], scores.where(best > -torch.inf, best), found, rows.shape)

    def fold_in(self, data: Any, axis: str | None = None) -> "CompletionModel":
        """A new model that also knows `data`, without a new fit. This model is unchanged.

        Ids that are new become rows or columns, and entries of known rows refine those rows. A bare matrix has
        no ids, so it is appended: as "rows" if it is as wide as the model, as "columns" if it is as high.
        `axis` says which, where both would fit.
        """
        self._refuse_complex()
        observations = as_observations(data).to(self._like.device, self._like.dtype)
        labels, (rows, cols) = self._placed(data, observations, axis, 8.0 * (self.rank + 2) ** 2)
        values, weights, common = observations.values, observations.weights, self._common
        with full_precision(self._like.device):
            # Entries of columns that the fit had inform only their rows, unless rows have units that all share in.
            if common.units.axis and not common.is_cold(1, cols).any():
                model, recent = CompletionModel.__new__(CompletionModel), self._recent
                if recent is None or recent.is_full:
                    recent = Recent.none(Rows(self._with_covariances(), self._seen))
                model._labels, model.result = labels, self.result
                model._recent, far = recent.folded(rows, cols, values, weights)
            else:
                entries = Entries.from_triples(rows, cols, values, (labels[0].size, labels[1].size), weights)
                (posterior, seen), far = Rows(self._with_covariances(), self._seen).folded(entries)
                model = CompletionModel(posterior, labels, seen, self.result, self._report)
        model._report = self._report
        if len(far[0]):
            before = self._report.distrusted or [part[:0] for part in far]
            distrusted: Any = tuple(torch.cat([old.to(new), new]) for old, new in zip(before, far, strict=True))
            model._report = dataclasses.replace(self._report, distrusted=distrusted)
        return model._with_source(self._source)

    def _with_support(self, support: Support | None) -> "CompletionModel":
        model, support = object.__new__(type(self)), support and support.to(self._like.device, self._like.dtype)
        posterior = dataclasses.replace(self._posterior, support=support)
        vars(model).update(vars(self), _posterior=posterior)
        return model

    def _without_rows(self) -> "CompletionModel":
        """The model of the columns alone, into which rows can be folded. Its one row is empty."""
        nowhere = torch.full((1,), -1, device=self._like.device)
        posterior = self._with_covariances().of_rows(nowhere)
        fitted = torch.zeros_like(nowhere, dtype=torch.bool), posterior.fitted[1]
        selection = posterior.selection and (self._like.new_zeros(1), posterior.selection[1])
        posterior = dataclasses.replace(posterior, fitted=fitted, selection=selection)
        report = dataclasses.replace(self._report, distrusted=None)
        return CompletionModel(
            posterior, (Labels(1), self._labels[1]), self._seen.of_rows(nowhere), self.result, report
        )

    def _in_units(self, units: Standardization) -> "CompletionModel":
        """The model of the table whose columns, standardized by `units`, this one was fitted to."""
        own = self._posterior.units
        posterior = dataclasses.replace(
            self._posterior, units=Standardization(units.centre + units.scale * own.centre, units.scale * own.scale)
        )
        return CompletionModel(posterior, self._labels, self._seen, self.result, self._report)

    def _estimate_for(self, labels: tuple[Labels, Labels], like: Tensor) -> Estimate:
        """This model's predictions for another set of ids, as a warm start."""
        places = []
        for own, theirs, side in zip(self._labels, labels, (self._posterior.rows, self._posterior.cols), strict=True):
            positions = own.extended(theirs.all_ids(), "the data for a warm start")[1].to(self._like.device)
            places.append(positions.masked_fill(positions >= len(side.means), -1))
        if any((positions < 0).all() for positions in places):
            raise ValueError("the model given as init shares no ids with the data")
        return self._posterior.take(*places).to(like.device, like.dtype).estimate()

    def _stored(self) -> Stored:
        return store_model(self._posterior, self._labels, self._seen, self.result, self._report)

    @classmethod
    def _restored(cls, stored: Stored) -> "CompletionModel":
        return cls(*restore_model(stored))

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, arrays, description = state.pop("_format", None) or from_first_pickle(state)
        vars(self).update(state, **vars(self._restored(migrated(Stored(self._KIND, arrays, description), version))))


def concluded(posterior: MatrixPosterior, entries: Entries, order: str | None, is_table: bool) -> MatrixPosterior:
    """A fit's posterior with what its `entries` show beside: the possible values, and the effects of selection.

    Least squares gives the plain product of its factors, which may be exact beyond any value that was seen.
    """
    if not (posterior.learned or order):
        return posterior
    entries, by_column = entries.merged(), order != "columns" and (is_table or posterior.units.has_unlike_columns)
    posterior = dataclasses.replace(posterior, support=Support.of(entries, by_column, order is not None))
    return posterior if order or is_table or not posterior.is_linear else with_selection(posterior, entries)


def _without_values(seen: Entries, posterior: MatrixPosterior) -> Entries:
    """A model keeps only where the entries lie."""
    return Entries(seen.pattern, posterior.rows.noise.new_zeros(()).expand(len(seen.values)), seen.weights)
