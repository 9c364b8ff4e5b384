"""Starting points, and the rank updates that start the next stage."""

import math
from typing import Any

import torch
from torch import Tensor

from ...bayes import LANCZOS_STEPS
from ...linalg import dot, floored, gram, pair_svd, positive_inverse, to_double
from ...objectives import Estimate
from ...sparse import Entries, scaled_svd

# A singular value stands out from those of noise if it exceeds them by this factor.
_STANDS_OUT = 1.1
# So many steps of block Lanczos show the singular values that stand well clear of the rest.
_FEW_STEPS = 2


def _equalizers(entries: Entries) -> tuple[Tensor, Tensor]:
    """Scales that bring rows and columns to about unit norm.

    Without them, singular vectors gather on a few heavy rows, from where descent can fail to recover.
    """
    left, right = (_padded(squares).rsqrt() for squares in (entries.row_squares(), entries.column_squares()))
    return left.to(entries.values.dtype), right.to(entries.values.dtype)


def _padded(totals: Tensor) -> Tensor:
    """Each row's total and a share of the mean one, so that dividing by it does not blow up a nearly empty row."""
    return floored(totals + 0.1 * totals.mean())


def _fitted_scale(entries: Entries, G: Tensor, H: Tensor) -> float:
    """The multiple of G Hᴴ that fits the values best."""
    overlap, square = entries.line_sums(G, torch.zeros_like(H), torch.zeros_like(G), H, quartic=True)[:2].tolist()
    return -overlap / square if square > 0 else 0.0


def balanced(U: Tensor, s: Tensor, V: Tensor) -> Estimate:
    # A component at exactly zero has no gradient, and could never come to life.
    root = floored(s, torch.finfo(s.dtype).eps ** 0.5, zero=0.0).sqrt()
    return Estimate(U * root, V * root)


def _restored(entries: Entries, scales: tuple[Tensor, Tensor], U: Tensor, s: Tensor, V: Tensor) -> Estimate:
    """The estimate that an SVD of the equalized samples stands for."""
    weights = entries.row_sums(entries.weights), entries.column_sums(entries.weights)
    left, right = (scale * _padded(weight) for scale, weight in zip(scales, weights, strict=True))
    G, H = U * s / left.unsqueeze(1), V / right.unsqueeze(1)
    return balanced(*pair_svd(G * _fitted_scale(entries, G, H), H))


def spectral(entries: Entries, rank: int, generator: torch.Generator, **options: Any) -> Estimate:
    """The truncated SVD of the samples, with rows and columns equalized first."""
    scales, values = _equalizers(entries), entries.weighted(entries.values)
    return _restored(entries, scales, *scaled_svd(entries, values, scales, rank, generator, **options))


def rough(entries: Entries, rank: int, generator: torch.Generator) -> Estimate:
    """The same from a few products, which is enough for alternating least squares: its sweeps go on with that work."""
    return spectral(entries, rank, generator, max_iter=_FEW_STEPS)


def to_gap(entries: Entries, estimate: Estimate | None, most: int, generator: torch.Generator) -> Estimate | None:
    """The estimate with its residual's components up to the last gap among the first `most` singular values, if there
    is one. Those of sampling noise lie close together."""
    estimate = estimate and estimate.to(entries.values.dtype)
    entries = misfit(entries, estimate) if estimate else entries
    scales, most = _equalizers(entries), min(most, *entries.shape)
    U, s, V = scaled_svd(
        entries, entries.weighted(entries.values), scales, most, generator, max_iter=_FEW_STEPS, oversampling=0
    )
    if not len(gaps := (s[:-1] > _STANDS_OUT * s[1:]).nonzero()):
        return None
    rank = int(gaps[-1]) + 1
    found = _restored(entries, scales, U[:, :rank], s[:rank], V[:, :rank])
    return estimate.extended(found) if estimate else found


def beyond_chance(entries: Entries, estimate: Estimate, most: int, generator: torch.Generator) -> Estimate | None:
    """Up to `most` components of the residual that stand out from those it has with its signs scrambled."""
    entries = misfit(entries, estimate)
    scales, weighted = _equalizers(entries), entries.weighted(entries.values)
    U, s, V = scaled_svd(entries, weighted, scales, most, generator, max_iter=LANCZOS_STEPS)
    # Its own generator: processes hold different numbers of entries, and must keep theirs in step.
    signs = torch.randint(2, weighted.shape, generator=torch.Generator().manual_seed(0), dtype=torch.int8, device="cpu")
    scrambled = signs.mul_(2).sub_(1).to(weighted).mul_(weighted)
    chance = scaled_svd(entries, scrambled, scales, most, generator, max_iter=LANCZOS_STEPS)[1][0]
    count = int((s > _STANDS_OUT * chance).sum())
    return _restored(entries, scales, U[:, :count], s[:count], V[:, :count]) if count else None


def misfit(entries: Entries, estimate: Estimate) -> Entries:
    """What the estimate leaves unexplained."""
    return entries.with_values(entries.residual(*estimate.pair()).neg_())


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
    return balanced(*pair_svd(G, H))


def grown(entries: Entries, estimate: Estimate, count: int, generator: torch.Generator) -> Estimate:
    """`count` more columns, along the residual's dominant singular vectors (Mishra 2014, section 4.5)."""
    return estimate.extended(spectral(misfit(entries, estimate), count, generator))
