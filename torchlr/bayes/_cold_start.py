"""Rows and columns without entries are predicted after the fit: from their features, or from their partners' means."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg import eigh, gram, pack, to_double
from ..sparse import Entries
from ._constants import DAMPING
from ._matrix_posterior import MatrixPosterior
from ._posterior import FactorPosterior, regressors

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
