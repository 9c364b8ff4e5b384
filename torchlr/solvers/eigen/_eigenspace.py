"""`eigenspace`: the extreme eigenpairs of a symmetric definite pencil. Mishra 2014, section 3.3.

`singular_subspaces` finds those of an operator's Gram operator.
"""

import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_choice, check_integer, check_number, check_rank
from ..._memory import require_memory
from ...linalg import orthonormal, svd, to_double
from ...optim import METHODS, Callbacks, Iterate, Result, Run, Status, When
from .._operator import Operator, Product, as_columns, as_operator
from .._pencil import Pencil
from ._gradients import tracked_pairs
from ._lanczos import lanczos_start
from ._metrics import ShiftedMetric, WeightedMetric, cheap_inverse, euclidean
from ._rayleigh import LocallyOptimal, Metric, RayleighQuotient


@dataclass(frozen=True, eq=False)
class Eigenspace:
    """`values` from the chosen end inward, B-orthonormal `vectors` as columns, and ‖A x − λ B x‖ / ‖B x‖."""

    values: Tensor
    vectors: Tensor = field(repr=False)
    residuals: Tensor
    result: Result

    @property
    def converged(self) -> bool:
        return self.result.converged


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


def eigenspace(
    A: Any,
    k: int,
    B: Any = None,
    largest: bool = False,
    *,
    n: int | None = None,
    preconditioner: Any = None,
    metric: str = "auto",
    omega: float | str | None = None,
    optimizer: str = "lobpcg",
    init: Any = None,
    tol: float = 1e-8,
    max_iter: int = 3000,
    seed: int = 0,
    device: torch.device | str | None = None,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Eigenspace:
    """The `k` algebraically smallest, or `largest`, eigenpairs of A x = λ B x. It warns if it does not converge.

    Values and vectors pass gradients to an A or a B that is a tensor, or a function of tensors, and requires one.

    Args:
        A, B: symmetric or Hermitian, and B positive definite. Each is a dense or sparse matrix of torch, NumPy or
            SciPy, a `LinearOperator`, or a function of an (n, p) tensor.
        n: the size, if A is a function.
        preconditioner: an operator in any of those forms that approximates the inverse of A − σ B for a σ just
            below the spectrum; of σ B − A with σ just above it, if `largest`.
        metric: "auto" is the preconditioner if there is one, and otherwise A − σ B, factorized if that pays.
            "tuned" is the thesis's family, with the weight `omega`. "euclidean" is the dot product.
        omega: a number in [0, 1), "adaptive" (the default) or "restart". It implies the tuned metric.
        optimizer: "lobpcg", "rcg", or "rgd", which in the tuned metric takes unit steps while they descend.
        init: columns to start from, such as the vectors of a nearby problem.
        tol: stop when every residual is below tol · |λ|, or at the level of rounding.
        callbacks, log_dir, progress: see `optim.minimize`.
    """
    if not isinstance(largest, bool):
        raise TypeError(f"largest must be True or False, got {largest!r}")
    with torch.no_grad():
        operator = as_operator(A, "A", None if n is None else (n, n), device).symmetric()
        k = check_rank(k, operator.shape[0], name="k")
        pencil = Pencil(operator.negated() if largest else operator, B)
        is_block = check_choice("optimizer", optimizer, ("lobpcg", "rcg", "rgd")) == "lobpcg"
        start, tol = _start(pencil, k, is_block, seed, init), check_number("tol", tol)
        if preconditioner is not None:
            preconditioner = as_operator(preconditioner, "preconditioner", operator.shape, operator.device)
        inverse = preconditioner and preconditioner.multiply
        chosen = _metric(pencil, k, start.shape[1], metric, omega, inverse)
        if init is None and is_block and isinstance(chosen, ShiftedMetric) and (shifted := chosen.at_once()):
            start = lanczos_start(pencil, shifted, start, k, tol)
        with Run(max_iter, callbacks, log_dir, progress) as run:
            found, errors = _lowest_pairs(pencil, k, start, chosen, optimizer, tol, run)
    values, X = found.values, found.vectors
    if torch.is_grad_enabled() and (pencil.A.tracked or (pencil.B and pencil.B.tracked)):
        inverse = inverse or getattr(chosen, "inverse", None) or cheap_inverse(pencil, bool(values[0] > 0))
        values, X = tracked_pairs(pencil, values, X, errors, inverse)
    # A fixed direction settles each vector's sign or phase, which then varies continuously with the operators.
    phases = (X.mH @ pencil.A.normal(1, torch.Generator().manual_seed(0)).to(X)).sgn().mT
    X = (X * phases.where(phases != 0, 1)).to(pencil.dtype)
    return Eigenspace((-values if largest else values).to(X.real.dtype), X, found.residuals.to(X.real), found.result)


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
    operator = as_operator(A, "A", shape, device)  # It refuses one that requires a gradient.
    forward, backward = operator.multiply, operator.multiply_transposed
    k, side = check_rank(k, *operator.shape, name="k"), min(operator.shape)
    if operator.matrix is None:
        operator.check_transposed()
    is_wide = operator.shape[0] < operator.shape[1]
    inner, outer = (backward, forward) if is_wide else (forward, backward)
    precision = operator.dtype if operator.matrix is None else operator.matrix.dtype
    pencil = Pencil(Operator("A", (side, side), precision, operator.device, lambda X: -outer(inner(X))))
    start = lanczos_start(pencil, lambda X: outer(inner(X)), _start(pencil, k, True, seed), k, check_number("tol", tol))
    with Run(max_iter, callbacks, log_dir, progress) as run:
        found, _ = _lowest_pairs(pencil, k, start, euclidean, "lobpcg", tol, run)
    # An SVD of the image has the small values more accurately than roots of eigenvalues do.
    U, values, turn = svd(inner(found.vectors))
    V = found.vectors @ turn.mH
    residuals = (outer(U) - V * values).norm(dim=0)
    U, V = (part.to(operator.dtype).resolve_conj().contiguous() for part in (U, V))
    left, right = (V, U) if is_wide else (U, V)
    return SingularSubspaces(left, values.to(U.real), right, residuals.to(U.real), found.result)


def _metric(
    pencil: Pencil, k: int, width: int, name: str, omega: float | str | None, inverse: Product | None
) -> Metric:
    if check_choice("metric", name, ("auto", "tuned", "euclidean")) == "euclidean":
        if omega is not None or inverse is not None:
            raise ValueError("metric='euclidean' takes neither omega nor a preconditioner")
        return euclidean
    if name == "auto" and omega is None:
        if inverse is None:
            return ShiftedMetric(pencil, k, width)
        return lambda pairs, residual, columns: inverse(residual)
    omega = "adaptive" if omega is None else omega
    if isinstance(omega, str):
        check_choice("omega", omega, ("adaptive", "restart"))
    elif check_number("omega", omega) >= 1:
        raise ValueError(f"omega must be below 1, got {omega}")
    return WeightedMetric(pencil, omega, inverse)


def _start(pencil: Pencil, k: int, spare: bool, seed: int, init: Any = None) -> Tensor:
    """`init`, and random columns. `spare` ones make the rate depend on a wider gap than that after the k-th value."""
    width = min(k + max(3, k // 4), pencil.n) if spare else k
    require_memory(160.0 * pencil.n * width, f"a block of {width} vectors of size {pencil.n}")
    start = pencil.A.normal(width, torch.Generator().manual_seed(check_integer("seed", seed, 0)))
    start = to_double(start.to(pencil.dtype)) if pencil.dtype.is_complex else start
    if init is not None:
        given = as_columns(init, "init")[0]
        if given.is_complex() and not start.is_complex():
            raise TypeError("init must be real numbers, as the operators are")
        if len(given) != pencil.n or given.shape[1] > width:
            raise ValueError(f"init must have {pencil.n} rows and at most {width} columns, got {tuple(given.shape)}")
        start[:, : given.shape[1]] = given
    return start


def _lowest_pairs(
    pencil: Pencil, k: int, start: Tensor, metric: Metric, optimizer: str, tol: float, run: Run
) -> tuple[Eigenspace, Tensor]:
    """Minimize over subspaces until the lowest `k` Ritz pairs have converged. Also gives bounds on their errors."""
    unit_steps = isinstance(metric, WeightedMetric) and optimizer == "rgd"
    objective = RayleighQuotient(pencil, start.shape[1], metric, unit_steps)

    def observe(current: Iterate) -> None:
        current.metrics["residual"] = float(objective.pairs(current.x).errors[:k].max())
        if isinstance(metric, WeightedMetric):
            current.metrics["omega"] = metric.used

    rules = [When(lambda current: not objective.pairs(current.x).unconverged(tol)[:k].any())]
    start = orthonormal(start) if pencil.B is None else objective.geometry.from_dense(orthonormal(start))
    method = LocallyOptimal(tol) if optimizer == "lobpcg" else METHODS[optimizer]
    stage = run.descend(Iterate(objective, start), method, rules, observe)
    final, status = run.conclude(lambda: stage.kept, lambda state: state), run.halt or stage.status
    pairs = objective.pairs(final.x)
    # The loss is flat to rounding long before the vectors are right, so only residuals can tell this limit.
    if run.halt is None and status in (Status.PRECISION_LIMIT, Status.NO_DESCENT):
        near = (pairs.errors <= torch.maximum(tol * pairs.values.abs(), 100 * pairs.floors))[:k].all()
        status = Status.PRECISION_LIMIT if near else Status.NO_DESCENT
    if status in (Status.MAX_ITERATIONS, Status.NO_DESCENT):
        warnings.warn(
            f"{int(pairs.unconverged(tol)[:k].sum())} of {k} vectors did not converge in {run.iterations} "
            f"iterations ({status.value}); raise max_iter or tol, or give a preconditioner",
            RuntimeWarning,
            stacklevel=3,
        )
    found = Eigenspace(pairs.values[:k], pairs.X[:, :k].contiguous(), pairs.errors[:k], run.result(status, final.loss))
    return found, torch.maximum(pairs.errors, pairs.floors)[:k]
