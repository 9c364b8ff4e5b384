"""The posterior that a least-squares estimate amounts to, so that it too has deviations and can fold in."""

import torch

from ..data import Standardization
from ..linalg import floored, gram, real_product
from ..objectives import Estimate, degrees_of_freedom
from ..sparse import Entries
from ._matrix_posterior import MatrixPosterior
from ._posterior import FactorPosterior, Prior

# Less noise than this, as a share of the data's mean square, is none. Systems of that condition keep four digits.
LEAST_NOISE = 1e-12


def around(estimate: Estimate, entries: Entries, ridge: float, loss: float | None = None) -> MatrixPosterior:
    """The noise is what the residual shows. The prior is the one that `ridge` expresses or, without one, the
    spread of the fitted rows, which also stands in for rows that have no entries. `loss` is the residual's sum of
    squares, if that is known."""
    like, rank, (n, m) = estimate.G, estimate.rank, entries.shape
    variance = entries.sum_of_squares / entries.total_weight if estimate.biases is None else entries.variance
    scale = variance**0.5 or 1.0
    biases = None if estimate.biases is None else estimate.biases / scale
    sides = Estimate(estimate.G / scale**0.5, estimate.H / scale**0.5, biases).sides()
    spare = max(entries.count - degrees_of_freedom((n, m), rank), entries.count / 10)
    noise = (entries.loss(*estimate.pair()) if loss is None else loss) / spare / scale**2
    # An exact fit has no noise, but a row with few entries then has a singular system. Its prior must still count.
    totals = [entries.totals_along(axis, entries.weights) for axis in (0, 1)]
    sizes = entries.column_squares() / totals[1] / scale**2
    levels = like.real.new_ones(n), (LEAST_NOISE * sizes.where(sizes > 0, 1.0)).clamp_min(noise).to(like.real)

    def side(axis: int) -> FactorPosterior:
        means, seen = sides[axis], (totals[axis] > 0).unsqueeze(1)
        if ridge:
            mean = means.new_zeros(means.shape[1])
            covariance = torch.full_like(mean, max(noise, LEAST_NOISE) * scale / ridge).diag()
        else:
            mean = (means * seen).sum(0) / seen.sum()
            covariance = (gram((means - mean) * seen) / seen.sum()).to(like)
            squares = floored(covariance.diagonal().real + real_product(mean))
            covariance += (LEAST_NOISE * squares + 10 * torch.finfo(like.dtype).eps * covariance.diagonal()).diag()
        prior = Prior.plain(mean, covariance, float(levels[axis].mean()))
        return FactorPosterior(torch.where(seen, means, mean), None, levels[axis], means[:, :0], prior)

    units = Standardization.uniform(like.real, m, estimate.offset, scale)
    return MatrixPosterior(side(0), side(1), units, estimate.biases is not None, False)
