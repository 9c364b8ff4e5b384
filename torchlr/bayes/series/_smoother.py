"""The E-step: the posterior of the factors at every time, given the dynamics."""

import math

from torch import Tensor

from ...linalg import diagonal_places
from ...sparse import solve_chain
from ._dynamics import Dynamics, Path, blocks, correlations
from ._series import Series, later


def smoothed(series: Series, dynamics: Dynamics) -> tuple[Path, Tensor]:
    """The factors' posterior, and the log likelihood of the series with the factors integrated out."""
    rank, like, count = dynamics.rank, dynamics.H, len(series.times)
    cycles, moments, total = dynamics.cycles(series.times), dynamics.second_moments(), like.new_zeros(())
    H, seasonal = dynamics.H[:, :rank], dynamics.H[:, rank:].mT
    # The first row of each is for the predecessor of the first time, and stays zero.
    diagonal, linear = like.new_zeros(count + 1, moments.shape[1]), like.new_zeros(count + 1, rank)
    links = like.new_empty(count, moments.shape[1])
    for block in blocks(series, dynamics):
        (rows, rho, weights), own = block, slice(block.rows.start + 1, block.rows.stop + 1)
        (y, y_before), (f, f_before) = block.with_earlier(series.values), block.with_earlier(cycles)
        changes, crossed = (y - f @ seasonal).addcmul_(rho, y_before - f_before @ seasonal, value=-1), weights * rho
        diagonal[own] += weights @ moments
        diagonal[rows] += (crossed * rho) @ moments
        links[rows] = crossed @ -moments
        linear[own] += (weights * changes) @ H
        linear[rows] -= (crossed * changes) @ H
        total += (weights * changes.square_()).sum() - (weights / (2 * math.pi)).where(weights > 0, 1.0).log_().sum()
    rho, fresh = correlations(series.steps, dynamics.factor_timescales)
    places = diagonal_places(rank, like.device)
    diagonal[1:, places] += 1 / fresh + later(rho**2 / fresh)
    links[:, places] -= rho / fresh
    means, covariances, lagged, log_det = solve_chain(diagonal[1:], links, linear[1:].clone())
    total += log_det + fresh.log().sum() - (linear[1:] * means).sum()
    return Path(means, covariances, lagged), -total / 2
