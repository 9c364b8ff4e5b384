"""Cells of which no entry speaks are seen to after the fit.

A row or column without entries is predicted from its features, or from its partner's mean. Where no entry links one
group of rows and columns to another, nothing tells how their components relate, so the means predict between them.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg import eigh, gram, pack, to_double, triangle, unpack
from ..sparse import Entries
from ._constants import DAMPING, MOST_RANK
from ._matrix_posterior import MatrixPosterior
from ._posterior import FactorPosterior, Prior, regressors

# The ridges that are tried, relative to the features' largest variance. The last switches them off.
_RIDGES = *(10 ** (k / 2) for k in range(-12, 4)), torch.inf


def regressed(targets: Tensor, features: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's `targets` as the features predict them from the other rows, and the rows' weights.

    Each target takes the ridge with the least leave-one-out error, so features that tell nothing change nothing.
    Rows weigh as their `counts` of entries, since a prediction is judged by the entries that will come.
    """
    shares = to_double(counts / counts.sum()).unsqueeze(1)
    X, Y = to_double(features), to_double(targets).where(shares > 0, 0.0)
    average, X = shares.mT @ Y, X - shares.mT @ X
    best, least = average.expand_as(Y), Y.new_full(Y.shape[1:], torch.inf)
    if X.shape[1] and (shares > 0).sum() > 2:
        variances, axes = eigh(gram(X * shares.sqrt()))
        X, variances = X @ axes, variances.clamp_min(0)
        crossed, squares = X.mT @ (shares * (Y - average)), X.square() * shares
        for ridge in _RIDGES[::-1]:
            gains = (1 / (variances + ridge * variances[-1])).nan_to_num(0.0, 0.0).unsqueeze(1)
            errors = (Y - torch.addmm(average, X, gains * crossed)) / (1 - shares - squares @ gains)
            scores = (shares * errors.square()).sum(0)
            best, least = (Y - errors).where(scores < least, best), least.fmin(scores)
    return best.to(targets), shares.to(targets)


def with_features(posterior: MatrixPosterior, entries: Entries, features: Sequence[Tensor | None]) -> MatrixPosterior:
    """The posterior of all rows and columns of `entries`, whose shape may exceed its own. Those that have no entries
    are predicted from their features, by a regression on the others."""
    posterior = posterior.extended(entries.shape)
    for axis, table in enumerate(features):
        if table is not None and not (counts := entries.totals_along(axis, None)).all():
            posterior = posterior.with_side(axis, _from_features(posterior.sides[axis], table, counts))
    return posterior


def _from_features(side: FactorPosterior, features: Tensor, counts: Tensor) -> FactorPosterior:
    (predicted, shares), is_seen = regressed(side.means, features, counts), (counts > 0).unsqueeze(1)
    found = {"means": predicted}
    if side.covariances is not None:
        missed = pack(gram((side.means - predicted) * shares.sqrt())).to(side.covariances)
        found["covariances"] = missed + shares.mT @ side.covariances
    if side.offsets is not None:  # They are linear in the features, so the regression finds them too.
        found["offsets"] = regressed(side.offsets, features, counts)[0]
    return replace(side, **{name: getattr(side, name).where(is_seen, table) for name, table in found.items()})


def with_selection(posterior: MatrixPosterior, entries: Entries) -> MatrixPosterior:
    """The posterior with each row's and column's selection effect, in standardized units.

    People choose what they rate. The new film that someone rates is like the others that they chose, and not like the
    average film. So their prediction for it moves from that for an average film toward their own mean rating.
    The two differ by chance too. A one-way random-effects model finds the share of each difference that is real,
    which is none where the gaps are random.
    """
    data = posterior.units.standardized(entries)
    fit = data.sample(*posterior.standardized().pair())
    # Outliers must not reach the means.
    values = fit if posterior.likelihood.outlying else data.values
    level = data.sum(values) / data.count
    for axis, side in enumerate(posterior.sides):
        counts, average = data.totals_along(axis, None), posterior.sides[1 - axis].prior.average
        typical = side.means @ regressors(average[None], True)[0] + average[-1]
        fitted, members = data.totals_along(axis, fit) / counts.clamp_min(1), counts.count_nonzero()
        within = data.sum((fit - data.spread_out(axis, fitted)).square()) / (data.count - members).clamp_min(1)
        between = (counts @ (fitted - typical).square() - members * within).clamp_min(0) / data.count
        means = (data.totals_along(axis, values) + DAMPING * level) / (counts + DAMPING)
        real_share = (counts * between / (counts * between + within)).nan_to_num(0.0)
        posterior = posterior.with_side(axis, replace(side, selection=(means - typical) * real_share))
    return posterior


def separate_groups(entries: Entries, rank: int) -> list[list[Tensor]]:
    """The rows and columns of the pattern's largest connected parts, unless it is all one. A part with fewer entries
    than unknowns is left to the prior, which it shares with the others, and ends the list."""
    counts, groups = entries.row_sums(None).unsqueeze(1), list[list[Tensor]]()
    while counts.any() and (len(groups) + 1) * rank <= MOST_RANK:
        rows, reached = torch.zeros_like(counts).index_fill_(0, counts.argmax(), 1), 0
        while reached < (reached := int(rows.count_nonzero())):
            cols = entries.multiply_transposed(None, rows).sign_()
            rows = entries.multiply(None, cols).sign_()
            if not groups and rows.equal(counts.sign()):
                return []
        if (counts * rows).sum() < (reached + cols.sum()) * (rank + 1):
            break
        groups.append([rows[:, 0] > 0, cols[:, 0] > 0])
        counts = counts * (1 - rows)
    return groups


def separated(posterior: MatrixPosterior, entries: Entries) -> MatrixPosterior:
    """The same posterior within each group, with components of the group's own.

    Between two groups only the biases then predict, and the other group's components add their variance.
    """
    rank = posterior.rank
    if len(groups := separate_groups(entries, rank)) < 2:
        return posterior
    old, size, sides = posterior.with_covariances(entries).sides, len(groups) * rank + 1, list[FactorPosterior]()
    centres = [[side.means[members].mean(0) for side, members in zip(old, group, strict=True)] for group in groups]
    for axis, side in enumerate(old):
        # Rows or columns that belong to none of the groups go with the first.
        places = torch.stack([number * group[axis] for number, group in enumerate(groups)]).sum(0)
        means, covariances = (side.means.new_empty(len(places), width) for width in (size, triangle(size)))
        spreads = side.means.new_zeros(len(groups), size, size)
        for number, centre in enumerate(centres):
            members, own = (places == number).nonzero()[:, 0], slice(number * rank, (number + 1) * rank)
            # The factors are centred, and the biases take over what the centres stood for.
            M = side.means.new_zeros(side.means.shape[1], size)
            M[:rank, own].diagonal().fill_(1)
            M[:rank, -1], M[rank:, -1] = centre[1 - axis][:rank], 1
            part = side.take(members).transformed(M, centre[axis])
            part.means[:, -1] += (centre[0][:rank] @ centre[1][:rank] + (centre[0] + centre[1])[rank:].sum()) / 2
            assert part.covariances is not None
            means[members], covariances[members] = part.means, part.covariances
            spreads[number, own, own] = (gram(part.means) / len(members) + unpack(part.covariances.mean(0)))[own, own]
        spread = spreads.sum(0)
        if axis == 0:  # On one side alone, or the product of the two would count within a group too.
            # The centres and spreads of both groups are themselves estimates, on both sides.
            widening = 1 + 4 * len(groups) * (1 / len(old[0].means) + 1 / len(old[1].means))
            covariances += widening * pack(spread - spreads)[places]
        spread[-1, -1] = means[:, -1].var() + covariances[:, -1].mean()
        prior = Prior.plain(means.mean(0), spread, float(side.prior.noise), len(side.prior.slopes))
        sides.append(replace(side, means=means, covariances=covariances, prior=prior))
    return replace(posterior, rows=sides[0], cols=sides[1], biased=True)
