"""Fold-in: new entries update the posteriors of their rows or columns, with everything else held still."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import cold_start_units, plausibility
from ..linalg import pack, to_double
from ..sparse import ColumnView, Entries, RowSystems, block_products
from ._constants import FAR
from ._matrix_posterior import MatrixPosterior
from ._posterior import Evidence, FactorPosterior, fit_moments, pattern_coordinates, pattern_features, precision_of
from .likelihoods import Moments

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
    posterior = posterior.widened(cols, given.values)
    posterior = _extended(posterior, entries, (rows, cols)[posterior.units.axis][is_blank[posterior.units.axis]])
    entries = posterior.units.standardized(entries).to(to_double(posterior.rows.noise).dtype)
    sides, is_outlier = [posterior.rows, posterior.cols], torch.zeros_like(is_cold[0])
    for this, chosen in enumerate([~is_cold[1] | (is_cold[0] & ~is_blank[1]), is_cold[1]]):
        if not chosen.any():
            continue
        own, theirs = (rows, cols) if this == 0 else (cols, rows)
        (members, own), (partners, theirs) = (index[chosen].unique(return_inverse=True) for index in (own, theirs))
        order = Entries.from_triples(own, theirs, chosen.nonzero().squeeze(1), (len(members), len(partners)))
        weights = None if entries.weights is None else entries.weights[order.values]
        part = Entries(order.pattern, entries.values[order.values], weights)
        before = _before(sides[this], members, this, sides[1 - this].embedding, seen, all_seen)
        other = sides[1 - this].take(partners).to(dtype=part.values.dtype)
        after, trust = _informed(before.to(dtype=part.values.dtype), other, part, posterior)
        is_outlier[order.values] = trust < 0.5
        old = sides[this].covariances
        assert after.covariances is not None and old is not None
        means = sides[this].means.index_copy(0, members, after.means.to(old))
        sides[this] = dataclasses.replace(
            sides[this], means=means, covariances=old.index_copy(0, members, after.covariances.to(old))
        )
    outliers = given.select(is_outlier) if impossible is None else given.select(is_outlier).joined(impossible)
    return dataclasses.replace(posterior, rows=sides[0], cols=sides[1]), outliers


def _is_blank(posterior: MatrixPosterior, seen: Entries, axis: int, positions: Tensor, is_cold: Tensor) -> Tensor:
    """Which of these rows or columns no entry has informed yet, and no features have placed."""
    if not is_cold.any():
        return is_cold
    is_known = (seen.totals_along(axis, None) > 0) | ((posterior.rows, posterior.cols)[axis].offsets is not None)
    return ~pad(is_known, (0, 1))[positions.clamp_max(len(is_known))]


def _extended(posterior: MatrixPosterior, entries: Entries, blank: Tensor) -> MatrixPosterior:
    """The posterior with the prior for every row and column that it does not have yet, and with units from their
    `entries` for the `blank` ones along the axis that has units."""
    known = len(posterior.rows.means), len(posterior.cols.means)
    wider = posterior
    if known != entries.shape:
        rows, cols = (torch.arange(size, device=entries.values.device) for size in entries.shape)
        rows[known[0] :], cols[known[1] :] = -1, -1
        wider = posterior.take(rows, cols)
    if not (posterior.learned and posterior.likelihood.has_noise and len(blank)):
        return wider
    own = cold_start_units(entries, posterior.biased, posterior.units)
    return dataclasses.replace(wider, units=wider.units.replaced(blank, own))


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
        return prior.mean + pattern_coordinates(features, prior.whitening, prior.limits) @ prior.slopes, features[
            :, :1
        ] > 0

    (old, had_entries), (new, _) = expected(seen), expected(all_seen)
    # A change of the prior's mean moves a posterior by as much as it still rests on that prior.
    moved = before.means + block_products(before.covariances, (new - old) @ precision_of(prior))
    covariances = before.covariances.where(had_entries, pack(prior.covariance))
    return dataclasses.replace(
        before,
        means=moved.where(had_entries, new if before.offsets is None else new + before.offsets),
        covariances=covariances,
    )


def _informed(
    before: FactorPosterior, other: FactorPosterior, entries: Entries, posterior: MatrixPosterior
) -> tuple[FactorPosterior, Tensor]:
    """The rows of `entries` after them, with the posterior `before` as their prior; and how much each counted."""
    assert before.covariances is not None
    likelihood, noise, after = posterior.likelihood, before.noise.unsqueeze(1), before
    other = other if posterior.learned else other.without_covariances()
    precisions, noise_precision = (
        RowSystems(before.covariances.clone()).inverses,
        entries.sample(1 / noise, 1 / other.noise[:, None]),
    )
    working, trusted = likelihood.working(entries, None).entries, torch.ones_like(entries.values)
    counts: Tensor | None = None
    if likelihood.has_noise:
        # Under any likelihood, a value far beyond the rest of its row would swamp that.
        trusted = plausibility(entries, FAR, for_start=False)
        working = plain = entries.with_weights(likelihood.precisions(entries.weights))
    for turn in range(_ROUNDS if likelihood.is_iterative else 1):
        if turn:
            moments = Moments(
                *fit_moments(entries, after, other, posterior.biased), noise_precision, noise_precision.log()
            )
            working, counts, _ = likelihood.working(entries, moments)
        if counts is not None:
            # Outliers are a minority. Where most of a row's entries seem to be some, its noise is greater than thought.
            is_noisy = entries.spread_out(0, (2 * entries.row_sums(counts) + 2 < entries.row_sums(None)).to(counts)) > 0
            weights = plain.weighted(counts := counts.masked_fill(is_noisy, 1.0))
            working = Entries(entries.pattern, entries.values.where(counts > 0, 0.0), weights)
        evidence = Evidence.gather(working.with_weights(working.weighted(trusted)), other, posterior.biased)
        systems = RowSystems(precisions + evidence.blocks / noise)
        # Solving for the change keeps its digits when the posterior is already sharp.
        change = systems.solve((evidence.linear - block_products(evidence.blocks, before.means)) / noise)
        after = dataclasses.replace(before, means=before.means + change, covariances=systems.inverses)
    return after, trusted if counts is None else trusted * counts
