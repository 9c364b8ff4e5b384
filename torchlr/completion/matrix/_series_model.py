"""`SeriesModel`: a completed matrix whose rows or columns follow each other in time."""

from dataclasses import replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._checks import check_integer
from ..._memory import require_memory
from ...bayes import MatrixPosterior, Prediction, Series
from ...data import Clock, Labels, Observations, as_ids, broadcast_pairs
from ...io import Stored, as_observations
from ...linalg import full_precision
from ...optim import Result
from ...sparse import Entries
from .._base import warn_of_unknown
from .._lists import best_unseen, with_ids
from .._stored_series import as_bits, from_bits, restore_series, series_arrays
from ._model import CompletionModel
from ._options import ORDERS
from ._report import Report, summarize
from ._stored import restore_model
from ._timeline import Scale, Timeline, times_of


class SeriesModel(CompletionModel):
    """What `complete` returns if it uses an order. Ids along that axis are times, and need not have been seen.

    Its `_posterior` is the fit without order, and serves only as a start for later fits.
    """

    _KIND = "series"
    _PARTS = *CompletionModel._PARTS, "_timeline"

    def __init__(
        self,
        posterior: MatrixPosterior,
        labels: tuple[Labels, Labels],
        seen: Entries,
        result: Result,
        report: Report,
        timeline: Timeline,
    ) -> None:
        super().__init__(posterior.without_covariances(), labels, seen, result, report)
        self._timeline = timeline

    @property
    def rank(self) -> int:
        return self._timeline.mixture.models[0].dynamics.rank

    @property
    def order(self) -> str:
        return ORDERS[self._timeline.axis]

    def _by_time(self, pair: Any) -> Any:
        """A (rows, cols) pair as (times, series), or back."""
        return pair[::-1] if self._timeline.axis else pair

    def _places(self, rows: Any, cols: Any) -> list[Tensor]:
        """The time and the series' position of each id, on the CPU."""
        (moments, series), (time_name, name) = self._by_time((rows, cols)), self._by_time(("rows", "cols"))
        (own, theirs), clock = self._by_time(self._labels), self._timeline.clock
        ids = as_ids(moments, time_name)
        times = torch.as_tensor(clock.times(ids, own), dtype=torch.float64, device="cpu")
        if clock.kind in ("dates", "numbers") and (odd := ids[times.isnan().numpy()]).size:
            raise TypeError(f"{time_name} holds {odd[:1].tolist()[0]!r}, but the model's {self.order} are {clock.kind}")
        positions = theirs.encode(series, name).cpu()
        warn_of_unknown({time_name: times.isnan(), name: positions < 0})
        return list(self._by_time((times, positions)))

    def _flat(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        """The times and the series of these pairs. Places along time are times already, or else positions."""
        (times, series), (_, axis, clock, _) = self._by_time(broadcast_pairs(rows, cols)), self._timeline
        if not times.is_floating_point():
            times = pad(times_of(clock, self._labels[axis]), (0, 1), value=torch.nan)[times.cpu()]
        return times.reshape(-1), series.reshape(-1).to(self._like.device)

    def _quantiles(self, rows: Tensor, cols: Tensor, *scores: float) -> Tensor:
        """The median, and the values that lie so many deviations from it on the model's own scale."""
        (times, series), (mixture, _, _, scale) = self._flat(rows, cols), self._timeline
        with full_precision(series.device):
            mean, *variance = mixture.predicted(times, series, bool(scores), scale.log_scales)
        found = scale.restored(torch.stack([mean, *(mean + z * variance[0].sqrt() for z in scores)]), times, series)
        return found.to(self._like).view(1 + len(scores), *broadcast_pairs(rows, cols)[0].shape)

    def _means(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self._quantiles(rows, cols)[0]

    def _prediction(self, rows: Tensor, cols: Tensor) -> Prediction:
        """For a series in logarithms, the Gaussian whose 90% interval is as wide as the true one."""
        median, low, high = self._quantiles(rows, cols, -(z := NormalDist().inv_cdf(0.95)), z)
        return Prediction(median, ((high - low) / (2 * z)).square(), torch.zeros_like(median))

    def _interval(self, rows: Tensor, cols: Tensor, level: float) -> tuple[Tensor, Tensor]:
        z = NormalDist().inv_cdf((1 + level) / 2)
        low, high = self._posterior.likelihood.measured(self._quantiles(rows, cols, -z, z)[1:])
        return self._posterior.measured(low, cols), self._posterior.measured(high, cols)

    def _draws(self, rows: Tensor, cols: Tensor, count: int, generator: torch.Generator) -> Tensor:
        (times, series), (mixture, _, _, scale) = self._flat(rows, cols), self._timeline
        draws = scale.restored(mixture.draws(times, series, count, generator, scale.log_scales), times, series)
        return self._posterior.likelihood.measured(draws.to(self._like))

    def _everywhere(self) -> tuple[Tensor, Tensor]:
        n, m = self.shape
        require_memory(32.0 * n * m, f"a dense {n} x {m} matrix")
        return broadcast_pairs(torch.arange(n, device="cpu").unsqueeze(1), torch.arange(m, device="cpu"))

    def dense(self) -> Tensor:
        return self._values(*self._everywhere())

    def factors(self) -> tuple[Tensor, Tensor]:
        """(G, H) with `dense()`, or its logarithm's median, as G Hᵀ. The first `rank` columns are the factors and
        their loadings. The cycles follow, and then each series' own part, so they are as large as the matrix."""
        (mixture, axis, clock, scale), table = self._timeline, self._means(*self._everywhere())
        table = table.mT if axis else table
        with full_precision(table.device):
            G = mixture.models[0].regressors_at(times_of(clock, self._labels[axis])).to(table)
            H = (mixture.models[0].dynamics.H * scale.units.scale[:-1, None]).to(table)
            rest = table - G @ H.mT
        identity = torch.eye(min(table.shape), dtype=G.dtype, device=G.device)
        left, right = (rest, identity) if len(G) >= len(H) else (identity, rest.mT)
        return self._by_time((torch.cat([G, left], 1), torch.cat([H, right], 1)))

    def recommend(self, rows: Any, k: int = 10) -> tuple[Any, Tensor]:
        (rows,), k = self._positions(rows=rows), check_integer("k", k)
        cols = torch.arange(self.shape[1], device=rows.device)
        found = best_unseen(lambda part: self._values(part[:, None], cols), rows.flatten(), self._seen.pattern, k)
        return with_ids(self._labels[1], *found, rows.shape)

    def summary(self) -> str:
        (mixture, axis, clock, scale), rank = self._timeline, self.rank
        by = "times" if clock.kind == "table" else "positions" if self._labels[axis].ids is None else clock.kind
        dynamics, logs = mixture.models[0].dynamics, int(scale.signs[:-1].count_nonzero())
        # A cycle that the loadings have let die is not worth a mention.
        strengths = dynamics.H[:, rank + 1 :].square().mean(0).view(2, -1).sum(0).cpu()
        periods = [clock.duration(1 / float(f)) for f in dynamics.frequencies[strengths > 1e-3]]
        typical = (clock.duration(float(own.median())) for own in (dynamics.factor_timescales, dynamics.timescales))
        lines = {"rank": str(rank), "noise": "", "order": f"{self.order}, by their {by}; {self._report.order}"}
        lines["timescales"] = "typically {} for a factor, and {} for a series' own part".format(*typical)
        lines["logarithms"] = f"of {logs} series" * bool(logs)
        return summarize(self._posterior, self._report, self._seen, self.result, **lines, periods=", ".join(periods))

    def _cells(self, entries: Entries) -> Entries:
        """New entries with times as their rows, and values on the likelihood's scale."""
        entries = entries.without_weightless()
        if entries.weights is not None and (entries.weights != entries.weights[:1]).any():
            raise ValueError("a model with an order takes no weights")
        return self._posterior.likelihood.latent(entries.T if self._timeline.axis else entries)

    def fold_in(self, data: Any, axis: str | None = None) -> "SeriesModel":
        """A new model whose series go on with `data`, or that has more series. The fit's parameters stay."""
        observations = as_observations(data).to(self._like.device, self._like.dtype)
        along, clock = self._timeline.axis, self._timeline.clock
        labels, entries = self._located(data, observations, axis, 8.0 * (self.rank + 2) ** 2)
        if odd := labels[along].all_ids()[(times := times_of(clock, labels[along])).isnan().numpy()].tolist():
            raise TypeError(f"data has the id {odd[0]!r}, which is no time: the {self.order} go by their {clock.kind}")
        with full_precision(self._like.device):
            is_cold = self._posterior.is_cold(1 - along, torch.arange(labels[1 - along].size, device=self._like.device))
            timeline = self._timeline.continued(self._cells(entries), times, is_cold)
        posterior = self._posterior.widened(entries.pattern.columns, entries.values)
        parts = posterior, labels, self._seen.joined(entries), self.result, self._report
        return SeriesModel(*parts, timeline)._with_source(self._source)

    def _of_stretch(self, data: Observations) -> "SeriesModel":
        """The model of a table whose rows are another stretch of the same series. Their ids are dates, or else their
        time is found from the cycles."""
        (mixture, axis, clock, scale), labels = self._timeline, data._labels[0]
        own, is_dated = Clock.of(labels), clock.kind == "dates" and labels.ids is not None
        times = times_of(clock._replace(pattern=own.pattern or clock.pattern) if is_dated else own, labels)
        series = Series.of(self._cells(data._entries()), times).mapped(scale.standardized)
        phase = 0 if is_dated else mixture.of(series).models[0].phase()
        mixture = mixture.of(replace(series, times=series.times + phase))
        timeline = Timeline(mixture, axis, Clock("table", given=times.numpy() + phase), scale)
        posterior = self._posterior.widened(data.cols, data.values)
        return SeriesModel(posterior, data._labels, self._seen, self.result, self._report, timeline)

    def _without_rows(self) -> "SeriesModel":
        """All that an imputer needs, and no observed value. Where rows are series, new ones need the factors, and
        the old ones' fit carries those."""
        (mixture, axis, clock, scale), plain = self._timeline, super()._without_rows()
        own, kept = mixture.series, self if axis else plain
        if axis:
            series = Series(own.values - mixture.models[0].residuals.values, own.known, own.times)
        else:
            series, clock = Series(0 * own.values[:1], own.known[:1] & False, own.times[:1]), clock._replace(given=None)
        parts = kept._posterior, kept._labels, kept._seen, self.result, plain._report
        return SeriesModel(*parts, Timeline(mixture.of(series), axis, clock, scale))

    def _stored(self) -> Stored:
        stored, (mixture, axis, clock, scale) = super()._stored(), self._timeline
        arrays, fields = stored.arrays | series_arrays(mixture, scale.units), clock._asdict()
        arrays |= {"series.signs": scale.signs, "series.shifts": scale.shifts}
        arrays |= {"series.periods": as_bits(scale.periods), "series.effects": scale.effects}
        if (given := fields.pop("given")) is not None:
            arrays["series.row_times"] = as_bits(torch.from_numpy(given))
        return Stored("series", arrays, stored.description | {"shape": list(self.shape), "axis": axis, "clock": fields})

    @classmethod
    def _restored(cls, stored: Stored) -> "SeriesModel":
        arrays, about, (mixture, units) = stored.arrays, stored.description, restore_series(stored.arrays)
        given = from_bits(arrays["series.row_times"]).numpy() if "series.row_times" in arrays else None
        parts = {field: arrays[name] for field in Scale._fields if (name := f"series.{field}") in arrays}
        clock, scale = Clock(**about["clock"], given=given), Scale.linear(units)._replace(**parts)
        scale = scale._replace(periods=from_bits(scale.periods))
        return cls(*restore_model(stored), Timeline(mixture, about["axis"], clock, scale))
