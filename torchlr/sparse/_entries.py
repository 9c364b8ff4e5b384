"""Observed entries in the form that solvers compute with. Nothing here is differentiable."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import torch
import torch.distributed
from torch import Tensor

from .._memory import chunks
from ..linalg import add_at, real_product, to_double
from . import _native
from ._backend import kernels_for
from ._bands import band_count, cut_into_bands
from ._hashing import hash_sum
from ._pattern import Pattern

_MOST_COPIED = 1 << 24


@dataclass(frozen=True, eq=False)
class Entries:
    """`values` and optional `weights` in the order of `pattern`.

    If `shared`, these are one process's share, and every sum over entries is also taken over processes.
    A solver that reaches the data only through these methods is therefore distributed for free.
    With complex values every transpose is the conjugate one, squares are those of moduli, and weights stay real.
    """

    pattern: Pattern
    values: Tensor
    weights: Tensor | None = None
    shared: bool = False

    @classmethod
    def from_triples(
        cls, rows: Tensor, cols: Tensor, values: Tensor, shape: tuple[int, int], weights: Tensor | None = None
    ) -> "Entries":
        return cls(*kernels_for(values).compress(rows, cols, shape, values, weights))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def _kernels(self) -> ModuleType:
        return kernels_for(self.values)

    @cached_property
    def T(self) -> "Entries":
        pattern, values, weights = self._kernels.transpose(self.pattern, self.values, self.weights)
        return Entries(pattern, values, weights, self.shared)

    @property
    def by_columns(self) -> "RowView":
        """The columns as rows. The native kernels can do without a copy, and do so for very many entries."""
        return ColumnView(self) if self._kernels is _native and self.count >= _MOST_COPIED else self.T

    @property
    def suits_float32(self) -> bool:
        """Whether the values and weights are so moderate that sums of their high powers stay in its range."""
        return (
            1e-8 * self.total_weight < self.sum_of_squares < 1e8 * self.total_weight and 1e-3 < self.mean_weight < 1e3
        )

    def with_values(self, values: Tensor) -> "Entries":
        """Other values, of any float dtype, at the same entries."""
        weights = None if self.weights is None else self.weights.to(values.real.dtype)
        return dataclasses.replace(self, values=values, weights=weights)

    @cached_property
    def _single(self) -> "Entries":
        return self.with_values(self.values.float())  # Kept, since mixed precision asks at every step.

    def to(self, dtype: torch.dtype) -> "Entries":
        if dtype == self.values.dtype:
            return self
        return self._single if dtype == torch.float32 else self.with_values(self.values.to(dtype))

    def row_range(self, start: int, stop: int) -> "Entries":
        if (start, stop) == (0, self.shape[0]):
            return self
        pattern, held = self.pattern.row_range(start, stop)
        return Entries(pattern, self.values[held], None if self.weights is None else self.weights[held], self.shared)

    def of_rows(self, rows: Tensor) -> "Entries":
        """The matrix of these rows, where −1 stands for an empty one."""
        owners, places = self.pattern.places_of(rows)
        pointers = torch.searchsorted(owners, torch.arange(len(rows) + 1, device=rows.device))
        pattern = Pattern((len(rows), self.shape[1]), pointers, self.pattern.columns[places])
        return Entries(
            pattern, self.values[places], None if self.weights is None else self.weights[places], self.shared
        )

    def select(self, keep: Tensor) -> "Entries":
        """The entries where the mask `keep` is true."""
        kept = keep.nonzero().squeeze(1)
        pattern = Pattern(self.shape, torch.searchsorted(kept, self.pattern.pointers), self.pattern.columns[kept])
        return Entries(pattern, self.values[kept], None if self.weights is None else self.weights[kept], self.shared)

    def without_weightless(self) -> "Entries":
        """The entries that count. The values of the others must reach nothing, not even a start."""
        return self if self.weights is None or bool(self.weights.all()) else self.select(self.weights > 0)

    def merged(self) -> "Entries":
        """One entry for each cell, with its repeats' mean value and total weight. Other processes' are not found."""
        columns, pointers = self.pattern.columns, self.pattern.pointers
        is_first = torch.ones(len(columns) + 1, dtype=torch.bool, device=columns.device)
        torch.ne(columns[1:], columns[:-1], out=is_first[1:-1])
        repeats = is_first.index_fill_(0, pointers, True).logical_not().nonzero().squeeze(1)
        if not self.total(pointers.new_tensor(len(repeats))):
            return self
        # Only the repeats are indexed, since an index for every entry would take more memory than the data.
        cells = repeats - torch.arange(1, len(repeats) + 1, device=repeats.device)
        kept = [_masked(part, is_first[:-1]) for part in (columns, self.values, self.weights)]
        columns, values, totals = kept[0], kept[1], torch.ones_like(kept[1].real) if kept[2] is None else kept[2]
        added = totals.new_ones(len(repeats)) if self.weights is None else self.weights[repeats]
        add_at(totals, cells, added)
        # Measured from each cell's first value, exact copies leave that value exact.
        add_at(values, cells, added / totals[cells] * (self.values[repeats] - values[cells]))
        pattern = Pattern(self.shape, pointers - torch.searchsorted(repeats, pointers), columns)
        return Entries(pattern, values, totals, self.shared)

    def spaced(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The places, rows and columns of about `count` evenly spaced entries."""
        places = torch.arange(0, len(self.values), max(1, self.count // count) | 1, device=self.values.device)
        rows = torch.searchsorted(self.pattern.pointers, places, right=True) - 1
        return places, rows, self.pattern.columns[places].long()

    def thinned(self, count: int) -> tuple["Entries", Tensor, Tensor]:
        """The `spaced` entries, in a matrix of only their rows and columns; and which those are."""
        places, *indices = self.spaced(count)
        (rows, own), (cols, theirs) = (index.unique(return_inverse=True) for index in indices)
        pointers = torch.searchsorted(own, torch.arange(len(rows) + 1, device=own.device))
        pattern = Pattern((len(rows), len(cols)), pointers, theirs.to(self.pattern.columns.dtype))
        weights = None if self.weights is None else self.weights[places]
        return Entries(pattern, self.values[places], weights, self.shared), rows, cols

    def with_weights(self, weights: Tensor | None) -> "Entries":
        return dataclasses.replace(self, weights=weights)

    def sum(self, terms: Tensor, function: Callable[[Tensor], Tensor] = lambda part: part) -> float:
        """The sum of one term for each entry, or of a `function` of them, which is found a piece at a time."""
        return float(self.sum_on_device(terms, function))

    def sum_on_device(self, terms: Tensor, function: Callable[[Tensor], Tensor] = lambda part: part) -> Tensor:
        """The same, for which the host need not wait yet."""
        return self.total(torch.stack([to_double(function(part)).sum() for part in _parts(terms)]).sum())

    def totals_along(self, axis: int, terms: Tensor | None) -> Tensor:
        """`row_sums` along axis 0, and `column_sums` along axis 1."""
        return self.column_sums(terms) if axis else self.row_sums(terms)

    def spread_out(self, axis: int, numbers_along: Tensor) -> Tensor:
        """For each entry, the number of its row (axis 0) or of its column (axis 1)."""
        ones, numbers = numbers_along.new_ones(self.shape[1 - axis], 1), numbers_along.unsqueeze(1)
        return self.sample(ones, numbers) if axis else self.sample(numbers, ones)

    def widened(self, shape: tuple[int, int]) -> "Entries":
        """The same entries, with empty rows and columns after their own."""
        pointers = self.pattern.pointers
        pointers = torch.cat([pointers, pointers[-1:].expand(shape[0] - self.shape[0])])
        return dataclasses.replace(self, pattern=Pattern(shape, pointers, self.pattern.columns))

    def joined(self, other: "Entries") -> "Entries":
        """These entries and the `other` ones, in the other's shape, which may be larger."""
        both = self, other
        rows, cols = (
            torch.cat([part.pattern.rows() for part in both]),
            torch.cat([part.pattern.columns for part in both]),
        )
        weights = None
        if self.weights is not None or other.weights is not None:
            weights = torch.cat([part.weighted(torch.ones_like(part.values.real)) for part in both])
        return Entries.from_triples(rows, cols, torch.cat([self.values, other.values]), other.shape, weights)

    def total(self, partial: Tensor) -> Tensor:
        """A fresh, contiguous tensor summed in place over the processes that share the entries."""
        if self.shared:
            torch.distributed.all_reduce(partial)
        return partial

    def weighted(self, coefficients: Tensor) -> Tensor:
        return coefficients if self.weights is None else coefficients * self.weights

    @cached_property
    def count(self) -> int:
        if not self.shared:
            return len(self.values)
        if "shared count" not in self.pattern.cache:  # Other values and weights come with each sweep.
            self.pattern.cache["shared count"] = int(self.total(self.pattern.pointers[-1].clone()))
        return self.pattern.cache["shared count"]

    @cached_property
    def total_weight(self) -> float:
        return self.count if self.weights is None else float(self.total(to_double(self.weights.sum())))

    @property
    def mean_weight(self) -> float:
        return self.total_weight / self.count

    def _weighted_sum(self, term: Callable[[Tensor], Tensor]) -> float:
        """Σ w term(y) in double precision, a piece at a time."""
        values = _parts(self.values)
        weights = [None] * len(values) if self.weights is None else _parts(self.weights)
        pairs = zip(map(term, map(to_double, values)), weights, strict=True)
        return float(self.total(torch.stack([y.sum() if w is None else y @ to_double(w) for y, w in pairs]).sum()))

    @cached_property
    def sum_of_squares(self) -> float:
        """Σ w y², the loss of the zero matrix."""
        return self._weighted_sum(real_product)

    @cached_property
    def mean(self) -> float:
        """That of the real parts."""
        return self._weighted_sum(torch.real) / self.total_weight

    @cached_property
    def variance(self) -> float:
        """The variance of the values, or zero if they differ only by rounding."""
        variance = self._weighted_sum(lambda y: real_product(y - self.mean)) / self.total_weight
        return variance if variance > (4 * torch.finfo(self.values.dtype).eps * self.mean) ** 2 else 0.0

    def _pieces(self, size: int = 1 << 22) -> Iterator[tuple[slice, "Entries"]]:
        """Runs of rows with about `size` local entries each, to bound what is made per entry.

        A GPU takes all at once, since it would have to wait for the places of the cuts.
        """
        own, cuts = Entries(self.pattern, self.values, self.weights), {0, self.shape[0]}
        if self.values.is_cpu and (count := self.values.numel()) > size:
            marks = torch.arange(size, count, size, device=self.values.device)
            cuts.update(torch.searchsorted(self.pattern.pointers, marks).tolist())
        for start, stop in itertools.pairwise(sorted(cuts)):
            yield slice(start, stop), own.row_range(start, stop)

    def digest(self) -> int:
        """48 bits that depend on each entry's place, value and weight, but not on their order or who holds them."""
        total = 0
        for rows, piece in self._pieces():
            places = (piece.pattern.rows().long() + rows.start) << 32 | piece.pattern.columns
            total += hash_sum(places, piece.values, piece.weights)
        return int(self.total(self.pattern.pointers.new_tensor(total % 2**48))) % 2**48

    def _squares(self) -> Iterator[tuple[slice, "Entries", Tensor]]:
        """Each piece with its w y². They share one buffer, since a new one for each would fragment the heap."""
        buffer = self.values.real.new_empty(0)
        for rows, piece in self._pieces():
            if (size := len(piece.values)) > len(buffer):
                buffer = buffer.new_empty(min(size + size // 8, len(self.values)))
            squares = torch.square(piece.values.abs() if piece.values.is_complex() else piece.values, out=buffer[:size])
            yield rows, piece, squares if piece.weights is None else squares.mul_(piece.weights)

    def _ones(self, axis: int) -> Tensor:
        return self.values.real.new_ones(self.shape[axis], 1)

    def row_squares(self, column_weights: Tensor | None = None) -> Tensor:
        """Each row's Σ w y², with each term times its column's weight if those are given."""
        table = self._ones(1) if column_weights is None else column_weights.unsqueeze(1)
        sums = [piece.multiply(squares, table) for _, piece, squares in self._squares()]
        return self.total(torch.cat(sums)).squeeze(1)

    def column_squares(self, row_weights: Tensor | None = None) -> Tensor:
        table = self._ones(0) if row_weights is None else row_weights.unsqueeze(1)
        sums = (piece.multiply_transposed(squares, table[rows]) for rows, piece, squares in self._squares())
        return self.total(functools.reduce(torch.add, sums)).squeeze(1)

    def row_sums(self, coefficients: Tensor | None) -> Tensor:
        """Each row's sum of real `coefficients`, or its number of entries."""
        if coefficients is None:
            return self.total(self.pattern.pointers.diff()).to(self.values.real.dtype)
        return self.multiply(coefficients, self._ones(1)).squeeze(1)

    def column_sums(self, coefficients: Tensor | None) -> Tensor:
        if coefficients is not None:
            return self.multiply_transposed(coefficients, self._ones(0)).squeeze(1)
        if (key := f"column counts, {self.shared}, {self.values.dtype}") not in self.pattern.cache:
            self.pattern.cache[key] = self.multiply_transposed(None, self._ones(0)).squeeze(1)
        return self.pattern.cache[key].clone()

    def sample(self, G: Tensor, H: Tensor) -> Tensor:
        """P_Ω(G Hᵀ), at this process's entries."""
        return self._kernels.sample(self.pattern, G, H)

    def residual(self, G: Tensor, H: Tensor) -> Tensor:
        return self.sample(G, H).sub_(self.values)

    def multiply(self, coefficients: Tensor | None, H: Tensor) -> Tensor:
        """S H, where S holds `coefficients` (ones if None) at the entries."""
        return self.total(self._kernels.multiply(self.pattern, False, coefficients, H))

    def multiply_transposed(self, coefficients: Tensor | None, G: Tensor) -> Tensor:
        return self.total(self._kernels.multiply(self.pattern, True, coefficients, G))

    def squared_error(self, G: Tensor, H: Tensor, *, many_times: bool = False) -> tuple[Tensor, Tensor]:
        """Σ w (g·h − y)², and its gradients in G and H, stacked. If asked `many_times`, it may repay a copy."""
        kernels = self._kernels
        copied = many_times and kernels is _native and self.values.numel() < _MOST_COPIED
        if copied and (count := band_count(self.pattern, H)) > 1:
            loss, gradient = _native.banded_squared_error(self._bands(count), G, H)
        elif hasattr(kernels, "squared_error"):
            loss, gradient = kernels.squared_error(self.pattern, self.values, self.weights, G, H)
        else:  # On a GPU, finding the residuals twice costs less than reordering them.
            loss, in_G = self.row_error(G, H)
            return loss, torch.cat([in_G, self.T.row_error(H, G)[1]])
        return self.total(loss), self.total(gradient)

    def row_error(self, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        """The same sum, with its gradient in G alone."""
        loss, gradient = self._kernels.row_error(self.pattern, self.values, self.weights, G, H)
        return self.total(loss), self.total(gradient)

    @cached_property
    def _cuts(self) -> dict[int, list[_native.Sorted]]:
        return {}

    def _bands(self, count: int) -> list[_native.Sorted]:
        if (bands := self._cuts.get(count)) is None:
            self._cuts.clear()  # One copy is enough.
            bands = self._cuts[count] = cut_into_bands(self.pattern, self.values, self.weights, count)
        return bands

    def loss(self, G: Tensor, H: Tensor) -> float:
        """Σ w (g·h − y)² alone."""
        return float(self.loss_on_device(G, H))

    def loss_on_device(self, G: Tensor, H: Tensor) -> Tensor:
        squares = (piece.weighted(real_product(piece.residual(G[rows], H))).sum() for rows, piece in self._pieces())
        return self.total(functools.reduce(torch.add, map(to_double, squares)))

    def line_sums(self, G: Tensor, H: Tensor, A: Tensor, B: Tensor, *, quartic: bool) -> Tensor:
        """Σ w (r a, a², r b, a b, b²) for the residuals r + t a + t² b along (G + t A, H + t B).

        Unless `quartic`, only the second sum is found.
        """
        values = self.values if quartic else None
        return self.total(self._kernels.line_sums(self.pattern, values, self.weights, G, H, A, B))

    def grams(self, H: Tensor, covariances: Tensor | None = None, scales: Tensor | None = None) -> Tensor:
        """Each row's packed block Σ w s (h hᵀ + C), with the columns' packed C and scales s if given."""
        return self.total(self._kernels.grams(self.pattern, False, self.weights, H, covariances, scales))


def _parts(terms: Tensor) -> list[Tensor]:
    """Pieces whose copies in double precision stay in a CPU's cache."""
    return [terms[part] for part in chunks(max(len(terms), 1), 32 if terms.is_cpu else 1, terms)]


def _masked(numbers: Any, keep: Tensor) -> Any:
    """`numbers[keep]`, a piece at a time."""
    if numbers is None:
        return None
    kept, done = numbers.new_empty(int(keep.count_nonzero())), 0
    for part, mask in zip(numbers.split(1 << 20), keep.split(1 << 20), strict=True):
        chosen = part[mask]
        kept[done : done + len(chosen)] = chosen
        done += len(chosen)
    return kept


class ColumnView:
    """The part of `Entries.T` that per-column solves use, computed from the rows' order of entries."""

    def __init__(self, entries: Entries) -> None:
        self._entries, self.shape, self.count = entries, entries.shape[::-1], entries.count
        self.values, self.weights, self.weighted = entries.values, entries.weights, entries.weighted
        self.multiply, self.row_sums = entries.multiply_transposed, entries.column_sums
        self.row_squares = entries.column_squares

    def grams(self, H: Tensor, covariances: Tensor | None = None, scales: Tensor | None = None) -> Tensor:
        entries = self._entries
        return entries.total(entries._kernels.grams(entries.pattern, True, entries.weights, H, covariances, scales))

    def to(self, dtype: torch.dtype) -> "ColumnView":
        return ColumnView(self._entries.to(dtype))

    def row_error(self, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self._entries.squared_error(H, G)
        return loss, gradient[len(H) :]

    def of_rows(self, rows: Tensor) -> Entries:
        """As `Entries.of_rows` for known rows. Only their own entries are copied."""
        is_wanted = torch.zeros(self.shape[0], dtype=torch.bool, device=rows.device).index_fill_(0, rows, True)
        return self._entries.select(is_wanted.index_select(0, self._entries.pattern.columns)).T.of_rows(rows)

    def row_range(self, start: int, stop: int) -> "RowView":
        return self if (start, stop) == (0, self.shape[0]) else self._entries.T.row_range(start, stop)


RowView = Entries | ColumnView
