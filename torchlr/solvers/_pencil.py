"""A symmetric A with a positive definite B: their Ritz bases, and solves with A + σ B."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg import add_at, conjugate_gradients, dot, eigh, positive_eigh, real_product, sym, try_factorize
from ._operator import Operator, Product, as_operator

# A matrix is factorized just to learn whether it is definite only if that takes fewer operations than this.
_CHECKING_WORK = 3e10
# Within a band of this width, finding a better order would take a good part of the factorization's time.
_NARROW_BAND = 128


def ritz(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending λ and T with Tᵀ a T = diag(λ) and Tᵀ b T = I, however unequal the scales of b's rows."""
    scale = b.diagonal().real.clamp_min(torch.finfo(b.dtype).tiny).rsqrt().unsqueeze(1)
    values, vectors = positive_eigh(scale * b * scale.mH)
    whitening = scale * vectors * values.rsqrt()
    values, vectors = eigh(sym(whitening.mH @ a @ whitening))
    return values, whitening @ vectors


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of a dense or coalesced matrix, as a column."""
    if not matrix.is_sparse:
        return matrix.diagonal().real.unsqueeze(1)
    (rows, cols), values = matrix.indices(), matrix.values().real
    return add_at(values.new_zeros(len(matrix)), rows, values * (rows == cols)).unsqueeze(1)


def _sparse_identity(like: Tensor) -> Tensor:
    places, ones = torch.arange(len(like), device=like.device).expand(2, -1), like.values().new_ones(len(like))
    return torch.sparse_coo_tensor(
        places.contiguous(), ones, like.shape, device=like.device, is_coalesced=True, check_invariants=False
    )


def gershgorin(matrix: Tensor) -> Tensor:
    """The left ends of the Gershgorin discs. No eigenvalue lies below them all."""
    middle = diagonal(matrix)
    if not matrix.is_sparse:
        return middle + middle.abs() - matrix.abs().sum(1, keepdim=True)
    return add_at((middle + middle.abs())[:, 0], matrix.indices()[0], -matrix.values().abs()).unsqueeze(1)


def factorization_work(matrix: Tensor) -> float:
    """A rough count of operations, from the envelope of a sparse matrix in its Cuthill–McKee order."""
    n = len(matrix)
    if not matrix.is_sparse or n <= 2000:
        return n**3 / 3 if not matrix.is_sparse else float(matrix.values().numel())
    rows, cols = matrix.indices().cpu().numpy()
    if (band := int((rows - cols).max(initial=0))) <= _NARROW_BAND:
        return float(n * band**2)
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = csr_matrix((np.ones(len(rows), bool), (rows, cols)), (n, n))
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.arange(n)
    np.minimum.at(first, place[rows], place[cols])
    heights = np.cumsum(np.bincount(first, minlength=n) - 1)
    return float(np.square(heights, dtype=float).sum())


def check_definite(operator: Operator, advice: str = "") -> Product | None:
    """Refuse an operator that is not positive definite. Returns its inverse, if the check gave one."""
    matrix = operator.matrix
    problem = ValueError(f"{operator.name} is not positive definite{advice}")
    scale = operator.row_norms.mean() if matrix is None else diagonal(matrix)
    if not (scale > 0).all():
        raise problem
    if matrix is not None and (gershgorin(matrix) > 0.01 * scale).all():
        return None

    def checked_product(x: Tensor) -> Tensor:
        image = operator.multiply(x)
        if not dot(x, image) > 4 * operator.eps * dot(x, scale * x):
            raise problem
        return image

    probe = operator.normal(1, torch.Generator().manual_seed(0)) * scale.sqrt()
    if matrix is None or factorization_work(matrix) > _CHECKING_WORK:
        # The directions of conjugate gradients turn toward any negative or null space.
        conjugate_gradients(checked_product, probe, lambda r: r / scale, tol=1e-8, max_iter=300)
        return None
    if (inverse := try_factorize(matrix)) is None:
        raise problem
    # Rounding can leave a singular matrix with positive pivots. Its inverse then points along the null space.
    checked_product(inverse(scale * inverse(probe)))
    return inverse


class Pencil:
    """The operators `A` and `B`; a missing B is the identity."""

    def __init__(self, A: Operator, B: Any = None, name: str = "B") -> None:
        self.A, self.n = A, A.shape[0]
        self.B = None if B is None else as_operator(B, name, A.shape, A.device).symmetric()
        self.inverse_mass = None if self.B is None else check_definite(self.B)
        operators = [A] if self.B is None else [A, self.B]
        self.explicit = all(operator.matrix is not None for operator in operators)
        self.eps = max(operator.eps for operator in operators)
        self.dtype = torch.promote_types(A.dtype, operators[-1].dtype)

    def mass(self, X: Tensor) -> Tensor:
        return X if self.B is None else self.B.multiply(X)

    def shifted(self, shift: float) -> Tensor:
        """The matrix A + shift · B, which is sparse if both are."""
        A = self.A.matrix
        assert A is not None
        if self.B is None and not A.is_sparse:  # Not every device has sparse tensors.
            return A + torch.full_like(A[0], shift).diag()
        B = _sparse_identity(A) if self.B is None else self.B.matrix
        assert B is not None
        A, B = (M.to(torch.promote_types(A.dtype, B.dtype)) for M in (A, B))
        total = torch.add(A, B, alpha=shift) if B.is_sparse else shift * B + A
        return total.coalesce() if total.is_sparse else total

    def rounding(self, X: Tensor) -> Tensor:
        """For each column x, about the most rounding that xᵀ A x holds."""
        return self.eps * (self.A.row_norms * real_product(X)).sum(0)

    def orthonormal(self, W: Tensor, against: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """A B-orthonormal basis of what W adds to the B-orthonormal `against`, given as (V, B V).

        Two passes of Gram matrices (Stathopoulos and Wu 2002). Directions lost in rounding are dropped.
        """
        eps = torch.finfo(W.dtype).eps
        for last in (False, True):
            if against is not None:
                W = torch.addmm(W, against[0], against[1].mH @ W, alpha=-1)
            overlap = W.mH @ self.mass(W)
            # After one pass columns have unit length, so that a short one is rounding alone.
            lengths = torch.ones_like(overlap.diagonal().real) if last else overlap.diagonal().abs().sqrt()
            scale = torch.where(lengths > 0, 1 / lengths, 0.0).unsqueeze(1)
            values, vectors = eigh(sym(scale * overlap * scale.mH))
            if self.B is not None and (values < -math.sqrt(self.eps) * 100).any() and not last:
                raise ValueError(f"{self.B.name} is not positive definite")
            keep = values > (1e-4 if last else 10 * eps * len(values))
            W = W @ (scale * vectors[:, keep] * values[keep].rsqrt())
            if not W.shape[1]:
                break
        return W
