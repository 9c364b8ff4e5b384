"""Standardization, under which regularization is learned.

A slice is a row or a column of a matrix, or a slice of a tensor. With one scale, large ones would decide the fit.
So each slice has the common centre and scale while it is like the others, and passes smoothly to its own as it differs
more. No slice's treatment depends on one other slice, and none on one cell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import running_sums, to_double
from ..sparse import Entries

# A slice is like the others within this factor of their scale, and within as many of their scales of their centre.
_ALIKE = 3.0
# A value is trimmed beyond this many standard deviations, and a scale is at most this many times the spread left.
_TRIMMED = 3.0
# Many far values, such as markers of gaps, hide each other from that trimming. So a first, narrower one looks for a
# majority that lies this many times closer together than the whole slice.
_GROSS = 30.0
# A table's columns often have long tails that are no outliers. Their scales may be so many times that spread.
_SKEWED = 10.0
# A Gaussian's standard deviation over its mean absolute deviation.
_GAUSSIAN = math.sqrt(math.pi / 2)
# A tensor's slices cannot be centred, so they are scaled only if their mean variance is this many times a typical one.
_UNEQUAL_SLICES = 10.0
# A table's rows take the place of its columns only if this share of them is unlike the others.
_MANY = 0.1


@dataclass(frozen=True)
class Standardization:
    """A value is its slice's `centre` plus its slice's `scale` times a standardized value.

    The slices are numbered along `axis`. One more centre and scale, the last, serve unknown slices.
    """

    centre: Tensor
    scale: Tensor
    axis: int = 1

    @classmethod
    def uniform(cls, like: Tensor, columns: int, centre: float, scale: float) -> "Standardization":
        return cls(like.new_full((columns + 1,), centre), like.new_full((columns + 1,), scale))

    @classmethod
    def of(cls, centres: Tensor, scales: Tensor, unknown: tuple[float, float], axis: int = 1) -> "Standardization":
        """From those of the slices, and the centre and scale of an `unknown` one."""
        return cls(pad(centres, (0, 1), value=unknown[0]), pad(scales, (0, 1), value=unknown[1]), axis)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Standardization":
        return Standardization(self.centre.to(device, dtype), self.scale.to(device, dtype), self.axis)

    def take(self, positions: Tensor) -> "Standardization":
        places = pad(positions, (0, 1), value=-1)
        return Standardization(self.centre[places], self.scale[places], self.axis)

    def at(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and scales of the cells at these pairs."""
        return self.centre[cols if self.axis else rows], self.scale[cols if self.axis else rows]

    def replaced(self, slices: Tensor, others: "Standardization") -> "Standardization":
        """With the centres and scales of the `others` for the slices at these positions."""
        centre, scale = self.centre.clone(), self.scale.clone()
        centre[slices], scale[slices] = others.centre[slices], others.scale[slices]
        return Standardization(centre, scale, self.axis)

    def raised(self, level: float) -> "Standardization":
        """The standardization that adds `level` to every standardized value."""
        return Standardization(self.centre + level * self.scale, self.scale, self.axis)

    @cached_property
    def is_uniform(self) -> bool:
        return bool((self.centre == self.centre[0]).all() & (self.scale == self.scale[0]).all())

    @cached_property
    def offset(self) -> float:
        """The centre of all slices, if they are uniform."""
        return float(self.centre[0])

    @property
    def unlike(self) -> float:
        """The share of slices that do not have the common scale."""
        return float((self.scale[:-1] != self.scale[-1]).to(self.scale).mean())

    def is_unlike_along(self, axis: int) -> bool:
        """Whether the rows (axis 0) or the columns seem to be different quantities, or subjects of different sizes."""
        return self.axis == axis and self.unlike > _MANY

    def scales(self) -> tuple[Tensor | float, Tensor | float]:
        """What the rows of the left and of the right factor are multiplied by."""
        own = self.scale[:-1, None]
        return (1.0, own) if self.axis else (own, 1.0)

    def standardized(self, entries: Entries) -> Entries:
        if self.is_uniform:
            return entries.with_values((entries.values - self.centre[0]).div_(self.scale[0]))
        deviations = entries.spread_out(self.axis, -self.centre[:-1]).add_(entries.values)
        return entries.with_values(deviations.div_(entries.spread_out(self.axis, self.scale[:-1])))


class _Slices(NamedTuple):
    """For each slice along an `axis`: its centre, its scale (zero if it shows none), and its number of entries."""

    axis: int
    centres: Tensor
    scales: Tensor
    counts: Tensor

    @classmethod
    def measured(cls, entries: Entries, axis: int, centred: bool, slack: float = _TRIMMED) -> "_Slices":
        """Means and standard deviations, but for what values far from the rest of their slice would make of them."""
        values, counts = entries.values, entries.totals_along(axis, None)

        def moments(mask: Tensor | None, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            def mean(terms: Tensor) -> Tensor:
                return entries.totals_along(axis, terms if mask is None else terms * mask) / sizes.clamp_min(1)

            centres = mean(values) * centred
            deviations = entries.spread_out(axis, -centres).add_(values)
            # A long sum rounds, and equal values would seem to differ from their mean by that.
            rounding = mean(deviations).abs() if centred else 0.0
            spreads = _GAUSSIAN * (mean(deviations.abs_()) - rounding)
            return centres, spreads.where(spreads > 10 * torch.finfo(values.dtype).eps * centres.abs(), 0.0), deviations

        means, spreads, deviations = moments(None, counts)
        # Dividing first keeps the squares in range.
        relative = deviations.div(entries.spread_out(axis, spreads.where(spreads > 0, 1.0))).square_()
        plain = spreads * (entries.totals_along(axis, relative) / counts.clamp_min(1)).sqrt()
        centres, shrinking, reach, allowance = means, True, 1.0, _GROSS
        del relative
        while shrinking:
            kept = entries.totals_along(axis, deviations.le_(entries.spread_out(axis, reach * spreads)))
            trimmed_centres, trimmed, deviations = moments(deviations, kept)
            # Trimming must leave most of a slice, and some scale to one that is nearly all one value.
            valid = (2 * kept > counts) & (trimmed > 0) & (allowance * trimmed < spreads)
            shrinking = reach < _TRIMMED or bool((valid & (_TRIMMED * trimmed < spreads)).any())
            centres, spreads = trimmed_centres.where(valid, centres), (allowance * trimmed).where(valid, spreads)
            reach, allowance = _TRIMMED, 1.0
        scales = plain.minimum(slack * spreads)
        if (tied := (trimmed == 0) & (spreads > 0)).any():
            # Such a slice's scale is the size of its steps, as for a yes or no, however rare they are.
            steps = deviations > entries.spread_out(axis, spreads)
            logs = entries.totals_along(axis, deviations.masked_fill_(~steps, 1.0).log_())
            typical_step = (logs / entries.totals_along(axis, steps.to(values.dtype)).clamp_min(1)).exp()
            scales = scales.maximum(typical_step * tied * 2 / 3)
        return cls(axis, means.clamp(centres - spreads, centres + spreads), scales, counts)

    @property
    def reliable(self) -> Tensor:
        return (self.scales > 0) & (self.counts > 2)

    def typical(self, fallback: tuple[float, float]) -> tuple[float, float]:
        """The median centre and the median scale, over the entries of the reliable slices."""
        if not self.reliable.any():
            return fallback
        ordered, order = torch.stack([self.centres, self.scales]).sort()
        middles = [
            (shares < shares[-1] / 2).sum() for shares in map(running_sums, (self.counts * self.reliable)[order])
        ]
        return float(ordered[0, middles[0]]), float(ordered[1, middles[1]])

    def cost(self, entries: Entries, fallback: float) -> float:
        """The nats that state the standardized values, under a density with heavy tails, and the standardization."""
        scales, counts = self.scales.where(self.reliable, fallback), self.counts[self.counts > 0]
        sizes = entries.spread_out(self.axis, -self.centres).add_(entries.values)
        logs = sizes.div_(entries.spread_out(self.axis, scales)).abs_().clamp_min_(1).log_()
        return 2 * entries.sum(logs) + float(to_double(counts * scales[self.counts > 0].log() + 2 + counts.log()).sum())

    def pooled(self, centre: float, scale: float) -> tuple[Tensor, Tensor]:
        """The common `centre` and `scale`, drawn toward each slice's own as far as that is unlike them."""
        # A few entries give a poor estimate, which must differ more to count.
        zone = math.log(_ALIKE) + _ALIKE * self.counts.clamp_min(1).rsqrt()
        ratios = (self.scales / scale).where(self.reliable, 1.0).log()
        scales = scale * (ratios * _beyond(ratios.abs(), zone)).exp()
        offsets = (self.centres - centre) * (self.counts > 0)
        return torch.full_like(scales, centre).lerp(self.centres, _beyond(offsets.abs() / scales, zone.exp())), scales


def _beyond(distances: Tensor, zone: Tensor) -> Tensor:
    """0 within the zone, and rising to 1 at twice its width."""
    return (distances / zone - 1).clamp(0, 1)


def _whole(entries: Entries, centred: bool) -> tuple[float, float]:
    mean = entries.mean if centred else 0.0
    variance = entries.variance if centred else entries.sum_of_squares / entries.total_weight
    return mean, variance**0.5 or abs(mean) or 1.0


def choose_standardization(entries: Entries, centred: bool) -> Standardization:
    """A matrix's standardization, along whichever axis describes its values more briefly."""
    whole, candidates = _whole(entries, centred), [_Slices.measured(entries, axis, centred) for axis in (1, 0)]
    slices = min(candidates, key=lambda candidate: candidate.cost(entries, whole[1]))
    common = slices.typical(whole)
    chosen = Standardization.of(*slices.pooled(*common), common, slices.axis)
    return Standardization.uniform(entries.values, entries.shape[1], *common) if chosen.is_uniform else chosen


def series_standardization(entries: Entries) -> Standardization:
    """By column, for series. Their long tails are real events, as in a table."""
    slices = _Slices.measured(entries, 1, True, _SKEWED)
    common = slices.typical(_whole(entries, True))
    # Each has its own centre, since a persistent factor must not be spent on the series' levels.
    return Standardization.of(slices.centres.where(slices.counts > 0, common[0]), slices.pooled(*common)[1], common)


def cold_start_standardization(entries: Entries, centred: bool, known: Standardization) -> Standardization:
    """For slices that join the `known` ones. The less alike those are, the more a new one goes by its own values."""
    slices, centre, scale = _Slices.measured(entries, known.axis, centred), known.centre[-1], known.scale[-1]
    common, centres = (float(centre), float(scale)), slices.centres.where(slices.counts > 0, centre)
    # Without a scale of its own, a slice's size stands in, up to the largest scale of the others.
    sizes = centres.abs().clamp_max(known.scale[:-1].max()).where(centres != 0, scale).maximum(slices.scales)
    (pooled_centres, scales), unlike = slices.pooled(*common), known.unlike
    scales = scales * (slices.scales.where(slices.reliable, sizes) / scales) ** unlike
    return Standardization.of(pooled_centres.lerp(centres, unlike), scales, common, known.axis)


def column_standardization(entries: Entries) -> tuple[Standardization, Tensor]:
    """Each column's own, for a table whose columns are known to be different quantities; and which of them vary."""
    whole, (_, centres, scales, counts) = _whole(entries, True), _Slices.measured(entries, 1, True, _SKEWED)
    rounding = torch.finfo(centres.dtype).eps * centres.abs().where(centres != 0, 1.0)  # A constant column's scale.
    own = centres.where(counts > 0, whole[0]), scales.where(scales > 0, rounding).where(counts > 0, whole[1])
    return Standardization.of(*own, whole), scales > 0


def slice_scales(indices: Tensor, values: Tensor, sizes: Sequence[int]) -> Standardization:
    """Scales around 1 for the slices along the mode where they differ most, if they differ much."""
    axis, relative, most_unequal = 0, values.new_ones(sizes[0]), _UNEQUAL_SLICES
    for mode, (index, size) in enumerate(zip(indices, sizes, strict=True)):
        # The slices are the rows of a matrix, with all their entries in one column.
        slices = _Slices.measured(Entries.from_triples(index, torch.zeros_like(index), values, (size, 1)), 0, True)
        scales = slices.scales[slices.reliable]
        typical = scales.log().mean().exp()
        if 2 * len(scales) > size and (unequal := float((scales / typical).square().mean())) > most_unequal:
            relative = slices.scales.where(slices.reliable, slices.centres.abs().maximum(typical)) / typical
            axis, most_unequal = mode, unequal
    return Standardization.of(torch.zeros_like(relative), relative, (0.0, 1.0), axis)


def plausibility(entries: Entries, far: float, *, for_start: bool) -> Tensor:
    """1 for each standardized value, falling fast to 0 beyond `far` times the size of the others in its row.

    It needs no fit, and a whole row of large values is plausible, even of one. `for_start` of a fit, so is a whole
    column, each counts as if it had one more ordinary value, and outliers may have inflated the scale.
    """
    logs = entries.values.abs().mul_(_TRIMMED if for_start else 1.0).clamp_min_(1).log_()
    for axis in (0, 1)[: 1 + for_start]:
        sizes = entries.totals_along(axis, None) + for_start
        usual = logs
        for _ in range(1 + 3 * for_start):  # Each round trims the mean, so that only a majority can excuse a value.
            trimmed = logs.minimum(usual + 2 * math.log(far))
            usual = entries.spread_out(axis, entries.totals_along(axis, trimmed) / sizes.clamp_min(1))
        logs -= usual
    return logs.sub_(math.log(far)).clamp_min_(0).mul_(-8).exp_()


def table_standardization(entries: Entries) -> tuple[Standardization, Tensor]:
    """That by column, unless the rows differ even more than the columns, as samples of very different sizes do."""
    (own, varies), chosen = column_standardization(entries), choose_standardization(entries, centred=True)
    return chosen if chosen.is_unlike_along(0) and varies.all() else own, varies
