"""Rows that were folded in lately. They are kept apart from the rest, so that folding in copies no model."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...bayes import MatrixPosterior, fold_in
from ...sparse import Entries

# Each fold-in copies the recent rows, and a merge copies all. So many times the root of all balances the two.
_MOST_RECENT = 8

Triples = tuple[Tensor, Tensor, Tensor]


class Rows(NamedTuple):
    """The `posterior` about some rows and all columns, and the entries that those rows have `seen`."""

    posterior: MatrixPosterior
    seen: Entries

    def folded(self, entries: Entries) -> tuple["Rows", Triples]:
        """These rows after the `entries`, and the outliers among those."""
        seen = self.seen.joined(entries)
        posterior, far = fold_in(self.posterior, entries.without_weightless(), _cells(self.seen), _cells(seen))
        return Rows(posterior, seen), (far.pattern.rows().long(), far.pattern.columns.long(), far.values)


class Recent(NamedTuple):
    """The `own` rows stand at these rising `positions`, in place of those of the `base` or beyond them."""

    base: Rows
    positions: Tensor
    own: Rows

    @classmethod
    def none(cls, base: Rows) -> "Recent":
        nowhere = base.seen.pattern.pointers[:0]
        return cls(base, nowhere, Rows(base.posterior.of_rows(nowhere), base.seen.of_rows(nowhere)))

    @property
    def is_full(self) -> bool:
        return len(self.positions) > _MOST_RECENT * math.sqrt(self.base.seen.shape[0])

    def _sources(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Where these rows are in the base, and where among the own. −1 means that they are not."""
        is_own = torch.isin(positions, self.positions)
        in_base = positions.masked_fill(is_own | (positions >= self.base.seen.shape[0]), -1)
        return in_base, torch.searchsorted(self.positions, positions).where(is_own, -1)

    def posterior_of(self, positions: Tensor) -> MatrixPosterior:
        in_base, in_own = self._sources(positions)
        posterior, places = self.base.posterior.of_rows(in_base), (in_own >= 0).nonzero().squeeze(1)
        rows, own = posterior.rows, self.own.posterior.rows.take(in_own[places])
        for name, table in vars(rows).items():
            if isinstance(table, Tensor):
                table[places] = getattr(own, name)
        return posterior

    def rows_of(self, positions: Tensor) -> Rows:
        in_base, in_own = self._sources(positions)
        return Rows(self.posterior_of(positions), self.base.seen.of_rows(in_base).joined(self.own.seen.of_rows(in_own)))

    def folded(self, rows: Tensor, cols: Tensor, values: Tensor, weights: Tensor | None) -> tuple["Recent", Triples]:
        positions = torch.cat([self.positions, rows]).unique()
        shape = len(positions), self.base.seen.shape[1]
        entries = Entries.from_triples(torch.searchsorted(positions, rows), cols, values, shape, weights)
        own, (far_rows, *far) = self.rows_of(positions).folded(entries)
        base = Rows(dataclasses.replace(self.base.posterior, support=own.posterior.support), self.base.seen)
        return Recent(base, positions, own), (positions[far_rows], far[0], far[1])

    def merged(self, size: int) -> Rows:
        return self.rows_of(torch.arange(size, device=self.positions.device))


def _cells(seen: Entries) -> Entries:
    """The pattern with each cell that counts once."""
    return seen.without_weightless().merged()
