"""`singular_subspaces`: the dominant singular triples of an operator, as an eigenspace of its Gram operator."""

import os
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_integer, check_number, check_rank
from ...data import as_numbers
from ...linalg import svd
from ...optim import Callbacks, Result, Run
from .._operator import Operator, as_operator
from .._pencil import Pencil
from ._eigenspace import block_width, lowest_pairs
from ._lanczos import lanczos_start
from ._metrics import euclidean


@dataclass(frozen=True, eq=False)
class SingularSubspaces:
    """A ≈ `left` diag(`values`) `right`ᵀ, with descending values. `residuals` are those of each triple."""

    left: Tensor = field(repr=False)
    values: Tensor
    right: Tensor = field(repr=False)
    residuals: Tensor
    result: Result

    @property
    def converged(self) -> bool:
        return self.result.converged


def singular_subspaces(
    A: Any,
    k: int,
    *,
    shape: tuple[int, int] | None = None,
    tol: float = 1e-8,
    max_iter: int = 3000,
    seed: int = 0,
    device: torch.device | str | None = None,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> SingularSubspaces:
    """The `k` largest singular values of A, with their vectors. It warns if it does not converge.

    Args:
        A: a dense or sparse matrix, a `LinearOperator`, or the pair of functions (X ↦ A X, Y ↦ Aᵀ Y).
        shape: A's, if it is a pair of functions.
        tol: stop when every residual is below `tol` times its singular value, or at the level of rounding.
    """
    operator = as_operator(A, "A", shape, device, as_numbers)  # It refuses one that requires a gradient.
    forward, backward = operator.multiply, operator.multiply_transposed
    if backward is None:
        raise TypeError("a matrix-free A must be the pair of functions (X ↦ A X, Y ↦ Aᵀ Y)")
    k, side = check_rank(k, *operator.shape, name="k"), min(operator.shape)
    if operator.matrix is None:
        operator.check_transposed()
    is_wide = operator.shape[0] < operator.shape[1]
    inner, outer = (backward, forward) if is_wide else (forward, backward)
    precision = operator.dtype if operator.matrix is None else operator.matrix.dtype
    negated_gram = Operator("A", (side, side), precision, operator.device, lambda X: -outer(inner(X)))
    pencil, width = Pencil(negated_gram), block_width(k, side)
    start = negated_gram.normal(width, torch.Generator().manual_seed(check_integer("seed", seed, 0)))
    start = lanczos_start(pencil, lambda X: outer(inner(X)), start, k, check_number("tol", tol))
    with Run(max_iter, callbacks, log_dir, progress) as run:
        found, _ = lowest_pairs(pencil, k, width, euclidean, "lobpcg", start, tol, seed, run)
    # An SVD of the image has the small values more accurately than roots of eigenvalues do.
    U, values, turn = svd(inner(found.vectors))
    V = found.vectors @ turn.mH
    residuals = (outer(U) - V * values).norm(dim=0)
    U, V = (part.to(operator.dtype).resolve_conj().contiguous() for part in (U, V))
    left, right = (V, U) if is_wide else (U, V)
    return SingularSubspaces(left, values.to(U.real), right, residuals.to(U.real), found.result)
