"""The one scaling, under which regularization is learned: one scale for all values, or one for each sensor.

A sensor is a line of a matrix or a slice of a tensor. With one scale, large ones would decide the whole fit.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg import to_double
from ..sparse import Entries

_MOST_LEVELS = 32
# Lines get units of their own if the whole has this many times a typical line's variance. The shorter lines of an
# oblong table are usually its samples, whose few entries give poor scales, so they need a clearer case.
_UNEQUAL, _UNEQUAL_IF_SHORT = 5.0, 10.0


@dataclass(frozen=True)
class Units:
    """A value is its line's `centre` plus its line's `scale` times a standardized value.

    The lines are numbered along `axis`. One more centre and scale, the last, serve unknown lines.
    """

    centre: Tensor
    scale: Tensor
    axis: int = 1

    @classmethod
    def uniform(cls, like: Tensor, columns: int, centre: float, scale: float) -> "Units":
        return cls(like.new_full((columns + 1,), centre), like.new_full((columns + 1,), scale))

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Units":
        return Units(self.centre.to(device, dtype), self.scale.to(device, dtype), self.axis)

    def take(self, positions: Tensor) -> "Units":
        places = torch.nn.functional.pad(positions, (0, 1), value=-1)
        return Units(self.centre[places], self.scale[places], self.axis)

    def raised(self, level: float) -> "Units":
        """The units that add `level` to every standardized value."""
        return dataclasses.replace(self, centre=self.centre + level * self.scale)

    @cached_property
    def is_uniform(self) -> bool:
        return bool((self.centre == self.centre[0]).all() & (self.scale == self.scale[0]).all())

    def scales(self) -> tuple[Tensor | float, Tensor | float]:
        """What the rows of the left and of the right factor are multiplied by."""
        own = self.scale[:-1, None]
        return (1.0, own) if self.axis else (own, 1.0)

    def standardized(self, entries: Entries) -> Entries:
        if self.is_uniform:
            return entries.with_values((entries.values - self.centre[0]).div_(self.scale[0]))
        centres, scales = self.centre[:-1], self.scale[:-1]
        return entries.with_values(
            _deviations(entries, self.axis, centres).div_(_at_entries(entries, self.axis, scales))
        )


def _at_entries(entries: Entries, axis: int, per_line: Tensor) -> Tensor:
    """Each entry's line's number."""
    ones, numbers = per_line.new_ones(entries.shape[1 - axis], 1), per_line.unsqueeze(1)
    return entries.sample(ones, numbers) if axis else entries.sample(numbers, ones)


def _deviations(entries: Entries, axis: int, centres: Tensor) -> Tensor:
    return _at_entries(entries, axis, -centres).add_(entries.values)


def is_rating_scale(entries: Entries) -> bool:
    """Whether the values come from one short list of levels, as stars do."""
    sample = entries.values[:: max(1, len(entries.values) // 20_000)]
    varied = entries.total(sample.new_tensor(float(len(sample.unique()) > _MOST_LEVELS)))
    return not varied and entries.count > 4 * _MOST_LEVELS


def _are_short(entries: Entries, axis: int) -> bool:
    return entries.shape[axis] > 2 * entries.shape[1 - axis]


def line_units(entries: Entries, axis: int, centred: bool, fallback: Units) -> tuple[Units, Tensor]:
    """Each line's own centre and scale, and the variances of the lines that have a reliable one."""
    like, sums = entries.values, entries.column_sums if axis else entries.row_sums
    weights, counts = sums(entries.weights), sums(None)
    means = torch.where(weights > 0, sums(entries.weighted(like)) / weights, fallback.centre[-1])
    centres = means if centred else torch.zeros_like(means)
    variances = to_double(sums(entries.weighted(_deviations(entries, axis, centres).square_()))) / weights
    varying = variances > (10 * torch.finfo(like.dtype).eps * centres) ** 2  # Beyond what rounding explains.
    reliable = varying & (counts >= (8 if _are_short(entries, axis) else min(8, max(3, entries.shape[1 - axis] // 2))))
    spreads = torch.where(varying, variances.sqrt().to(like), 0.0)
    # A constant line has no scale of its own, and a few entries give a poor one. Its size stands in, up to the largest
    # scale of the others.
    known = spreads[reliable] if fallback.is_uniform and reliable.any() else fallback.scale[:-1]
    guess = torch.where(centres != 0, centres.abs().clamp_max(known.max()), fallback.scale[-1]).maximum(spreads)
    scales = torch.where(varying & (counts >= 3), spreads, guess)
    units = Units(torch.cat([centres, fallback.centre[-1:]]), torch.cat([scales, fallback.scale[-1:]]), axis)
    return units, variances[reliable]


def choose_units(entries: Entries, centred: bool) -> Units:
    """Standardize a matrix's values as a whole, or each column (or row) apart."""
    return _most_unequal([(entries, 1), (entries, 0)], centred)[1]


def slice_scales(indices: Tensor, values: Tensor, sizes: Sequence[int]) -> Units:
    """The same choice among a tensor's modes. Centres would raise the ranks, so it gives only scales, around 1."""
    # Each mode's slices are the rows of a matrix, with all their entries in one column.
    modes = zip(indices, sizes, strict=True)
    lines = [(Entries.from_triples(index, torch.zeros_like(index), values, (size, 1)), 0) for index, size in modes]
    mode, units = _most_unequal(lines, centred=True)
    if units.is_uniform:
        return dataclasses.replace(Units.uniform(values, sizes[0], 0.0, 1.0), axis=0)
    return Units(torch.zeros_like(units.scale), units.scale / _geometric_mean(units.scale[:-1]), mode)


def _geometric_mean(numbers: Tensor) -> float:
    """A typical size, which a few huge ones do not dominate."""
    return float(numbers.log().mean().exp())


def _most_unequal(candidates: Sequence[tuple[Entries, int]], centred: bool) -> tuple[int, Units]:
    """Of several ways to see the same values as lines, the one whose scales differ most, and its units. If none
    differs much, the units are those of the whole."""
    entries = candidates[0][0]
    mean = entries.mean if centred else 0.0
    variance = entries.variance if centred else entries.sum_of_squares / entries.total_weight
    whole = Units.uniform(entries.values, entries.shape[1], mean, variance**0.5 or abs(mean) or 1.0)
    chosen, most_unequal = (0, whole), 0.0
    for place, (entries, axis) in enumerate(() if is_rating_scale(candidates[0][0]) else candidates):
        own, variances = line_units(entries, axis, centred, whole)
        if len(variances) < 2:
            continue
        typical = _geometric_mean(variances)
        # Biases take up unequal means too. Own centres do better only if most lines have the entries for them.
        short = _are_short(entries, axis)
        spread = float(variances.mean()) if short or len(variances) < 0.75 * entries.shape[axis] else variance
        if short:
            needed = spread >= _UNEQUAL_IF_SHORT * typical
        else:
            needed = spread >= _UNEQUAL * typical or float(variances.min()) <= typical / 1e3
        if needed and variance / typical > most_unequal:
            chosen, most_unequal = (place, own), variance / typical
    return chosen
