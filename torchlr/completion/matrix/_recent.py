"""What a model knows of its rows. Those folded in lately are kept apart, so that folding in copies no model."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...bayes import MatrixPosterior, fold_in
from ...sparse import Entries
from ._report import Triples, triples

# Each fold-in copies the recent rows, and a merge copies all. So many times the root of all balances the two.
_MOST_RECENT = 8


class Rows(NamedTuple):
    """The `posterior` of some rows and all columns, and where those rows have `seen` entries. Any `recent` rows come
    with their rising positions, at which they stand in place of these or beyond them."""

    posterior: MatrixPosterior
    seen: Entries
    recent: "tuple[Tensor, Rows] | None" = None

    @classmethod
    def without_values(cls, posterior: MatrixPosterior, seen: Entries) -> "Rows":
        zeros = posterior.rows.noise.new_zeros(()).expand(len(seen.values))
        return cls(posterior, Entries(seen.pattern, zeros, seen.weights))

    def _posterior_of(self, positions: Tensor) -> MatrixPosterior:
        if self.recent is None:
            return self.posterior.take(0, positions)
        members, recent = self.recent
        return replace(self.posterior, rows=self.posterior.rows.take_updated(positions, members, recent.posterior.rows))

    def seen_by(self, positions: Tensor) -> Entries:
        is_known = positions < self.seen.shape[0]
        if self.recent is None:
            return self.seen.of_rows(positions.where(is_known, -1))
        (members, recent), is_recent = self.recent, torch.isin(positions, self.recent[0])
        newer = recent.seen.of_rows(torch.searchsorted(members, positions).where(is_recent, -1))
        return self.seen.of_rows(positions.where(is_known & ~is_recent, -1)).joined(newer)

    def about(self, rows: Tensor) -> tuple[MatrixPosterior, Tensor]:
        """A posterior that covers these rows, and their places in it. With recent rows, it has only these, in order."""
        if self.recent is None:
            return self.posterior, rows
        members, places = rows.unique(return_inverse=True)
        return self._posterior_of(members), places.where(rows >= 0, -1)

    def merged(self, size: int) -> "Rows":
        """All `size` rows, with none apart."""
        if self.recent is None:
            return self
        everyone = torch.arange(size, device=self.seen.values.device)
        return Rows.without_values(self._posterior_of(everyone), self.seen_by(everyone))

    def folded(self, entries: Entries) -> tuple["Rows", Triples]:
        """These rows, with none apart, after the `entries`; and the outliers among those."""
        seen = self.seen.joined(entries)
        cells = (own.without_weightless().merged() for own in (self.seen, seen))
        posterior, outliers = fold_in(self.posterior, entries.without_weightless(), *cells)
        return Rows.without_values(posterior, seen), triples(outliers)

    def folded_apart(
        self, size: int, rows: Tensor, cols: Tensor, values: Tensor, weights: Tensor | None
    ) -> tuple["Rows", Triples]:
        """The same for entries that inform only their own rows, which become recent. There were `size` rows before."""
        is_full = self.recent is not None and len(self.recent[0]) > _MOST_RECENT * math.sqrt(self.seen.shape[0])
        base = self.merged(size) if is_full else self
        positions = (rows if base.recent is None else torch.cat([base.recent[0], rows])).unique()
        shape = len(positions), base.seen.shape[1]
        entries = Entries.from_triples(torch.searchsorted(positions, rows), cols, values, shape, weights)
        recent, far = Rows(base._posterior_of(positions), base.seen_by(positions)).folded(entries)
        posterior = replace(base.posterior, support=recent.posterior.support)
        return Rows(posterior, base.seen, (positions, recent)), (positions[far[0]], far[1], far[2])
