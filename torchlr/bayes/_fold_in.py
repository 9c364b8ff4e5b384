"""Fold-in: new entries update the beliefs about their rows or columns, with everything else held still."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import Units, line_units
from ..linalg import to_double
from ..sparse import Entries, RowSystems, block_products
from ._belief import Belief
from ._posterior import Evidence, Posterior, pattern_coordinates, pattern_features


def _informed(
    side: Posterior, members: Tensor, is_new: bool, entries: Entries, other: Posterior, belief: Belief
) -> Posterior:
    """`side` with `members` updated by `entries`, whose rows they are. What was believed before is the prior."""
    before = side.take(members).to(dtype=entries.values.dtype)
    assert before.covariances is not None and side.covariances is not None
    other = (other if belief.learned else other.without_covariances()).to(dtype=entries.values.dtype)
    means = before.means
    if is_new:
        features, prior = pattern_features(entries, other.signatures), before.prior
        means = means + pattern_coordinates(features, prior.whitening, prior.limits) @ prior.slopes
    evidence, noise = Evidence.gather(entries, other, belief.biased), before.noise.unsqueeze(1)
    precisions = RowSystems(before.covariances.clone()).inverses
    systems = RowSystems(precisions + evidence.blocks / noise)
    # Solving for the change keeps its digits when the belief is already sharp.
    means = means + systems.solve((evidence.linear - block_products(evidence.blocks, means)) / noise)
    return dataclasses.replace(
        side,
        means=side.means.index_copy(0, members, means.to(side.means)),
        covariances=side.covariances.index_copy(0, members, systems.inverses.to(side.means)),
    )


def _extended(belief: Belief, entries: Entries) -> Belief:
    """The belief with the prior for every row and column that it does not have yet."""
    known = len(belief.rows.means), len(belief.cols.means)
    rows, cols = (torch.arange(size, device=entries.values.device) for size in entries.shape)
    rows[known[0] :], cols[known[1] :] = -1, -1
    wider, axis = belief.take(rows, cols), belief.units.axis
    if belief.units.is_uniform or known[axis] == entries.shape[axis]:
        return wider
    own, units = line_units(entries, axis, belief.biased, belief.units)[0], wider.units
    is_new = pad((cols if axis else rows) < 0, (0, 1))
    return dataclasses.replace(
        wider, units=Units(own.centre.where(is_new, units.centre), own.scale.where(is_new, units.scale), axis)
    )


def fold_in(belief: Belief, entries: Entries) -> Belief:
    """The belief after `entries`, whose shape may exceed its own.

    An entry informs its column if that is new, and otherwise its row.
    """
    n, m = len(belief.rows.means), len(belief.cols.means)
    belief = _extended(belief, entries)
    entries = belief.units.standardized(entries).to(to_double(belief.rows.noise).dtype)
    rows, cols = entries.pattern.rows().long(), entries.pattern.columns.long()
    sides = [belief.rows, belief.cols]
    for this, is_new, chosen in (
        (0, False, (rows < n) & (cols < m)),
        (0, True, (rows >= n) & (cols < m)),
        (1, True, cols >= m),
    ):
        if not chosen.any():
            continue
        own, theirs = (rows, cols) if this == 0 else (cols, rows)
        (members, own), (partners, theirs) = (index[chosen].unique(return_inverse=True) for index in (own, theirs))
        weights = None if entries.weights is None else entries.weights[chosen]
        part = Entries.from_triples(own, theirs, entries.values[chosen], (len(members), len(partners)), weights)
        sides[this] = _informed(sides[this], members, is_new, part, sides[1 - this].take(partners), belief)
    return dataclasses.replace(belief, rows=sides[0], cols=sides[1])
