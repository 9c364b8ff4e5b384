"""The M-step: the dynamics that best explain the factors' posterior. And the dynamics to start from."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg import add_at, diagonal_places, eigh, floored, pack, partial_svd, sent, triangle, unpack
from ...sparse import RowSystems
from .._constants import NOISE_SHAPE
from ._dynamics import Dynamics, Path, Precision, correlations, cycles_at, doubled, outer, row_blocks, window
from ._series import Series, earlier

# The timescales that an autoregression may have, from none at all to thousands of steps.
_TIMESCALES = 2.0 ** (torch.arange(-16, 49, device="cpu") / 4)


def least_variance(like: Tensor) -> float:
    """No series is taken to be explained better than this, or rounding would ruin the pass along time."""
    return max(1e-6, 1e4 * torch.finfo(like.dtype).eps)


def _autoregressions(
    series: Series, dynamics: Dynamics, moments: Callable[[slice], tuple[Tensor, Tensor]], pooled: float
) -> tuple[Tensor, Tensor]:
    """The likeliest timescale and variance of each series, which also gets `pooled` values of the average one.

    For some rows, `moments` gives the expected squares in their window, and each row's product with the one before.
    Those are summed for each length of step. Lengths within a tenth of each other count as one.
    """
    lengths = (8 * series.host_steps.log2()).round().clamp_max(8 * 20).unique(return_inverse=True)
    levels, places = (sent(part, series.values.device) for part in lengths)
    sums = levels.new_zeros(4, len(levels), series.values.shape[1])
    for rows in row_blocks(series, dynamics):
        (squares, crossed), paired = moments(rows), series.paired[rows].to(sums)
        add_at(sums, places[rows], torch.stack([paired, squares[1:], crossed, squares[:-1]]).mul_(paired), 1)
        # Values with none before them are like those after the longest step, which the first row has.
        alone = series.known[rows].to(sums) - paired
        sums[:2, -1] += torch.stack([alone.sum(0), (alone * squares[1:]).sum(0)])
    totals, timescales = sums.sum(2, keepdim=True), sent(_TIMESCALES, sums.device, sums.dtype)
    counts, now, crossed, before = sums + totals * (pooled / totals[0].sum())
    rho, fresh = correlations(2 ** (levels / 8), timescales[:, None])
    errors = (1 / fresh) @ now - 2 * (rho / fresh) @ crossed + (rho**2 / fresh) @ before
    variances = (errors / counts.sum(0)).clamp_min(least_variance(now))
    chosen = (counts.sum(0) * variances.log() + errors / variances + fresh.log() @ counts).argmin(0)
    return timescales[chosen], variances.gather(0, chosen[None])[0]


def refitted(series: Series, dynamics: Dynamics, path: Path, adaptive: bool) -> Dynamics:
    """All of the dynamics. If the rank is `adaptive`, factors that have died are dropped."""
    dynamics = with_series_parameters(series, dynamics, path, loadings_prior(dynamics))
    return _with_factor_parameters(series, dynamics, path, adaptive)


def with_series_parameters(series: Series, dynamics: Dynamics, path: Path, prior: tuple[Tensor, Tensor]) -> Dynamics:
    """Each series' loadings, under their `prior`, and then the AR(1) of its residual."""
    x = torch.cat([path.means, dynamics.cycles(series.times)], 1)
    dynamics = _with_loadings(series, dynamics, path, x, *prior)
    of_loadings = torch.cat([doubled(dynamics.second_moments()), doubled(dynamics.covariances)], 1).mT

    def moments(rows: slice) -> tuple[Tensor, Tensor]:
        """The residuals' own, and what the uncertainty of factors and loadings adds."""
        z, e = window(path.means, rows), window(series.values, rows) - window(x, rows) @ dynamics.H.mT
        squares = torch.cat([window(path.covariances, rows), outer(z, z)], 1) @ of_loadings + dynamics.level_variances
        crossed = torch.cat([path.lagged[rows], outer(z[1:], z[:-1])], 1) @ of_loadings + dynamics.level_variances
        return squares.addcmul_(e, e), crossed.addcmul_(e[1:], e[:-1])

    timescales, noise = _autoregressions(series, dynamics, moments, NOISE_SHAPE)
    return dynamics._replace(timescales=timescales, noise=noise)


def loadings_prior(dynamics: Dynamics) -> tuple[Tensor, Tensor]:
    """The mean and the precision that these series' loadings show. Those at the mean make a series change as the
    others do. One or two series show no mean."""
    H, rank = dynamics.H[:, : dynamics.rank], dynamics.rank
    mean = H.mean(0) * (len(H) > 2)
    spread = pack((H - mean).mT @ (H - mean) / len(H)) + dynamics.covariances.mean(0)
    floors = (100 * torch.finfo(H.dtype).eps * floored(dynamics.variances)[:rank]).diag()
    precision = unpack(RowSystems(spread[None], floors).inverses[0])
    precision = torch.block_diag(precision, (1 / floored(dynamics.variances)[rank:]).diag())
    return pad(mean, (0, len(precision) - rank)), precision


def _with_loadings(series: Series, dynamics: Dynamics, path: Path, x: Tensor, mean: Tensor, prior: Tensor) -> Dynamics:
    """A regression of each series on the components `x`, weighted by the precision of its residual."""
    rank, own = dynamics.rank, triangle(dynamics.rank)
    grams, linear = x.new_zeros(len(dynamics.H), triangle(x.shape[1])), torch.zeros_like(dynamics.H)
    for rows in row_blocks(series, dynamics):
        precision, near = Precision(series, dynamics, rows), window(x, rows)
        squares, crossed = outer(near, near), outer(near[1:], near[:-1])
        # The factors come first, and so does their part of a packed triangle.
        squares[:, :own] += window(path.covariances, rows)
        crossed[:, :own] += path.lagged[rows]
        grams.addmm_(precision.diagonal.mT, squares).addmm_(precision.links.mT, crossed, alpha=2)
        linear += (precision @ window(series.values, rows)).mT @ near
    covariances = RowSystems(grams[:, :own].clone(), prior[:rank, :rank]).inverses
    diagonal = diagonal_places(len(prior), x.device)
    cyclic = 1 / (grams[:, diagonal] + prior.diagonal())[:, rank:]
    systems = RowSystems(grams, prior)
    H = systems.solve(linear + prior @ mean)
    variances = (H.square() + systems.inverses[:, diagonal]).mean(0)
    levels = (cyclic[:, 0] + cyclic.sum(1)) / 2  # A sine's mean square is a half.
    return dynamics._replace(H=H, covariances=covariances, level_variances=levels, variances=variances)


def _with_factor_parameters(series: Series, dynamics: Dynamics, path: Path, adaptive: bool) -> Dynamics:
    """Turn the factors so that they are uncorrelated both in level and in change, and fit each one's AR(1).

    Sweeps would find that turn by themselves, but only in hundreds of steps.
    """
    (z, P, C), rank, rates = path, dynamics.rank, 1 / series.steps
    changes, own = z - earlier(z), (rates + pad(rates[1:], (0, 0, 0, 1))).mT @ P - 2 * rates.mT @ C
    sizes, axes = eigh((z.mT @ z + unpack(P.sum(0))) / len(z))
    whitening = axes * floored(sizes).rsqrt()
    rotation = eigh(whitening.mT @ ((changes * rates).mT @ changes + unpack(own[0])) @ whitening)[1]
    turn = whitening @ rotation
    w, quadratic = z @ turn, doubled(outer(turn.mT, turn.mT)).mT
    squares, crossed = w.square() + P @ quadratic, w * earlier(w) + C @ quadratic
    factors = Series.full(w, series.times)
    timescales, variances = _autoregressions(factors, dynamics, lambda rows: (window(squares, rows), crossed[rows]), 0)
    back = (axes * floored(sizes).sqrt()) @ rotation * variances.sqrt()
    H, covariances = dynamics.H[:, :rank] @ back, back.mT @ unpack(dynamics.covariances) @ back
    unsure = covariances.diagonal(dim1=1, dim2=2)
    # A factor's signal over the noise counts for more the slower it is, and not in its best series, whose residual
    # could take that over. It is dead below what noise alone would show (Baik, Ben Arous and Péché 2005).
    slowness = (timescales / dynamics.timescales.clamp_min(1).unsqueeze(1)).clamp_min(1).sqrt()
    signals = H.square() / dynamics.noise.unsqueeze(1) * slowness
    shown = signals.sum(0) - signals.amax(0)
    live = (~(shown < 2 * math.sqrt(len(H) / len(z))) | (shown == shown.max()) | (not adaptive)).nonzero().squeeze(1)
    return dynamics._replace(
        H=torch.cat([H[:, live], dynamics.H[:, rank:]], 1),
        covariances=pack(covariances[:, live][:, :, live]),
        factor_timescales=timescales[live],
        variances=torch.cat([(H.square() + unsure).mean(0)[live], dynamics.variances[rank:]]),
    )


def first_dynamics(series: Series, rank: int) -> Dynamics:
    """The cycles, and principal components of the innovations of what they leave, with one timescale for everything."""
    width, paired, frequencies = series.values.shape[1], series.paired, series.frequencies()
    cycles = cycles_at(series.times, frequencies).to(series.values)
    # Over many periods the cycles are orthogonal, and a few values must not give them large loadings.
    seasonal = cycles.mT @ series.values / (cycles.square().mT @ series.known.to(cycles) + cycles.shape[1])
    values = torch.addmm(series.values, cycles, seasonal, alpha=-1).mul_(series.known)
    before = earlier(values).mul_(paired)
    share = before.flatten() @ values.flatten() / (before.norm() * (values * paired).norm())
    rho = float(share.nan_to_num().clamp(0.1, 0.99))
    # A value with none before it tells less of the factors' changes, and gets the weight 1 − ρ.
    changes = values.sub_(before, alpha=rho).mul_(before.fill_(1 - rho).masked_fill_(paired, (1 - rho**2) ** -0.5))
    changes /= (paired.sum(0) + (series.known & ~paired).sum(0) * (1 - rho) ** 2).clamp_min(1).sqrt()
    products, generator = (changes.matmul, changes.mT.matmul), torch.Generator().manual_seed(0)
    _, s, V = partial_svd(
        *products,
        (len(changes), width),
        rank,
        generator=generator,
        dtype=cycles.dtype,
        device=cycles.device,
        max_iter=4,
    )
    H, timescale = torch.cat([pad(V * s, (0, rank - len(s))), seasonal.mT], 1), -1 / math.log(rho)
    noise = (changes.square_().sum(0) - 0.9 * (V * s).square().sum(1)).clamp_min(0.01)
    certain, timescales = (H.new_zeros(width, triangle(rank)), H.new_zeros(width)), torch.full_like(noise, timescale)
    return Dynamics(H, *certain, noise, timescales, H.new_full((rank,), timescale), H.new_ones(H.shape[1]), frequencies)


def shared_changes(counts: Tensor, sums: Tensor, squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the count, sum and sum of squares of some series' changes in each row: the posterior mean of what they share
    there, its variance over the rows, and that of the rest."""
    total = (squares.sum(0) / counts.sum(0)).nan_to_num(1.0).clamp_min(1e-12)
    shared = ((sums**2 - squares).sum(0) / (counts * (counts - 1)).sum(0).clamp_min(1)).clamp(
        1e-6 * total, 0.99 * total
    )
    return sums * shared / (counts * shared + total - shared), shared, total - shared


def common_change(series: Series, fitted: Dynamics) -> Dynamics:
    """The trivial baseline as a special case: one factor with equal loadings, and random walks all round. A gap is then
    filled by the last value plus the others' mean change, or by interpolation if the series share no change. Any
    cycles are those `fitted`, as in a seasonally adjusted naive forecast."""
    follows, (width, _), seasonal = series.follows.to(series.values), fitted.H.shape, fitted.H[:, fitted.rank + 1 :]
    adjusted = torch.addmm(series.values, fitted.cycles(series.times)[:, 1:], seasonal.mT, alpha=-1)
    changes = adjusted.sub_(earlier(adjusted)).mul_(follows).div_(series.steps.sqrt())
    means, shared, own = shared_changes(follows.sum(1), changes.sum(1), changes.square().sum(1))
    squares = changes.addcmul_(means[:, None], follows, value=-1).square_().sum(0)
    # An AR(1) with a long timescale T and the variance T / 2 is a random walk with steps of variance one.
    ones, timescale = changes.new_ones(width), float(_TIMESCALES[-1])
    # Shrinking each step of the factor would lose much of a steady drift, so its steps get four times their variance.
    H = torch.cat([pad(ones[:, None] * (4 * shared * timescale / 2).sqrt(), (0, 1)), seasonal], 1)
    # All series count alike in the mean change, but each has intervals of its own width.
    walks = ((squares + own) / (follows.sum(0) + 1) * timescale / 2)[:, None]
    parameters = own * timescale / 2 * ones, timescale * ones, timescale * ones[:1], H.square().mean(0) + 1e-6
    return Dynamics(H, 1e-6 * H[:, :1] ** 2, 0 * ones, *parameters, fitted.frequencies, walks)
