"""What a row predicts for a column of which nothing is known, and a column for such a row.

People choose what they rate. The new film that someone rates is like the others that they chose, and not like the
average film. So their prediction for it moves from that for an average film toward their own mean rating.
"""

import dataclasses

from torch import Tensor
from torch.nn.functional import pad

from ...bayes import FactorPosterior, MatrixPosterior
from ...objectives import Estimate
from ...sparse import Entries

# As in the baseline of row and column means, a mean is drawn toward that of all as if by so many more entries.
_DAMPING = 2


def with_selection(posterior: MatrixPosterior, entries: Entries) -> MatrixPosterior:
    """The posterior with each row's and column's selection effect, in standardized units.

    Means differ from the fit for an average partner by chance too. A one-way random-effects model finds the share of
    each difference that is real, which is none where the gaps are random.
    """
    if not posterior.biased:
        return posterior
    data, effects = posterior.units.standardized(entries), []
    fit = data.sample(*Estimate.from_sides(posterior.rows.means, posterior.cols.means, True).pair())
    # Outliers must not reach the means.
    values = fit if posterior.likelihood.outlying else data.values
    level = data.sum(values) / data.count
    for axis, (side, other) in enumerate(((posterior.rows, posterior.cols), (posterior.cols, posterior.rows))):
        counts, average = data.totals_along(axis, None), other.prior.average
        typical = side.means @ pad(average[:-1], (0, 1), value=1.0) + average[-1]
        sizes, members = counts.clamp_min(1), counts.count_nonzero()
        fitted = data.totals_along(axis, fit) / sizes
        within = data.sum((fit - data.spread_out(axis, fitted)).square()) / (data.count - members).clamp_min(1)
        between = (counts @ (fitted - typical).square() - members * within).clamp_min(0) / data.count
        means = (data.totals_along(axis, values) + _DAMPING * level) / (counts + _DAMPING)
        effects.append((means - typical) * (counts * between / (counts * between + within)).nan_to_num(0.0))
    return dataclasses.replace(posterior, selection=tuple(effects))


def selection_at(posterior: MatrixPosterior, rows: Tensor, places: Tensor, cols: Tensor) -> Tensor | float:
    """What to add to the fit at pairs that broadcast. The `rows` have these `places` in the posterior."""
    total: Tensor | float = 0.0
    for effects, own, other, theirs in zip(
        posterior.selection, (rows, cols), (posterior.cols, posterior.rows), (cols, places), strict=False
    ):
        if (is_cold := _is_at_prior(other, theirs)).any():
            known = effects[own.clamp(0, len(effects) - 1)] * ((own >= 0) & (own < len(effects)))
            total = total + known * is_cold * posterior.units.at(places, cols)[1]
    return total


def _is_at_prior(side: FactorPosterior, positions: Tensor) -> Tensor:
    """Whether no entry and no feature has moved the biases of these rows or columns."""
    return (positions < 0) | (side.means[positions, -1] == side.prior.average[-1])
