"""`CompletionModel`: a completed matrix, addressed by the user's own ids."""

from dataclasses import replace
from statistics import NormalDist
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
from ...sparse import Entries
from .._base import LabelledModel
from .._lists import best_unseen, with_ids
from ._recent import Rows
from ._report import Outliers, Report, summarize
from ._stored import from_first_pickle, restore_model, store_model


class CompletionModel(LabelledModel):
    """What `complete` and `load` return. `result` tells how the fit went."""

    _KIND: ClassVar[str] = "matrix"
    _PARTS: ClassVar[tuple[str, ...]] = "_known", "_labels", "_report", "result"

    def __init__(
        self, posterior: MatrixPosterior, labels: tuple[Labels, Labels], seen: Entries, result: Result, report: Report
    ) -> None:
        self._labels, self.result, self._report = labels, result, report
        self._known = Rows.without_values(posterior, seen)

    def _with(self, **parts: Any) -> "CompletionModel":
        """A copy with other parts."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), **parts)
        return model

    def _merged(self) -> Rows:
        self._known = self._known.merged(self.shape[0])
        return self._known

    @property
    def _posterior(self) -> MatrixPosterior:
        return self._merged().posterior

    @property
    def _seen(self) -> Entries:
        return self._merged().seen

    @property
    def _common(self) -> MatrixPosterior:
        """A posterior that is right in all but its rows, and costs no merge."""
        return self._known.posterior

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

    def _uncertain(self) -> Rows:
        """What is known, with the covariances, which a fit by least squares finds only now."""
        self._refuse_complex()
        with full_precision(self._like.device):
            self._known = self._known._replace(posterior=self._common.with_covariances(self._known.seen))
        return self._known

    def _with_covariances(self) -> MatrixPosterior:
        return self._uncertain().merged(self.shape[0]).posterior

    def _places(self, rows: Any, cols: Any) -> list[Tensor]:
        return self._positions(rows=rows, cols=cols)

    def predict(self, rows: Any, cols: Any, return_std: bool = False) -> Any:
        """The values at these ids, which broadcast against each other, as a tensor.

        With `return_std`, also the standard deviation of a new measurement there, noise included.
        """
        rows, cols = broadcast_pairs(*self._places(rows, cols))
        return self._predicted(rows, cols) if return_std else self._values(rows, cols)

    def _values(self, rows: Tensor, cols: Tensor) -> Tensor:
        if not self._common.is_linear:
            return self._predicted(rows, cols)[0]
        return self._common.measured(self._means(rows, cols), cols)

    def _means(self, rows: Tensor, cols: Tensor) -> Tensor:
        posterior, places = self._known.about(rows)
        return posterior.means(places, cols)

    def _prediction(self, rows: Tensor, cols: Tensor) -> Prediction:
        rows, cols = broadcast_pairs(rows, cols)
        posterior, places = self._uncertain().about(rows.reshape(-1))
        found, flat_cols = self._like.new_empty(3, rows.numel()), cols.reshape(-1)
        for part in chunks(rows.numel(), 16):
            found[:, part] = torch.stack(posterior.prediction(places[part], flat_cols[part]))
        return Prediction(*found.view(3, *rows.shape))

    def _predicted(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        return self._common.moments(self._prediction(rows, cols), cols)

    def interval(self, rows: Any, cols: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), between which a new measurement at these ids falls with the probability `level`."""
        if not 0 < check_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}")
        rows, cols = self._places(rows, cols)
        return self._interval(rows, cols, level)

    def _interval(self, rows: Tensor, cols: Tensor, level: float) -> tuple[Tensor, Tensor]:
        prediction, posterior, score = self._prediction(rows, cols), self._common, NormalDist().inv_cdf((1 + level) / 2)
        low, high = (posterior.likelihood.quantile(prediction, side * score) for side in (-1, 1))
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
        posterior, places = self._uncertain().about(rows)
        return posterior.draw(places, cols, count, generator)

    def outliers(self) -> Outliers:
        """(rows, cols, values, expected) of the entries that the model distrusts, worst first.

        A fit distrusts entries only under the robust likelihood. `fold_in` also distrusts a value that lies far beyond
        the others given for its row.
        """
        nowhere = self._known.seen.pattern.pointers[:0]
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
        return self._posterior.factor(0), self._posterior.factor(1)

    def dense(self) -> Tensor:
        """The whole matrix, in the order of `row_ids` and `col_ids`."""
        (n, m), (G, H), posterior = self.shape, self.factors(), self._posterior
        require_memory(float(n) * m * G.element_size(), f"a dense {n} x {m} matrix")
        rows, cols = torch.arange(n, device=G.device).unsqueeze(1), torch.arange(m, device=G.device)
        if not posterior.is_linear:
            return self._predicted(rows, cols)[0]
        with full_precision(G.device):
            return posterior.measured((G @ H.mH).add_(posterior.selection(rows, cols)), cols)

    def recommend(self, rows: Any, k: int = 10) -> tuple[Any, Tensor]:
        """(ids, scores) of the `k` best columns that each row has not seen, by predicted value, best first.
        For what people would choose, `torchlr.recommender` makes far better lists.

        Integer ids come as a tensor and others as an array. A row that runs out of columns is padded with
        the score −inf and the id −1, or None. There are never more results than columns.
        """
        (rows,), k = self._positions(rows=rows), check_integer("k", k)
        self._refuse_complex()
        known = self._known
        (posterior, places), seen = known.about(rows), known.seen_by(rows.unique()) if known.recent else known.seen
        H = posterior.factor(1, cols := torch.arange(self.shape[1], device=rows.device))

        def fits(part: Tensor) -> Tensor:
            return (posterior.factor(0, part) @ H.mT).add_(posterior.selection(part[:, None], cols))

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
        known, given = self._uncertain(), (rows, cols, observations.values)
        with full_precision(self._like.device):
            # Entries of columns that the fit had inform only their rows, unless rows have units that all share in.
            if known.posterior.units.axis and not known.posterior.is_cold(1, cols).any():
                known, far = known.folded_apart(self.shape[0], *given, observations.weights)
            else:
                entries = Entries.from_triples(*given, (labels[0].size, labels[1].size), observations.weights)
                known, far = self._merged().folded(entries)
        return self._with(_known=known, _labels=labels, _report=self._report.with_outliers(far))

    def _with_support(self, support: Support | None) -> "CompletionModel":
        support = support and support.to(self._like.device, self._like.dtype)
        return self._with(_known=Rows(replace(self._posterior, support=support), self._seen))

    def _without_rows(self) -> "CompletionModel":
        """The model of the columns alone, into which rows can be folded. Its one row is empty."""
        nowhere, known = torch.full((1,), -1, device=self._like.device), self._uncertain()
        posterior, labels = known.posterior.take(0, nowhere), (Labels(1), self._labels[1])
        report = replace(self._report, distrusted=None)
        return CompletionModel(posterior, labels, known.seen.of_rows(nowhere), self.result, report)

    def _in_units(self, units: Standardization) -> "CompletionModel":
        """The model of the table whose columns, standardized by `units`, this one was fitted to."""
        own = self._posterior.units
        units = Standardization(units.centre + units.scale * own.centre, units.scale * own.scale)
        return self._with(_known=Rows(replace(self._posterior, units=units), self._seen))

    def _estimate_for(self, labels: tuple[Labels, Labels], like: Tensor) -> Estimate:
        """This model's predictions for another set of ids, as a warm start."""
        posterior = self._posterior.without_covariances()
        for axis, (own, theirs) in enumerate(zip(self._labels, labels, strict=True)):
            positions = own.extended(theirs.all_ids(), "the data for a warm start")[1].to(self._like.device)
            if ((positions < 0) | (positions >= len(posterior.sides[axis].means))).all():
                raise ValueError("the model given as init shares no ids with the data")
            posterior = posterior.take(axis, positions)
        return posterior.to(like.device, like.dtype).estimate()

    def _stored(self) -> Stored:
        return store_model(self._posterior, self._labels, self._seen, self.result, self._report)

    @classmethod
    def _restored(cls, stored: Stored) -> "CompletionModel":
        return cls(*restore_model(stored))

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, arrays, description = state.pop("_format", None) or from_first_pickle(state)
        vars(self).update(state, **vars(self._restored(migrated(Stored(self._KIND, arrays, description), version))))
