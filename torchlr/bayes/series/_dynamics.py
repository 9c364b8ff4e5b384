"""The model of a table of series: y = h·(z, cycles) + e, where each factor in z and each series' e is an AR(1).

An AR(1) has a tridiagonal precision. So the residuals need no states of their own, and the Kalman smoother of the
factors is one block tridiagonal system, whose cost is linear in the number of series.
A value that follows a gap in its series starts that residual afresh.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import chunks
from ...linalg import diagonal_places, pack, sent, triangle
from ...sparse import solve_chain
from ._series import Series


class Dynamics(NamedTuple):
    """All that is learned. An AR(1) with the timescale T has the coefficient exp(−Δ / T) over a step Δ.

    Each series has a posterior of its loadings: the mean `H`, the packed `covariances` of those on the factors, and
    the variance that the others add, `level_variances`. Its residual has the variance `noise` and one of the
    `timescales`. Each factor has a variance of one. `variances` are the loadings' mean squares, which shrink to zero
    for a factor or a cycle of no use.

    Predictions go by `components`, if there are any: the variances of those in `_kriging.py`, for each series' residual
    and for each factor.
    """

    H: Tensor
    covariances: Tensor
    level_variances: Tensor
    noise: Tensor
    timescales: Tensor
    factor_timescales: Tensor
    variances: Tensor
    frequencies: Tensor
    components: Tensor | None = None
    factor_components: Tensor | None = None

    @property
    def rank(self) -> int:
        return len(self.factor_timescales)

    def cycles(self, times: Tensor) -> Tensor:
        return sent(cycles_at(times, self.frequencies), self.H.device, self.H.dtype)

    def second_moments(self) -> Tensor:
        """Each series' E h hᵀ on the factors, packed."""
        return outer(H := self.H[:, : self.rank], H) + self.covariances

    def take(self, series: Tensor) -> "Dynamics":
        """These series' parameters. For −1, the loadings' prior and a typical residual."""
        prior, cyclic = self.variances[: self.rank], self.variances[self.rank :]
        unknown = {
            "H": torch.zeros_like(self.variances),
            "covariances": pack(prior.diag()),
            "level_variances": (cyclic[0] + cyclic.sum()) / 2,
            "noise": self.noise.mean(),
            "timescales": self.timescales.log().mean().exp(),
        } | ({} if self.components is None else {"components": self.components.mean(0)})
        return self._replace(
            **{name: torch.cat([getattr(self, name), last[None]])[series] for name, last in unknown.items()}
        )


class Path(NamedTuple):
    """The factors' posterior at each time: `means`, packed `covariances`, and those `lagged` by one row."""

    means: Tensor
    covariances: Tensor
    lagged: Tensor


def cycles_at(times: Tensor, frequencies: Tensor) -> Tensor:
    """The known components: a constant, and a cosine and a sine of each frequency, which are 0 at a time of NaN."""
    angles = 2 * math.pi * (times.unsqueeze(1) * frequencies % 1)
    return torch.cat([torch.ones_like(times).unsqueeze(1), angles.cos(), angles.sin()], 1).nan_to_num_()


def correlations(steps: Tensor, timescales: Tensor) -> tuple[Tensor, Tensor]:
    """The correlation ρ over these steps, and 1 − ρ²."""
    decay = steps / timescales
    return (-decay).exp(), (-2 * decay).expm1().neg_()


def outer(A: Tensor, B: Tensor) -> Tensor:
    """The packed symmetric part of each row's a bᵀ."""
    a = A.mT.contiguous()  # Each product then runs along memory.
    b, products = a if A is B else B.mT.contiguous() / 2, A.new_empty(triangle(len(a)), len(A))
    for i, row in enumerate(products.split(list(range(1, len(a) + 1)))):
        torch.mul(a[i], b[: i + 1], out=row)
        if A is not B:
            row.addcmul_(b[i], a[: i + 1])
    return products.mT


def doubled(blocks: Tensor) -> Tensor:
    """Packed blocks doubled off the diagonal, so that a dot product with another packed block is a trace."""
    return blocks * pack(2 - torch.eye(math.isqrt(2 * blocks.shape[-1]), dtype=blocks.dtype, device=blocks.device))


def row_blocks(series: Series, dynamics: Dynamics) -> Iterator[slice]:
    """The rows a few at a time, so that what is made for each cell stays in the cache."""
    return chunks(len(series.times), max(16 * len(dynamics.H), 4 * dynamics.H.shape[1] ** 2), dynamics.H)


def window(table: Tensor, rows: slice) -> Tensor:
    """These rows, and the one before them. That before the first is zero."""
    return table[rows.start - 1 : rows.stop] if rows.start else pad(table[rows], (0, 0, 1, 0))


class Precision:
    """What the innovations of some `rows` add to each residual's precision, over their window: its `diagonal`, and the
    `links` of each row to the one before. `weights` are the innovations' own precisions, which are zero in a gap."""

    def __init__(self, series: Series, dynamics: Dynamics, rows: slice) -> None:
        steps, places = (sent(part, dynamics.H.device) for part in series.host_steps[rows].unique(return_inverse=True))
        rho, fresh = (part[places] for part in correlations(steps.unsqueeze(1), dynamics.timescales))
        self.weights = series.known[rows] / (fresh.where(series.paired[rows], 1.0) * dynamics.noise)
        self.links, self.diagonal = -self.weights * rho.mul_(series.paired[rows]), pad(self.weights, (0, 0, 1, 0))
        self.diagonal[:-1].addcmul_(self.links, rho, value=-1)

    def __matmul__(self, table: Tensor) -> Tensor:
        product = self.diagonal * table
        product[1:].addcmul_(self.links, table[:-1])
        product[:-1].addcmul_(self.links, table[1:])
        return product


def smoothed(series: Series, dynamics: Dynamics) -> tuple[Path, Tensor]:
    """The E-step: the factors' posterior, and the log likelihood of the series with the factors integrated out."""
    rank, like, count = dynamics.rank, dynamics.H, len(series.times)
    cycles, moments, total = dynamics.cycles(series.times), dynamics.second_moments(), like.new_zeros(())
    # The first row of each is for the predecessor of the first time, and stays zero.
    diagonal, linear = like.new_zeros(count + 1, moments.shape[1]), like.new_zeros(count + 1, rank)
    links = like.new_empty(count, moments.shape[1])
    for rows in row_blocks(series, dynamics):
        precision, span = Precision(series, dynamics, rows), slice(rows.start, rows.stop + 1)
        acyclic = window(series.values, rows) - window(cycles, rows) @ dynamics.H[:, rank:].mT
        diagonal[span] += precision.diagonal @ moments
        links[rows] = precision.links @ moments
        linear[span] += (slopes := precision @ acyclic) @ dynamics.H[:, :rank]
        total += (slopes * acyclic).sum() - (precision.weights / (2 * math.pi)).where(
            series.known[rows], 1
        ).log_().sum()
    rho, fresh = correlations(series.steps, dynamics.factor_timescales)
    places = diagonal_places(rank, like.device)
    diagonal[1:, places] += 1 / fresh
    diagonal[:-1, places] += rho**2 / fresh
    links[:, places] -= rho / fresh
    means, covariances, lagged, log_det = solve_chain(diagonal[1:], links, linear[1:].clone())
    total += log_det + fresh.log().sum() - (linear[1:] * means).sum()
    return Path(means, covariances, lagged), -total / 2
