"""Starting points, and the rank updates that start the next stage."""

import math
from typing import Any

import torch
from torch import Tensor

from ...bayes import LANCZOS_STEPS
from ...linalg import dot, floored, gram, pair_svd, positive_inverse, real_product, to_double, unpack
from ...objectives import Estimate
from ...sparse import Entries, RowSystems, scaled_svd

# A singular value stands out from those of noise if it exceeds them by this factor.
_STANDS_OUT = 1.1
# So many steps of block Lanczos show the singular values that stand well clear of the rest.
_FEW_STEPS = 2
_MOST_COOLING_SWEEPS = 400


def _padded(totals: Tensor) -> Tensor:
    """Each row's total and a share of the mean one, so that dividing by it does not blow up a nearly empty row."""
    return floored(totals + 0.1 * totals.mean())


def balanced(G: Tensor, H: Tensor) -> Estimate:
    U, s, V = pair_svd(G, H)
    # A component at exactly zero has no gradient, and could never come to life.
    root = floored(s, torch.finfo(s.dtype).eps ** 0.5, zero=0.0).sqrt()
    return Estimate(U * root, V * root)


class _Spectrum:
    """The leading singular `values` of the samples, with rows and columns scaled to about unit norm.

    Without that, singular vectors gather on a few heavy rows, from where descent can fail to recover.
    """

    def __init__(self, entries: Entries, rank: int, generator: torch.Generator, **options: Any) -> None:
        squares, dtype = (entries.row_squares(), entries.column_squares()), entries.values.dtype
        left, right = (_padded(own).rsqrt().to(dtype) for own in squares)
        self.entries, self.scales, weighted = entries, (left, right), entries.weighted(entries.values)
        self.U, self.values, self.V = scaled_svd(entries, weighted, self.scales, rank, generator, **options)

    def estimate(self, rank: int) -> Estimate:
        """What the first `rank` components stand for, at the multiple that fits the values best."""
        entries = self.entries
        left, right = (self.scales[axis] * _padded(entries.totals_along(axis, entries.weights)) for axis in (0, 1))
        G, H = (self.U * self.values)[:, :rank] / left.unsqueeze(1), self.V[:, :rank] / right.unsqueeze(1)
        overlap, square = entries.line_sums(G, torch.zeros_like(H), torch.zeros_like(G), H, quartic=True)[:2].tolist()
        return balanced(G * (-overlap / square if square > 0 else 0.0), H)


def spectral(entries: Entries, rank: int, generator: torch.Generator) -> Estimate:
    return _Spectrum(entries, rank, generator).estimate(rank)


def rough(entries: Entries, rank: int, generator: torch.Generator) -> Estimate:
    """The same from a few products, which is enough for alternating least squares: its sweeps go on with that work."""
    return _Spectrum(entries, rank, generator, max_iter=_FEW_STEPS).estimate(rank)


def to_gap(entries: Entries, most: int, generator: torch.Generator) -> Estimate | None:
    """The components up to the last gap among the first `most` singular values, if there is one. Those of sampling
    noise lie close together."""
    found = _Spectrum(entries, min(most, *entries.shape), generator, max_iter=_FEW_STEPS, oversampling=0)
    gaps = (found.values[:-1] > _STANDS_OUT * found.values[1:]).nonzero()
    return found.estimate(int(gaps[-1]) + 1) if len(gaps) else None


def beyond_chance(entries: Entries, most: int, generator: torch.Generator) -> Estimate | None:
    """Up to `most` components that stand out from those which the values have with their signs scrambled."""
    found, values = _Spectrum(entries, most, generator, max_iter=LANCZOS_STEPS), entries.values
    # Its own generator: processes hold different numbers of entries, and must keep theirs in step.
    signs = torch.randint(2, values.shape, generator=torch.Generator().manual_seed(0), dtype=torch.int8, device="cpu")
    scrambled = entries.with_values(signs.mul_(2).sub_(1).to(values).mul_(values))
    chance = _Spectrum(scrambled, most, generator, max_iter=LANCZOS_STEPS).values[0]
    count = int((found.values > _STANDS_OUT * chance).sum())
    return found.estimate(count) if count else None


def misfit(entries: Entries, estimate: Estimate) -> Entries:
    """What the estimate leaves unexplained."""
    return entries.with_values(entries.residual(*estimate.to(entries.values.dtype).pair()).neg_())


def random(entries: Entries, rank: int, generator: torch.Generator) -> Estimate:
    """Gaussian factors whose product has the size of the values."""
    like, size = entries.values, math.sqrt(entries.sum_of_squares / entries.total_weight / rank)
    G, H = (
        torch.randn(side, rank, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
        for side in entries.shape
    )
    return Estimate(G * math.sqrt(size), H * math.sqrt(size))


def lmafit(entries: Entries, rank: int, generator: torch.Generator, sweeps: int = 20) -> Estimate:
    """Sweeps of LMaFit (Wen, Yin and Zhang 2012), which skip CG's slow first phase (Vandereycken 2012, 5.2)."""
    H = random(entries, rank, generator).H
    G = H.new_zeros(entries.shape[0], rank)
    residual, loss = -entries.weighted(entries.values), entries.sum_of_squares
    # The relaxation starts where it is safe for equal weights, and rises while sweeps go on helping.
    relaxation = increase = safe = 1 / entries.mean_weight
    for _ in range(sweeps):
        new_G = G - relaxation * entries.multiply(residual, H) @ positive_inverse(gram(H)).to(H)
        filled = H @ gram(G, new_G).to(H) - relaxation * entries.multiply_transposed(residual, new_G)
        new_H = filled @ positive_inverse(gram(new_G)).to(H)
        error = entries.residual(new_G, new_H)
        new_loss = float(entries.total(dot(to_double(error), to_double(entries.weighted(error)))))
        if not new_loss < loss:
            safe /= 2 if relaxation == safe else 1
            relaxation, increase = safe, max(0.1 * (relaxation - safe), 0.1 * increase)
            continue
        if new_loss > 0.49 * loss:
            increase = max(increase, 0.25 * (relaxation - safe))
            relaxation += increase
        G, H, residual, loss = new_G, new_H, entries.weighted(error), new_loss
    return balanced(G, H)


def grown(entries: Entries, estimate: Estimate, count: int, generator: torch.Generator) -> Estimate:
    """`count` more columns, along the residual's dominant singular vectors (Mishra 2014, section 4.5)."""
    return estimate.extended(spectral(misfit(entries, estimate), count, generator))


def annealed(entries: Entries, rank: int, generator: torch.Generator) -> Estimate:
    """The start for samples so scarce or ill-conditioned that descent from any simple one fails.

    It pretends that the data is noisy, and cools the noise until every component stands far above it, or the real noise
    is reached. At each level, rows and columns take turns at ridge regression under a learned prior, so weak components
    stay switched off until the strong ones are in place. An entry's weight is the inverse of the noise plus the other
    side's leave-one-out variance, as in belief propagation. That keeps a row with barely enough entries from dragging
    its neighbours into a local minimum. A row that cannot predict its own entries is surer than it should be, so its
    variance is raised by as much. Its neighbours then move without it, and it follows them.
    """
    dtype, eps = entries.values.dtype, torch.finfo(entries.values.dtype).eps
    sides = [entries.to(to_double(entries.values[:0]).dtype)]
    sides.append(sides[0].T)
    start = spectral(sides[0], rank, generator)
    factors = [start.G, start.H]
    priors = [gram(factor).conj() / len(factor) for factor in factors]
    variances = [torch.zeros_like(side.values.real) for side in sides]
    noise = size = entries.sum_of_squares / entries.count
    surprised, (first, second) = 0, torch.tril_indices(rank, rank, device=entries.values.device)
    for _ in range(_MOST_COOLING_SWEEPS if size > 0 else 0):
        for this, other in ((0, 1), (1, 0)):
            side, H = sides[this], factors[other]
            weights = side.weighted(1 / (noise + side.weighted(variances[this])))
            trusted = Entries(side.pattern, side.values, weights, side.shared)
            systems = RowSystems(trusted.grams(H), positive_inverse(priors[this]))
            G, covariances = systems.solve(trusted.multiply(weights * side.values, H)), systems.inverses
            factors[this], priors[this] = G, (gram(G).conj() + unpack(covariances.sum(0))) / len(G)
            # hᴴ S h at each entry, from its row's packed covariance S.
            spread = side.sample(covariances, H[:, first] * H[:, second].conj() * (1 + (first != second))).real
            unexplained = (1 - weights * spread).clamp_min(1e-9)
            # Squared leave-one-out errors over their predicted variances.
            surprises = weights * real_product(side.residual(G, H)) / unexplained
            inflation = 1 + side.row_sums(surprises) / side.row_sums(None).clamp_min(1)
            left_out = Entries(side.pattern, spread / unexplained * side.spread_out(0, inflation)).T.values
            variances[other] = variances[other].lerp(left_out, 0.7)
        # This is small while it is safe to cool faster, and above one when the noise assumed is less than the real.
        surprise = side.sum(surprises) / entries.count
        surprised = surprised + 1 if surprise > 1 else 0
        weakest = float(pair_svd(*factors)[1][-1]) ** 2 / (len(G) * len(H))
        if surprised >= 10 or noise < max(1e-4 * weakest * entries.mean_weight, eps * size):
            break
        noise *= 1.0 if surprised else 0.9 if surprise > 0.05 else 0.75
    return balanced(*factors).to(dtype)
