"""A smaller matrix with the same fit, for data in which many rows or columns have one entry or none.

The columns whose only entry lies in one and the same row can be rotated among themselves without changing the loss.
That leaves one entry, the norm of theirs, and columns of zeros, whose factors are zero. The same goes for rows.
"""

import torch
from torch import Tensor

from ...linalg import add_at
from ...sparse import Entries

# Pooling copies the entries and the factors, which pays if it saves this share of the rows and columns.
_WORTHWHILE = 0.1


class Pools:
    """`entries` holds Pᵀ Y Q, where P and Q have orthonormal columns and Y = P Pᵀ Y Q Qᵀ."""

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        self._bases: tuple[Entries, Entries] | None = None
        spare = sum(int((entries.totals_along(axis, None) <= 1).sum()) for axis in (0, 1))
        # A pool would straddle the shares of several processes.
        if not entries.shared and spare > _WORTHWHILE * sum(entries.shape):
            narrow, Q = _pooled_columns(entries)
            transposed, P = _pooled_columns(narrow.T)
            self.entries, self._bases = transposed.T, (P, Q)

    def gathered(self, factor: Tensor, axis: int) -> Tensor:
        """The pools' factor, from that of all rows (axis 0) or all columns."""
        if self._bases is None:
            return factor
        return self._bases[axis].multiply_transposed(self._bases[axis].values, factor)

    def spread(self, factor: Tensor, axis: int) -> Tensor:
        """The way back, which keeps the Gram matrix."""
        return factor if self._bases is None else self._bases[axis].multiply(self._bases[axis].values, factor)

    def spread_across(self, table: Tensor) -> Tensor:
        """`table` Qᵀ, in which each column is a multiple of its pool's. That is quicker to look up than to multiply."""
        if self._bases is None:
            return table
        Q = self._bases[1]
        pools = Q.pattern.pointers.new_zeros(Q.shape[0]).index_put_((Q.pattern.rows(),), Q.pattern.columns.long())
        return table.gather(1, pools.expand(len(table), -1)).mul_(Q.row_sums(Q.values))


def _pooled_columns(entries: Entries) -> tuple[Entries, Entries]:
    """Y Q and Q, for a Y whose entries are positive."""
    (n, m), rows, cols = entries.shape, entries.pattern.rows().long(), entries.pattern.columns.long()
    counts = entries.column_sums(None)
    is_lone, kept = counts[cols] == 1, counts.nonzero().squeeze(1)
    keys = torch.arange(m, device=cols.device).index_put_((cols[is_lone],), m + rows[is_lone])
    distinct, pools = keys[kept].unique(return_inverse=True)
    squares = entries.column_sums(entries.values.square())[kept]
    parts = (squares / add_at(squares.new_zeros(len(distinct)), pools, squares)[pools]).sqrt()
    places = (counts > 0).cumsum(0)[cols] - 1
    pooled = Entries.from_triples(rows, pools[places], entries.values * parts[places], (n, len(distinct))).merged()
    Q = Entries.from_triples(kept, pools, parts, (m, len(distinct)))
    return Entries(pooled.pattern, pooled.weighted(pooled.values)), Q
