"""The annealed start, for samples so scarce or ill-conditioned that descent from any simple start fails.

It pretends that the data is noisy and cools the noise slowly. At each level, rows and columns take turns at
ridge regression under a learned prior, so weak components stay switched off until the strong ones are in
place. An entry counts for less while the other side could not have predicted it: its weight is the inverse of
the noise plus the leave-one-out variance, as in posterior propagation. That keeps a row with barely enough
entries from dragging its neighbours into a local minimum. A row that cannot predict its own entries is surer than it
should be, so its variance is raised by as much. Its neighbours then move without it, and it follows them.
"""

import torch
from torch import Tensor

from ...linalg import gram, pair_svd, positive_inverse, real_product, to_double, unpack
from ...objectives import Estimate
from ...sparse import Entries, RowSystems
from ._starts import balanced, spectral

_MAX_SWEEPS = 400


def _quadratic_forms(entries: Entries, blocks: Tensor, H: Tensor) -> Tensor:
    """hᴴ B h at each entry, with its row's packed block B."""
    first, second = torch.tril_indices(H.shape[1], H.shape[1], device=H.device)
    return entries.sample(blocks, H[:, first] * H[:, second].conj() * (1 + (first != second))).real


def annealed(entries: Entries, rank: int, generator: torch.Generator) -> Estimate:
    """Cool until every component stands far above the noise, or the real noise is reached."""
    dtype, eps = entries.values.dtype, torch.finfo(entries.values.dtype).eps
    sides = [entries.to(to_double(entries.values[:0]).dtype)]
    sides.append(sides[0].T)
    start = spectral(sides[0], rank, generator)
    factors = [start.G, start.H]
    priors = [gram(factor).conj() / len(factor) for factor in factors]
    variances = [torch.zeros_like(side.values.real) for side in sides]
    noise = size = entries.sum_of_squares / entries.count
    surprised = 0
    for _ in range(_MAX_SWEEPS if size > 0 else 0):
        for this, other in ((0, 1), (1, 0)):
            side, H = sides[this], factors[other]
            weights = side.weighted(1 / (noise + side.weighted(variances[this])))
            trusted = Entries(side.pattern, side.values, weights, side.shared)
            systems = RowSystems(trusted.grams(H), positive_inverse(priors[this]))
            G, covariances = systems.solve(trusted.multiply(weights * side.values, H)), systems.inverses
            factors[this], priors[this] = G, (gram(G).conj() + unpack(covariances.sum(0))) / len(G)
            spread = _quadratic_forms(side, covariances, H)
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
    return balanced(*pair_svd(*factors)).to(dtype)
