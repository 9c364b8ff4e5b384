"""One series alone, as a sum of independent components; its prediction from nearby values; and their variances.

The components are an AR(1), white noise, a wandering level, slopes that persist for three lengths of time, and a
constant. Each trivial baseline is the prediction under one of them: the series' own mean under noise and a constant,
interpolation and the last value under the level, a steady trend under the longest slope.

Predictions condition on a few values on each side, at doubling distances (Vecchia's approximation). For an AR(1) alone
the nearest on each side is enough, and the result is the Kalman smoother's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import chunks
from ...data import APART
from ...linalg import add_at, pack, sent, unpack, widest_dtype
from ...sparse import RowSystems
from ._dynamics import doubled, outer
from ._series import Series

# The timescales of the level and of the slopes, in steps.
_LEVEL, _SLOPES = 512.0, (3.0, 16.0, 512.0)
# On each side, the known values that serve: the nearest, the next, and so on. Missing ones lie this far off.
_NEIGHBOURS, _FAR = (0, 1, 2, 4, 8, 20), 2.0**70
# Variances are learned from a window around every so many values, up to so many windows, in so many iterations.
_STRIDE, _WINDOWS, _ITERATIONS = 6, 500, 12
# What all series say of a component's share counts for so many degrees of freedom in a short series, and for fewer in
# a long one. The first guess counts for the second number.
_POOLED, _GUESSED = 4.0, 0.1
# A series of up to so many values is short. A free constant has so many times the variance of the values.
_SHORT, _FREE = 32, 1e4


class Weights(NamedTuple):
    """A value is the sum of `weights` times those at `rows`, plus an error of this `variance`. The first half of the
    rows lie before it and the others after, nearest first. A row of −1 has no weight."""

    rows: Tensor
    weights: Tensor
    variance: Tensor


def _offsets(series: Series, times: Tensor, rows: Tensor) -> Tensor:
    """How long after `times` the `rows` lie. Those that are missing lie far from everything."""
    # Differences of times need float64, so a device that has none leaves them to the CPU.
    device = rows.device if widest_dtype(rows.device) == torch.float64 else times.device
    rows, side = rows.to(device), torch.arange(rows.shape[1], device=device) - (rows.shape[1] - 1) / 2
    offsets = sent(series.times, device)[rows] - sent(times, device)[:, None]
    return offsets.where((rows >= 0) & offsets.isfinite(), side.to(offsets) * _FAR)


def _lags(offsets: Tensor) -> Tensor:
    """Those between all pairs, packed."""
    return pack(offsets[:, :, None] - offsets[:, None]).abs_()


def _decayed(lags: Tensor, timescale: Tensor | float) -> Tensor:
    """exp(−lag / timescale). The floor keeps the processor clear of subnormal numbers, which are slow."""
    return (lags / -timescale).clamp_min_(-100).exp_()


def _correlations(lags: Tensor) -> Iterator[Tensor]:
    """Those of the components after the AR(1). A slope's is the Matérn function of order 3/2."""
    yield from ((lags == 0).to(lags), _decayed(lags, _LEVEL))
    for timescale in _SLOPES:
        yield _decayed(lags, timescale).mul_((lags / timescale).clamp_max_(100).add_(1))
    yield (lags < APART / 2).to(lags)


def kriged(
    series: Series, times: Tensor, columns: Tensor, timescales: Tensor, variances: Tensor, shortest: float
) -> Weights:
    """For new measurements of these `columns` at `times`. Each column has the timescale of its AR(1), and the
    `variances` of all components or of that one alone."""
    rows = series.neighbours(times, columns, _NEIGHBOURS if variances.shape[1] > 1 else (0,))
    found = series.values.new_empty(len(rows), 1 + rows.shape[1])
    for part in chunks(len(rows), 32 * found.shape[1] ** 2, found):
        offsets = _offsets(series, times[part], rows[part])
        first, *others = variances[columns[part]].to(offsets).mT[..., None]
        # An AR(1) would have a new measurement agree exactly with one of the same time, so it is kept a little apart.
        # The values after it then add nothing.
        back, ahead = offsets.chunk(2, 1)
        nowhere = _FAR * torch.arange(1, 1 + ahead.shape[1], device=ahead.device).to(ahead)
        ahead = (ahead + (shortest - ahead[:, :1]).clamp_min(0)).where(back[:, :1] < 0, nowhere)
        apart = torch.cat([0 * back[:, :1], back - (shortest + back[:, :1]).clamp_min(0), ahead], 1)
        K = _decayed(_lags(apart), timescales[columns[part], None].to(offsets)).mul_(first)
        for variance, correlation in zip(others, _correlations(_lags(pad(offsets, (1, 0)))), strict=False):
            K.addcmul_(variance, correlation)
        K = unpack(K)
        weights = torch.linalg.solve_ex(K[:, 1:, 1:], K[:, 0, 1:])[0]
        found[part] = torch.cat([K[:, :1, 0] - (weights * K[:, 0, 1:]).sum(1, keepdim=True), weights], 1).to(found)
    return Weights(rows, found[:, 1:], found[:, 0].clamp_min(0))


def fitted_variances(series: Series, timescales: Tensor, least: float) -> Tensor:
    """The components' variances (series, components), by MacKay's fixed point for the likelihood of windows of values.
    Each series has a size of its own, and is drawn toward the proportions that all show. None is below `least`."""
    cells, counts = series.known.mT.nonzero(), series.known.sum(0)
    stride = max(_STRIDE, len(cells) // _WINDOWS)
    columns, anchors = cells[min(stride, len(cells)) // 2 :: stride].unbind(1)
    rows = series.neighbours(times := series.times[anchors.cpu()], columns, _NEIGHBOURS)
    lags = _lags(_offsets(series, times, rows))
    there, e = (rows >= 0).to(lags), (series.values[rows, columns[:, None]] * (rows >= 0)).to(lags)
    columns, counts = columns.to(lags.device), counts.to(lags)[:, None]
    basis = torch.stack([_decayed(lags, timescales.to(lags)[columns, None]), *_correlations(lags)], 1)
    basis, constant = basis.mul_(outer(there, there)[:, None]).tensor_split([-1], 1)

    def totals(terms: Tensor) -> Tensor:
        return add_at(terms.new_zeros(len(counts), *terms.shape[1:]), columns, terms)

    def means(terms: Tensor) -> Tensor:
        return ((totals(terms) + terms.median()) / (totals(torch.ones_like(terms)) + 1))[:, None]

    # Windows overlap, and no value may count for more than one.
    shares = (counts / totals(there).sum(1, keepdim=True).clamp_min(1)).clamp_max(1)
    # At first each component explains as much of the changes over three steps.
    changes = 1 - torch.cat(list(_correlations(lags.new_tensor([3]))))
    guess = proportions = pad(1 / changes[:-1], (1, 0), value=1.0) / basis.shape[1]
    spreads = means(e.square().sum(1) / there.sum(1)) + least
    sizes = means((e[:, 0] - e[:, 1]).square()) + 1e-3 * spreads
    # Each window's own level is left free, as in restricted maximum likelihood.
    fixed = pack((1 - there).diag_embed())[:, None] + _FREE * spreads[columns, None] * constant
    variances, pooled, traced = sizes * proportions, _POOLED * (_SHORT / counts).clamp_max(1), doubled(basis).mT
    for _ in range(_ITERATIONS):
        covariances = RowSystems(fixed.baddbmm(variances[columns, None], basis)[:, 0])
        u = covariances.solve(e)
        traces = totals(torch.stack([outer(u, u), covariances.inverses], 1) @ traced) * (shares * variances)[:, None]
        freedom = traces[:, 1].clamp_min(0)
        squares = traces[:, 0].clamp_min(0) * variances + least * freedom
        shown = freedom.sum(1, keepdim=True)
        typical = ((shown * sizes.log()).sum() / shown.sum()).exp()
        sizes = ((squares / proportions).sum(1, keepdim=True) + typical) / (shown + 1)
        proportions = ((squares / sizes).sum(0) + _GUESSED * guess) / (freedom.sum(0) + _GUESSED)
        variances = (squares + pooled * sizes * proportions) / (freedom + pooled)
    # Subjects have levels of their own. A short series' mean came from the very values that predict it.
    is_panel = bool(series.host_steps[1:].gt(APART / 2).any())
    constants = spreads if is_panel else spreads * (_SHORT / counts.clamp_min(1)) ** 2
    return torch.cat([variances, constants], 1).to(series.values)
