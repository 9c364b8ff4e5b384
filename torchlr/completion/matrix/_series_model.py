"""`SeriesModel`: a completed matrix whose rows or columns follow each other in time."""

from typing import Any

import torch
from torch import Tensor

from ..._checks import check_integer
from ..._memory import require_memory
from ...bayes import Belief, Chain, Prediction, Series
from ...data import Clock, Labels, Observations, as_ids, broadcast_pairs
from ...io import Stored, as_observations
from ...linalg import full_precision
from ...optim import Result
from ...sparse import Entries
from .._labelled import LabelledModel, warn_of_unknown
from .._lists import best_unseen, with_ids
from .._stored_chain import chain_arrays, restore_chain
from ._continuation import continued
from ._model import CompletionModel
from ._options import ORDERS
from ._ordering import Timeline, times_of
from ._report import Report, summarize
from ._stored import restore_model


class SeriesModel(CompletionModel):
    """What `complete` returns if it uses an order. Ids along that axis are times, and need not have been seen.

    Its `_belief` is the fit without order, and serves only as a start for later fits.
    """

    _KIND = "series"
    _PARTS = *CompletionModel._PARTS, "_timeline"

    def __init__(
        self,
        belief: Belief,
        labels: tuple[Labels, Labels],
        seen: Entries,
        result: Result,
        report: Report,
        timeline: Timeline,
    ) -> None:
        super().__init__(belief.without_covariances(), labels, seen, result, report)
        self._timeline = timeline

    @property
    def rank(self) -> int:
        return self._timeline.chain.dynamics.rank

    @property
    def order(self) -> str:
        return ORDERS[self._timeline.axis]

    def _by_time(self, pair: Any) -> Any:
        """A (rows, cols) pair as (times, series), or back."""
        return pair[::-1] if self._timeline.axis else pair

    def _times(self, places: Tensor) -> Tensor:
        """Places along time are times already, or else positions."""
        _, axis, clock, _ = self._timeline
        return places if places.is_floating_point() else times_of(clock, self._labels[axis])[places.cpu()]

    def _places(self, rows: Any, cols: Any) -> list[Tensor]:
        """The time and the series' position of each id, on the CPU."""
        (moments, series), (time_name, name) = self._by_time((rows, cols)), self._by_time(("rows", "cols"))
        (own, theirs), clock = self._by_time(self._labels), self._timeline.clock
        ids = as_ids(moments, time_name)
        times = torch.as_tensor(clock.times(ids, own), dtype=torch.float64, device="cpu")
        if clock.kind != "positions" and (odd := ids[times.isnan().numpy()]).size:
            raise TypeError(f"{time_name} holds {odd[:1].tolist()[0]!r}, but the model's {self.order} are {clock.kind}")
        positions = theirs.encode(series, name).cpu()
        warn_of_unknown({time_name: times.isnan(), name: positions < 0})
        return list(self._by_time((times, positions)))

    def _flat(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        times, series = self._by_time(broadcast_pairs(rows, cols))
        return self._times(times).reshape(-1), series.reshape(-1).to(self._like.device)

    def _in_own_units(self, standardized: Tensor, series: Tensor) -> Tensor:
        units = self._timeline.units
        return (units.centre[series] + units.scale[series] * standardized).to(self._like)

    def _means(self, rows: Tensor, cols: Tensor) -> Tensor:
        times, series = self._flat(rows, cols)
        with full_precision(series.device):
            return self._in_own_units(self._timeline.chain.predicted(times, series, False)[0], series).view(rows.shape)

    def _prediction(self, rows: Tensor, cols: Tensor) -> Prediction:
        (times, series), (chain, _, _, units) = self._flat(rows, cols), self._timeline
        with full_precision(series.device):
            mean, variance = chain.predicted(times, series, True)
        variance, shape = (variance * units.scale[series] ** 2).to(self._like), broadcast_pairs(rows, cols)[0].shape
        parts = self._in_own_units(mean, series), variance, torch.zeros_like(variance)
        return Prediction(*(part.view(shape) for part in parts))

    def _draws(self, rows: Tensor, cols: Tensor, count: int, generator: torch.Generator) -> Tensor:
        times, series = self._flat(rows, cols)
        latent = self._in_own_units(self._timeline.chain.draws(times, series, count, generator), series)
        return self._belief.likelihood.measured(latent, *latent.new_zeros(2, 1))

    def _everywhere(self) -> tuple[Tensor, Tensor]:
        n, m = self.shape
        require_memory(32.0 * n * m, f"a dense {n} x {m} matrix")
        return broadcast_pairs(torch.arange(n, device="cpu").unsqueeze(1), torch.arange(m, device="cpu"))

    def dense(self) -> Tensor:
        return self._values(*self._everywhere())

    def factors(self) -> tuple[Tensor, Tensor]:
        """(G, H) with `dense()`, or its logarithm's median, as G Hᵀ. The first `rank` columns are the factors and
        their loadings. The cycles follow, and then each series' own part, so they are as large as the matrix."""
        (chain, axis, clock, units), table = self._timeline, self._means(*self._everywhere())
        table = table.mT if axis else table
        with full_precision(table.device):
            G = chain.components_at(times_of(clock, self._labels[axis])).to(table)
            H = (chain.dynamics.H * units.scale[:-1, None]).to(table)
            rest = table - G @ H.mT
        identity = torch.eye(min(table.shape), dtype=G.dtype, device=G.device)
        left, right = (rest, identity) if len(G) >= len(H) else (identity, rest.mT)
        return self._by_time((torch.cat([G, left], 1), torch.cat([H, right], 1)))

    def recommend(self, rows: Any, k: int = 10) -> tuple[Any, Tensor]:
        (places,), k = LabelledModel._positions(self, rows=rows), check_integer("k", k)
        cols = torch.arange(self.shape[1], device="cpu")

        def scores_of(part: Tensor) -> Tensor:
            own = part.cpu() if self._timeline.axis else self._times(part).where(part.cpu() >= 0, torch.nan)
            return self._values(*broadcast_pairs(own.unsqueeze(1), cols))

        return with_ids(self._labels[1], *best_unseen(scores_of, places.flatten(), self._seen.pattern, k), places.shape)

    def summary(self) -> str:
        (chain, axis, clock, _), rank = self._timeline, self.rank
        dynamics, by = chain.dynamics, "positions" if self._labels[axis].ids is None else clock.kind
        # A cycle that the loadings have let die is not worth a mention.
        strengths = dynamics.H[:, rank + 1 :].square().mean(0).view(2, -1).sum(0).cpu()
        periods = [clock.duration(1 / float(f)) for f in dynamics.frequencies[strengths > 1e-3]]
        memories = (clock.duration(float(own.median())) for own in (dynamics.factor_memories, dynamics.memories))
        lines = {"rank": str(rank), "noise": "", "order": f"{self.order}, by their {by}; {self._report.order}"}
        lines["memory"] = "typically {} for a factor, and {} for a series' own part".format(*memories)
        return summarize(self._belief, self._report, self._seen, self.result, **lines, periods=", ".join(periods))

    def _cells(self, entries: Entries) -> Entries:
        """New entries with times as their rows, and values on the likelihood's scale."""
        if entries.weights is not None and not (entries.weights == entries.weights[:1]).all():
            raise ValueError("a model with an order takes no weights")
        return self._belief.likelihood.latent(entries.T if self._timeline.axis else entries)

    def _continued(self, entries: Entries, times: Tensor) -> Timeline:
        cells = self._cells(entries)
        series = torch.arange(cells.shape[1], device=cells.values.device)
        return continued(self._timeline, cells, times, self._belief.is_late(1 - self._timeline.axis, series))

    def fold_in(self, data: Any, axis: str | None = None) -> "SeriesModel":
        """A new model whose series go on with `data`, or that has more series. The fit's own series keep their laws."""
        observations = as_observations(data).to(self._like.device, self._like.dtype)
        along, clock = self._timeline.axis, self._timeline.clock
        labels, entries = self._located(data, observations, axis, 8.0 * (self.rank + 2) ** 2)
        if (odd := (times := times_of(clock, labels[along])).isnan()).any():
            found = labels[along].all_ids()[odd.numpy()].tolist()[0]
            raise TypeError(f"data has the id {found!r}, but the model's {self.order} are {clock.kind}")
        with full_precision(self._like.device):
            timeline = self._continued(entries.without_weightless(), times)
        parts = self._belief, labels, self._seen.joined(entries), self.result, self._report
        return SeriesModel(*parts, timeline)._with_source(self._source)

    def _predicted_in(self, data: Observations, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        """Means and deviations at positions of another table with the same columns. Its rows are more series, or else
        another stretch of the same ones, whose time is found from the cycles if it has no dates."""
        (chain, axis, clock, units), labels, count = self._timeline, data._labels[0], self.shape[0]
        if axis:
            entries = Entries.from_triples(
                data.rows + count, data.cols, data.values, (count + labels.size, self.shape[1])
            )
            chain, _, _, units = self._continued(entries, times := times_of(clock, self._labels[1]))
            rows, cols = rows + count, times[cols]
        else:
            cells, own = units.standardized(self._cells(data._entries().without_weightless())), Clock.of(labels)
            is_dated = own.kind == clock.kind == "dates"
            times = times_of(clock._replace(pattern=own.pattern) if is_dated else own, labels)
            chain = Chain(Series.of(cells, times), chain.dynamics)
            shift = 0 if is_dated else chain.phase()
            chain, rows = Chain(Series.of(cells, times + shift), chain.dynamics), times[rows] + shift
        parts = self._belief, self._labels, self._seen, self.result, self._report
        return SeriesModel(*parts, Timeline(chain, axis, clock, units))._predicted(rows, cols)

    def _stored(self) -> Stored:
        stored, (chain, axis, clock, units) = super()._stored(), self._timeline
        about = {"shape": list(self.shape), "axis": axis, "clock": clock._asdict()}
        return Stored("series", stored.arrays | chain_arrays(chain, units), stored.description | about)

    @classmethod
    def _restored(cls, stored: Stored) -> "SeriesModel":
        (chain, units), about = restore_chain(stored.arrays), stored.description
        return cls(*restore_model(stored), Timeline(chain, about["axis"], Clock(**about["clock"]), units))
