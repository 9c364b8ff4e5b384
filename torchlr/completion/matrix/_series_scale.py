"""`Scale`: from the user's values to those that the model of series describes, and back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bayes import Series, shared_changes
from ...data import APART, Standardization, series_units
from ...linalg import add_at, running_sums
from ...sparse import Entries
from .._stored_series import as_bits, from_bits

# Changes in proportion to size are the rule, so another scale must gain so many nats for each series. So many
# values show that a series keeps its sign.
_HANDICAP, _FEW = 1.0, 10
# The choice looks at no more than so many times and series.
_MOST_TIMES, _MOST_SERIES = 20_000, 256
# A panel's subjects share their periods if a period has so many rows on average.
_SHARED = 3


class Scale(NamedTuple):
    """A series whose sign in `signs` is ±1 is fitted as ±log(±y + shift), and one with 0 as it is. Then the `units`
    standardize it. The last sign and shift serve unknown series.

    In a panel each column also loses the `effects` that all subjects have in common, at each of the `periods`.
    """

    units: Standardization
    signs: Tensor
    shifts: Tensor
    periods: Tensor | None = None
    effects: Tensor | None = None

    @classmethod
    def chosen(cls, cells: Entries, times: Tensor, may_take_logs: bool) -> "Scale":
        """Series that keep one sign take logarithms, all or none, if that makes their changes likelier. They are tried
        as they are, and raised by half their mean, which is milder."""
        values, width = cells.values, cells.shape[1]
        above, below = (cells.column_sums(side.to(values)) for side in (values > 0, values < 0))
        signs, nonzero = (below == 0).to(values) - ((above == 0) & (below > 0)).to(values), above + below
        counts, means = cells.column_sums(None), (cells.column_sums(values.abs()) / nonzero).nan_to_num(1.0)
        # Values can share a sign by chance. The fewer series keep theirs, the more values it takes.
        signs *= (counts * signs.abs().mean() >= _FEW) | (signs * signs.mean() > 0.75)
        # A series with zeros needs a shift, which is half the harmonic mean of its other values.
        least = (nonzero / cells.column_sums((1 / values.abs()).where(values != 0, 0.0))).nan_to_num(1.0) / 2
        blank, series = Standardization.uniform(values, width, 0.0, 1.0), Series.of(cells, times)

        def candidate(signs: Tensor, shifts: Tensor) -> "Scale":
            shifts = shifts.maximum(least * (nonzero < counts)) * (counts > 0)
            return cls(blank, *(torch.cat([part, part.sort().values[width // 2, None]]) for part in (signs, shifts)))

        scale = candidate(0 * signs, means)
        if may_take_logs and signs.any():
            others = [(scale, _HANDICAP), (candidate(signs, 0 * means), 0.0), (candidate(signs, means / 2), _HANDICAP)]
            scale = min(others, key=lambda pair: pair[0]._cost(series, pair[1]))[0]
        return scale._replace(units=series_units(scale.standardized(cells, times))).with_effects(cells, times)

    def _cost(self, series: Series, handicap: float) -> float:
        """The negative log likelihood of the changes in the user's units. Each series' changes follow a Laplace
        distribution of their own, whose widths follow a log-normal one."""
        columns = torch.arange(0, count := series.values.shape[1], -(-count // _MOST_SERIES), device=self.signs.device)
        values = self._relative(series.values[:_MOST_TIMES, columns], columns)
        changes = values.diff(dim=0).where(series.follows[1:_MOST_TIMES, columns], torch.nan)
        counts, widths = changes.isfinite().sum(0), (changes - changes.nanmean(0)).abs().nanmean(0)
        logs, varies = (widths + 1e-3 * changes.abs().nanmean(0)).log(), (counts > 1) & (changes.abs().nansum(0) > 0)
        jacobians = (values[1:] * self.signs[columns]).where(changes.isfinite(), 0.0).sum(0)
        spread = (logs - logs[varies].mean()).square() + 1 / counts
        return float((handicap + counts * logs + jacobians + spread[varies].mean().log() / 2)[varies].sum())

    def with_effects(self, cells: Entries, times: Tensor) -> "Scale":
        """With the subjects' mean change from each period to the next, if the `times` are a panel's."""
        plain, periods = self._replace(periods=None, effects=None), (times % APART).unique()
        if _SHARED * len(periods) > len(times.unique()):
            return plain
        series = Series.of(plain.standardized(cells, times), times)
        places = torch.searchsorted(periods, series.times % APART).to(series.values.device)
        used = series.follows[1:] & (places.diff() == 1)[:, None]
        changes, totals = series.values.diff(dim=0) * used, series.values.new_zeros(3, len(periods), used.shape[1])
        counts, sums, squares = add_at(totals, places[1:], torch.stack([used.to(changes), changes, changes**2]), 1)
        steps = shared_changes(counts, sums, squares)[0]
        effects = running_sums(steps.where(counts > 0, (steps * counts).sum(0) / counts.sum(0).clamp_min(1)))
        return self._replace(periods=periods, effects=pad(effects - effects.mean(0), (0, 1)))

    def take(self, series: Tensor) -> "Scale":
        places = pad(series, (0, 1), value=-1)
        effects = None if self.effects is None else self.effects[:, places]
        return Scale(self.units.take(series), self.signs[places], self.shifts[places], self.periods, effects)

    def _relative(self, values: Tensor, series: Tensor) -> Tensor:
        signs = self.signs[series]
        return values.where(signs == 0, signs * (signs * values + self.shifts[series]).log())

    def _effects(self, times: Tensor, series: Tensor) -> Tensor | float:
        if self.periods is None or self.effects is None:
            return 0.0
        places = torch.searchsorted(self.periods, times % APART).clamp_max(len(self.periods) - 1)
        return self.effects[places.to(series.device), series]

    def standardized(self, cells: Entries, times: Tensor) -> Entries:
        """The rows of the `cells` lie at `times`. A value that has no logarithm is not finite."""
        series = cells.pattern.columns.long()
        cells = self.units.standardized(cells.with_values(self._relative(cells.values, series).to(cells.values)))
        if self.periods is None:
            return cells
        return cells.with_values(
            (cells.values - self._effects(times[cells.pattern.rows().cpu()], series)).to(cells.values)
        )

    def restored(self, standardized: Tensor, times: Tensor, series: Tensor) -> Tensor:
        values = self.units.centre[series] + self.units.scale[series] * (standardized + self._effects(times, series))
        signs = self.signs[series]
        return values.where(signs == 0, signs * ((signs * values).exp() - self.shifts[series]).clamp_min(0))

    def arrays(self) -> dict[str, Any]:
        panel = (
            {} if self.periods is None else {"series.periods": as_bits(self.periods), "series.effects": self.effects}
        )
        return {"series.signs": self.signs, "series.shifts": self.shifts} | panel

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], units: Standardization) -> "Scale":
        """Without signs, all series are as they are."""
        signs, shifts = (arrays.get(f"series.{name}", torch.zeros_like(units.scale)) for name in ("signs", "shifts"))
        periods = from_bits(arrays["series.periods"]) if "series.periods" in arrays else None
        return cls(units, signs, shifts, periods, arrays.get("series.effects"))
