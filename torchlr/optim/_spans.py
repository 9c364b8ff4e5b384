"""Steps of G Hᵀ that stay small when the matrix is near a lower rank, as a new adapter is.

A step (u_G, u_H) changes the matrix by u_G Hᵀ + G u_Hᵀ + u_G u_Hᵀ. Where a singular value σ is smaller than
the step's length δ, the last term is of size δ² / σ, and swamps the two that were meant. So in such a
direction the steps are held back, by σ² / δ² between them. No choice of factors changes σ or δ.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg import eigh, gram, identity_like, real_product, side_grams, side_products, svd, to_double


def orthonormalizers(factors: Sequence[Tensor], grams: Tensor, stored: torch.dtype) -> tuple[Tensor, Tensor]:
    """For each X and its XᵀX, a B such that the columns of X B span X and are orthonormal or zero; and (X B)ᵀ X.

    Directions that are mere rounding in the dtype `stored` are left out, so B Bᵀ is a generalized inverse of
    XᵀX. `grams` and the results have the factors along the third axis from the end. The results are in double
    precision if some X is ill conditioned.
    """
    eps = torch.finfo(factors[0].dtype).eps
    noise = max(30 * eps, 2 * torch.finfo(stored).eps) ** 2
    R, failed = torch.linalg.cholesky_ex(grams, upper=True)
    bases = torch.linalg.solve_triangular(R, identity_like(R), upper=True)
    # With columns of equal length this is the trace of (XᵀX)⁻¹, which bounds the growth of rounding errors.
    condition = (grams.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1) * real_product(bases)).sum((-2, -1))
    if ((failed == 0) & (condition < min(2e-4 / eps, 1 / noise))).all():
        return bases, R

    grams = torch.stack([gram(X) for X in factors], -3).nan_to_num(0.0, 0.0, 0.0)
    lengths = grams.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
    scale = torch.where(lengths > 0, lengths.rsqrt(), 0.0)
    values, vectors = eigh(grams * scale * scale.mH)
    kept = values > max(noise, 30 * torch.finfo(grams.dtype).eps) * values[..., -1:]
    bases = scale * vectors * torch.where(kept, values.rsqrt(), 0.0).unsqueeze(-2)
    return bases, bases.mH @ grams


def coordinates(X: Tensor, Y: Tensor) -> Tensor:
    """The C for which X C is nearest to Y, in double precision."""
    B = to_double(orthonormalizers([X], (X.mH @ X)[None], X.dtype)[0][0])
    return B @ (B.mH @ gram(X, Y))


def restraints(bases: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """min(1, σ / δ) for steps of `length` δ, as matrices in the orthonormal bases of G and of H.

    `bases` holds the orthonormalizers of G and H along its third axis from the end. In a direction that one
    factor lacks altogether only that factor can move, and it is free to.
    """
    basis_G, basis_H = to_double(bases).unbind(-3)
    ratios = (basis_G.mH @ basis_H * length).nan_to_num(0.0, 0.0, 0.0)  # Its singular values are δ / σ.
    if torch.linalg.matrix_norm(ratios).max() <= 1:
        return (whole := identity_like(ratios).expand_as(ratios)), whole
    U, values, Vh = svd(ratios)
    excess = values.clamp_min(1).unsqueeze(-2)
    return (U / excess) @ U.mH, (Vh.mH / excess) @ Vh


def tuned_gradient(n: int, x: Tensor, egrad: Tensor, reach: float, stored: torch.dtype) -> Tensor:
    """The gradient in the tuned metric, with no part along mere rounding, restrained for `reach` times itself."""
    bases, _ = orthonormalizers(x.tensor_split([n], 1), side_grams(x, x, n).transpose(0, 1), stored)
    others = torch.cat(bases.to(x.dtype).unbind(1)[::-1])
    along = side_products(egrad, others, n)
    size_V, size_U = (torch.linalg.matrix_norm(side, keepdim=True) for side in along.tensor_split([n], 1))
    shares = restraints(bases, reach * (size_V * size_U / x.shape[2]).sqrt())
    return side_products(along, torch.cat(shares[::-1]).to(x) @ others.mH, n)
