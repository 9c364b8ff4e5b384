"""The M-step: the dynamics that best explain the factors' posterior. And the dynamics to start from."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg import add_at, diagonal_places, eigh, floored, pack, partial_svd, sent, triangle, unpack
from ...sparse import RowSystems
from .._constants import NOISE_SHAPE
from ._dynamics import Dynamics, Path, blocks, correlations, cycles_at, doubled, outer
from ._series import Series, earlier

# The timescales that an autoregression may have, from none at all to thousands of steps.
_TIMESCALES = 2.0 ** (torch.arange(-16, 49, device="cpu") / 4)


def least_variance(like: Tensor) -> float:
    """No series is taken to be explained better than this, or rounding would ruin the pass along time."""
    return max(1e-6, 1e4 * torch.finfo(like.dtype).eps)


class _Squares:
    """Sums that decide some autoregressions: of a residual's square, its product with the one before, and that one's
    square, for each length of step. Lengths within a tenth of each other count as one."""

    def __init__(self, series: Series, width: int) -> None:
        lengths = (8 * series.host_steps.log2()).round().clamp_max(8 * 20).unique(return_inverse=True)
        levels, self._places = (sent(part, series.values.device) for part in lengths)
        self._steps, self._sums = 2 ** (levels / 8).unsqueeze(1), levels.new_zeros(4, len(levels), width)

    def add(self, rows: slice, paired: Tensor | float, now: Tensor, crossed: Tensor, before: Tensor) -> None:
        for sums, terms in zip(self._sums, (torch.ones_like(now), now, crossed, before), strict=True):
            add_at(sums, self._places[rows], terms * paired)

    def add_alone(self, known: Tensor, squares: Tensor) -> None:
        """Residuals with none before them are like those after the longest step, which the first row has."""
        self._sums[0, -1] += known.sum(0)
        self._sums[1, -1] += (known * squares).sum(0)

    def best(self, pooled: float) -> tuple[Tensor, Tensor]:
        """The likeliest timescales and variances. Each also gets the weight of `pooled` values of the average one."""
        totals = self._sums.sum(2, keepdim=True)
        counts, now, crossed, before = self._sums + totals * (pooled / totals[0].sum())
        timescales = sent(_TIMESCALES, now.device, now.dtype)
        rho, fresh = (part.mT for part in correlations(self._steps, timescales))
        errors = (1 / fresh) @ now - 2 * (rho / fresh) @ crossed + (rho**2 / fresh) @ before
        variances = (errors / counts.sum(0)).clamp_min(least_variance(now))
        chosen = (counts.sum(0) * variances.log() + errors / variances + fresh.log() @ counts).argmin(0)
        return timescales[chosen], variances.gather(0, chosen[None])[0]


def refitted(series: Series, dynamics: Dynamics, path: Path, adaptive: bool) -> Dynamics:
    """All of the dynamics. If the rank is `adaptive`, factors that have died are dropped."""
    return _with_factor_parameters(
        series, with_series_parameters(series, dynamics, path, loadings_prior(dynamics)), path, adaptive
    )


def with_series_parameters(series: Series, dynamics: Dynamics, path: Path, prior: tuple[Tensor, Tensor]) -> Dynamics:
    """Each series' loadings, under their `prior`, and then the AR(1) of its residual."""
    x = torch.cat([path.means, dynamics.cycles(series.times)], 1)
    dynamics = _with_loadings(series, dynamics, path, x, *prior)
    H, squares = dynamics.H, _Squares(series, len(dynamics.H))
    moments = torch.cat([doubled(dynamics.second_moments()), doubled(dynamics.covariances)], 1).mT
    for block in blocks(series, dynamics):
        rows, (y, y_before), (now, before) = block.rows, block.with_earlier(series.values), block.with_earlier(x)
        (z, z_before), (P, P_before) = block.with_earlier(path.means), block.with_earlier(path.covariances)
        e, e_before = y - now @ H.mT, y_before - before @ H.mT
        expected = [
            torch.addmm(first * second + dynamics.level_variances, torch.cat([spread, outer(a, b)], 1), moments)
            for first, second, spread, a, b in (
                (e, e, P, z, z),
                (e, e_before, path.lagged[rows], z, z_before),
                (e_before, e_before, P_before, z_before, z_before),
            )
        ]
        squares.add(rows, series.paired[rows], *expected)
        squares.add_alone(series.known[rows] & ~series.paired[rows], expected[0])
    timescales, noise = squares.best(pooled=NOISE_SHAPE)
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
    """A regression of each series on the components `x`, after the value before is taken from both."""
    rank, own = dynamics.rank, triangle(dynamics.rank)
    grams, linear = x.new_zeros(len(dynamics.H), triangle(x.shape[1])), torch.zeros_like(dynamics.H)
    for block in blocks(series, dynamics):
        (rows, rho, weights), (y, y_before) = block, block.with_earlier(series.values)
        (now, before), (P, P_before) = block.with_earlier(x), block.with_earlier(path.covariances)
        crossed, changes = weights * rho, y - rho * y_before
        for factor, a, b, spread in (
            (weights, now, now, P),
            (-2 * crossed, now, before, path.lagged[rows]),
            (crossed * rho, before, before, P_before),
        ):
            moments = outer(a, b)
            moments[:, :own] += spread  # The factors come first, and so does their part of a packed triangle.
            grams.addmm_(factor.mT, moments)
        linear += (weights * changes).mT @ now - (crossed * changes).mT @ before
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
    squares, now = _Squares(series, rank), w.square() + P @ quadratic
    squares.add(slice(None), 1.0, now, w * earlier(w) + C @ quadratic, earlier(now))
    timescales, variances = squares.best(pooled=0.0)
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


def first_dynamics(series: Series, rank: int, generator: torch.Generator) -> Dynamics:
    """The cycles, and principal components of the innovations of what they leave, with one timescale for everything."""
    (count, width), paired, frequencies = series.values.shape, series.paired, series.frequencies()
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
    _, s, V = partial_svd(
        changes.matmul,
        changes.mT.matmul,
        (count, width),
        rank,
        generator=generator,
        dtype=changes.dtype,
        device=changes.device,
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


def common_change(series: Series) -> Dynamics:
    """The trivial baseline as a special case: one factor with equal loadings, and random walks all round. A gap is then
    filled by the last value plus the others' mean change, or by interpolation if the series share no change."""
    follows, width = series.follows.to(series.values), series.values.shape[1]
    changes = (series.values - earlier(series.values)).mul_(follows).div_(series.steps.sqrt())
    means, shared, own = shared_changes(follows.sum(1), changes.sum(1), changes.square().sum(1))
    squares = changes.addcmul_(means[:, None], follows, value=-1).square_().sum(0)
    # An AR(1) with a long timescale T and the variance T / 2 is a random walk with steps of variance one.
    ones, timescale = changes.new_ones(width), float(_TIMESCALES[-1])
    # Shrinking each step of the factor would lose much of a steady drift, so its steps get four times their variance.
    H = pad(ones[:, None] * (4 * shared * timescale / 2).sqrt(), (0, 1))
    # All series count alike in the mean change, but each has intervals of its own width.
    walks = ((squares + own) / (follows.sum(0) + 1) * timescale / 2)[:, None]
    parameters = own * timescale / 2 * ones, timescale * ones, timescale * ones[:1], H[0] ** 2 + 1e-6
    return Dynamics(H, 1e-6 * H[:, :1] ** 2, 0 * ones, *parameters, series.times[:0], walks)
