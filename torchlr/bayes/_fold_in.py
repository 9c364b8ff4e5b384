"""Fold-in: new entries update the posteriors of their rows or columns, with everything else held still."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import cold_start_standardization, plausibility
from ..linalg import pack, to_double
from ..sparse import ColumnView, Entries, RowSystems, block_products
from ._constants import FAR
from ._matrix_posterior import MatrixPosterior
from ._posterior import Evidence, FactorPosterior, fit_moments
from ._priors import pattern_coordinates, pattern_features

# Where the working problem depends on the fit, it is solved so many times.
_ROUNDS = 6


def fold_in(
    posterior: MatrixPosterior, given: Entries, seen: Entries, all_seen: Entries
) -> tuple[MatrixPosterior, Entries]:
    """The posterior after the `given` entries, whose shape may exceed its own, and the outliers among them.
    It had `seen` a pattern that is now `all_seen`.

    An entry informs its column if the fit had none for that column, and its row unless only its column is so. That
    does not depend on the batches in which entries come.
    """
    latent = posterior.likelihood.link(given.values)
    if posterior.support is not None:
        latent = posterior.support.at(given.pattern.columns).latent(latent)
    entries, impossible = given.with_values(latent), None
    if not (is_possible := latent.isfinite()).all():  # Such as a zero, where logarithms were fitted.
        entries, given, impossible = entries.select(is_possible), given.select(is_possible), given.select(~is_possible)
    given, entries = (given.merged(), entries.merged()) if posterior.learned else (given, entries)
    rows, cols = entries.pattern.rows().long(), entries.pattern.columns.long()
    is_cold = posterior.is_cold(0, rows), posterior.is_cold(1, cols)
    is_blank = [_is_blank(posterior, seen, axis, own, is_cold[axis]) for axis, own in enumerate((rows, cols))]
    known, axis = posterior.units, posterior.units.axis
    posterior = posterior.widened(cols, given.values).extended(entries.shape)
    if posterior.learned and posterior.likelihood.has_noise and len(blank := (rows, cols)[axis][is_blank[axis]]):
        own_units = cold_start_standardization(entries, posterior.biased, known)
        posterior = replace(posterior, units=posterior.units.replaced(blank, own_units))
    entries = posterior.units.standardized(entries).to(dtype := to_double(posterior.rows.noise).dtype)
    is_outlier = torch.zeros_like(is_cold[0])
    for axis, chosen in enumerate([~is_cold[1] | (is_cold[0] & ~is_blank[1]), is_cold[1]]):
        if not chosen.any():
            continue
        side, other, indices = posterior.sides[axis], posterior.sides[1 - axis], (cols, rows) if axis else (rows, cols)
        (members, own), (partners, theirs) = (index[chosen].unique(return_inverse=True) for index in indices)
        order = Entries.from_triples(own, theirs, chosen.nonzero().squeeze(1), (len(members), len(partners)))
        weights = None if entries.weights is None else entries.weights[order.values]
        part = Entries(order.pattern, entries.values[order.values], weights)
        before = _before(side, members, axis, other.embedding, seen, all_seen)
        after, trust = _informed(before.to(dtype=dtype), other.take(partners).to(dtype=dtype), part, posterior)
        is_outlier[order.values] = trust < 0.5
        updated = {
            name: getattr(side, name).index_copy(0, members, getattr(after, name).to(side.means))
            for name in ("means", "covariances")
        }
        posterior = posterior.with_side(axis, replace(side, **updated))
    outliers = given.select(is_outlier)
    return posterior, outliers if impossible is None else outliers.joined(impossible)


def _is_blank(posterior: MatrixPosterior, seen: Entries, axis: int, positions: Tensor, is_cold: Tensor) -> Tensor:
    """Which of these rows or columns no entry has informed yet, and no features have placed."""
    if not is_cold.any():
        return is_cold
    is_known = (seen.totals_along(axis, None) > 0) | (posterior.sides[axis].offsets is not None)
    return ~pad(is_known, (0, 1))[positions.clamp_max(len(is_known))]


def _before(
    side: FactorPosterior, members: Tensor, axis: int, embedding: Tensor, seen: Entries, all_seen: Entries
) -> FactorPosterior:
    """The posterior of `members` once their new pattern is known, but not yet their new values."""
    before, prior = side.take(members), side.prior
    assert before.covariances is not None
    if not prior.slopes.any():
        return before

    def expected(entries: Entries) -> tuple[Tensor, Tensor]:
        features = pattern_features(ColumnView(entries) if axis else entries, embedding[: entries.shape[1 - axis]])
        features = pad(features, (0, 0, 0, len(side.means) - len(features)))[members]
        coordinates = pattern_coordinates(features, prior.whitening, prior.limits)
        return prior.mean + coordinates @ prior.slopes, features[:, :1] > 0

    (old, had_entries), (new, _) = expected(seen), expected(all_seen)
    # A change of the prior's mean moves a posterior by as much as it still rests on that prior.
    moved = before.means + block_products(before.covariances, (new - old) @ prior.precision())
    means = moved.where(had_entries, new if before.offsets is None else new + before.offsets)
    return replace(before, means=means, covariances=before.covariances.where(had_entries, pack(prior.covariance)))


def _informed(
    before: FactorPosterior, other: FactorPosterior, entries: Entries, posterior: MatrixPosterior
) -> tuple[FactorPosterior, Tensor]:
    """The rows of `entries` after them, with the posterior `before` as their prior; and how much each counted."""
    assert before.covariances is not None
    likelihood, noise, after = posterior.likelihood, before.noise.unsqueeze(1), before
    other = other if posterior.learned else other.without_covariances()
    precisions = RowSystems(before.covariances.clone()).inverses
    working, trusted = likelihood.working(entries, None).entries, torch.ones_like(entries.values)
    counts: Tensor | None = None
    if likelihood.has_noise:
        # Under any likelihood, a value far beyond the rest of its row would swamp that.
        trusted = plausibility(entries, FAR, for_start=False)
        working = plain = entries.with_weights(likelihood.precisions(entries.weights))
    for turn in range(_ROUNDS if likelihood.is_iterative else 1):
        if turn:
            working, counts, _ = likelihood.working(entries, fit_moments(entries, (after, other), posterior.biased))
        if counts is not None:
            # Outliers are a minority. Where most of a row's entries seem to be some, its noise is greater than thought.
            is_noisy = entries.spread_out(0, (2 * entries.row_sums(counts) + 2 < entries.row_sums(None)).to(counts)) > 0
            weights = plain.weighted(counts := counts.masked_fill(is_noisy, 1.0))
            working = Entries(entries.pattern, entries.values.where(counts > 0, 0.0), weights)
        evidence = Evidence.gather(working.with_weights(working.weighted(trusted)), other, posterior.biased)
        systems = RowSystems(precisions + evidence.blocks / noise)
        # Solving for the change keeps its digits when the posterior is already sharp.
        change = systems.solve((evidence.linear - block_products(evidence.blocks, before.means)) / noise)
        after = replace(before, means=before.means + change, covariances=systems.inverses)
    return after, trusted if counts is None else trusted * counts
