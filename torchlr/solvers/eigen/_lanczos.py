"""Block Lanczos on (A − σ B)⁻¹ B: the quick way to the lowest pairs where a factorization is cheap.

Grimes, Lewis and Simon 1994. It only supplies a start, so it may give up at any time and need not be accurate.
"""

import torch
from torch import Tensor

from ...linalg import eigh, qr
from .._operator import Product
from .._pencil import Pencil

_STEPS = 20
# Ritz values cost as much as a step, and are seldom good before this one.
_FIRST_LOOK = 8


def lanczos_start(pencil: Pencil, inverse: Product, start: Tensor, k: int, tol: float) -> Tensor:
    """Ritz vectors in place of a random `start`, of which `k` are within `tol` unless `_STEPS` were too few.

    A block of k columns finds every copy of a multiple eigenvalue, as a single vector would not.
    """
    if k * (_STEPS + 1) > pencil.n:
        return start
    basis = start.new_empty(k * (_STEPS + 1), pencil.n).mT  # Each block is contiguous.
    projected = start.new_zeros(k * _STEPS, k * _STEPS)

    def append(W: Tensor, end: int) -> Tensor:
        """Put a B-orthonormal basis Q of W after the first `end` columns. Returns the R with W = Q R."""
        Q, R = qr(W)
        if pencil.B is not None:
            root = torch.linalg.cholesky_ex(Q.mH @ pencil.mass(Q), upper=True).L
            Q, R = torch.linalg.solve_triangular(root, Q, upper=True, left=False), root @ R
        basis[:, end : end + k] = Q
        return R

    append(inverse(start[:, :k]), 0)
    due = _FIRST_LOOK
    for step in range(1, _STEPS + 1):
        own, recent = slice((step - 1) * k, end := step * k), slice(max(step - 2, 0) * k, end)
        W = inverse(pencil.mass(basis[:, own]))
        for known in (recent, slice(end)):  # The recurrence, and then what rounding has left of all earlier blocks.
            W.addmm_(basis[:, known], overlap := basis[:, known].mH @ pencil.mass(W), alpha=-1)
            projected[own, known] += overlap.mH
        coupling = append(W, end)
        if step >= min(due, _STEPS):
            values, turn = (part.flip(-1)[..., : start.shape[1]] for part in eigh(projected[:end, :end]))
            residuals = coupling @ turn[own] / values
            if (error := float(residuals[:, :k].norm(dim=0).max())) <= tol:
                break
            due = step + 1 + (error > 1e2 * tol) + (error > 1e4 * tol)
    # The residuals lie in the last block. Adding them makes one more inverse iteration, at no cost.
    return basis[:, : end + k] @ torch.cat([turn, residuals])
