"""Block Lanczos on (A − σ B)⁻¹ B: the quick way to the lowest pairs where a factorization is cheap.

Grimes, Lewis and Simon 1994. It only supplies a start, which the iteration then checks and, if need be, improves.
Any other positive operator whose dominant eigenvectors are the wanted ones can stand in for the inverse.
"""

import torch
from torch import Tensor

from ...linalg import eigh, floored, qr
from .._operator import Product
from .._pencil import Pencil


def lanczos_start(pencil: Pencil, inverse: Product, start: Tensor, k: int, tol: float, size: int = 4) -> Tensor:
    """Ritz vectors in place of a random `start`, of which `k` are within `tol` unless the steps ran out.

    Narrow blocks need fewer solves, but find no more than `size` copies of an eigenvalue. Where there may be more, it
    starts again with blocks of k.
    """
    size = min(size, k)
    # Ritz values cost as much as a step, and are seldom good before the step that is `due`.
    due, most = 5 + 3 * k // size, 15 + 5 * k // size
    if size * (most + 1) > pencil.n:
        return start
    basis = start.new_empty(size * (most + 1), pencil.n).mT  # Each block is contiguous.
    projected = start.new_zeros(size * most, size * most)

    def append(W: Tensor, end: int) -> Tensor:
        """Put a B-orthonormal basis Q of W after the first `end` columns. Returns the R with W = Q R."""
        Q, R = qr(W)
        if pencil.B is not None:
            root = torch.linalg.cholesky_ex(Q.mH @ pencil.mass(Q), upper=True).L
            Q, R = torch.linalg.solve_triangular(root, Q, upper=True, left=False), root @ R
        basis[:, end : end + size] = Q
        return R

    append(inverse(start[:, :size]), 0)
    for step in range(1, most + 1):
        own, recent = slice((step - 1) * size, end := step * size), slice(max(step - 2, 0) * size, end)
        W = inverse(pencil.mass(basis[:, own]))
        for known in (recent, slice(end)):  # The recurrence, and then what rounding has left of all earlier blocks.
            W.addmm_(basis[:, known], overlap := basis[:, known].mH @ pencil.mass(W), alpha=-1)
            projected[own, known] += overlap.mH
        coupling = append(W, end)
        if step >= min(due, most):
            values, turn = (part.flip(-1)[..., : start.shape[1]] for part in eigh(projected[:end, :end]))
            residuals = coupling @ turn[own] / floored(values)
            if (error := float(residuals[:, :k].norm(dim=0).max())) <= tol:
                break
            due = step + 1 + (error > 1e2 * tol) + (error > 1e4 * tol)
    if size < k and (error > tol or (values[size - 1 : k - 1] > (1 - 1e3 * tol) * values[: k - size]).any()):
        return lanczos_start(pencil, inverse, start, k, tol, k)
    # The residuals lie in the last block. Adding them makes one more inverse iteration, at no cost.
    return basis[:, : end + size] @ torch.cat([turn, residuals])
