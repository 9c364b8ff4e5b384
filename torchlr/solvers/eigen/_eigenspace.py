"""`eigenspace`: the extreme eigenpairs of a symmetric definite pencil. Mishra 2014, section 3.3."""

import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_choice, check_integer, check_number, check_rank
from ..._memory import require_memory
from ...data import as_numbers, as_real
from ...linalg import orthonormal, to_double
from ...optim import METHODS, Callbacks, Iterate, Result, Run, Status, When
from .._operator import Product, as_columns, as_operator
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
        operator = as_operator(A, "A", None if n is None else (n, n), device, as_numbers).symmetric()
        k = check_rank(k, operator.shape[0], name="k")
        pencil = Pencil(operator.negated() if largest else operator, B, numbers=as_numbers)
        check_choice("optimizer", optimizer, ("lobpcg", "rcg", "rgd"))
        width = block_width(k, pencil.n) if optimizer == "lobpcg" else k
        if preconditioner is not None:
            preconditioner = as_operator(preconditioner, "preconditioner", operator.shape, operator.device, as_numbers)
        inverse = preconditioner and preconditioner.multiply
        chosen = _metric(pencil, k, width, metric, omega, inverse)
        with Run(max_iter, callbacks, log_dir, progress) as run:
            found, errors = lowest_pairs(pencil, k, width, chosen, optimizer, init, tol, seed, run)
    values, X = found.values, found.vectors
    if torch.is_grad_enabled() and (pencil.A.tracked or (pencil.B and pencil.B.tracked)):
        inverse = inverse or getattr(chosen, "inverse", None) or cheap_inverse(pencil, bool(values[0] > 0))
        values, X = tracked_pairs(pencil, values, X, errors, inverse)
    # A fixed direction settles each vector's sign or phase, which then varies continuously with the operators.
    phases = (X.mH @ pencil.A.normal(1, torch.Generator().manual_seed(0)).to(X)).sgn().mT
    X = (X * phases.where(phases != 0, 1)).to(pencil.dtype)
    return Eigenspace((-values if largest else values).to(X.real.dtype), X, found.residuals.to(X.real), found.result)


def block_width(k: int, n: int) -> int:
    """Spare columns make the rate depend on a wider gap than the one after the k-th eigenvalue."""
    return min(k + max(3, k // 4), n)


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


def _start(pencil: Pencil, width: int, init: Any, seed: int) -> Tensor:
    start = pencil.A.normal(width, torch.Generator().manual_seed(check_integer("seed", seed, 0)))
    start = to_double(start.to(pencil.dtype)) if pencil.dtype.is_complex else start
    if init is None:
        return start
    given = as_columns(init, "init", as_numbers if start.is_complex() else as_real)[0]
    if len(given) != pencil.n or given.shape[1] > width:
        raise ValueError(f"init must have {pencil.n} rows and at most {width} columns, got {tuple(given.shape)}")
    start[:, : given.shape[1]] = given
    return start


def lowest_pairs(
    pencil: Pencil, k: int, width: int, metric: Metric, optimizer: str, init: Any, tol: float, seed: int, run: Run
) -> tuple[Eigenspace, Tensor]:
    """Minimize over subspaces of dimension `width` until the lowest `k` Ritz pairs have converged.

    Also returns a bound on the error of each value.
    """
    tol = check_number("tol", tol)
    require_memory(160.0 * pencil.n * width, f"a block of {width} vectors of size {pencil.n}")
    tuned = isinstance(metric, WeightedMetric)
    objective = RayleighQuotient(pencil, width, metric, unit_steps=tuned and optimizer == "rgd")

    def observe(current: Iterate) -> None:
        current.metrics["residual"] = float(objective.pairs(current.x).errors[:k].max())
        if isinstance(metric, WeightedMetric):
            current.metrics["omega"] = metric.used

    rules = [When(lambda current: not objective.pairs(current.x).unconverged(tol)[:k].any())]
    start = _start(pencil, width, init, seed)
    if init is None and optimizer == "lobpcg" and isinstance(metric, ShiftedMetric) and (inverse := metric.at_once()):
        start = lanczos_start(pencil, inverse, start, k, tol)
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
            stacklevel=4,
        )
    found = Eigenspace(pairs.values[:k], pairs.X[:, :k].contiguous(), pairs.errors[:k], run.result(status, final.loss))
    return found, torch.maximum(pairs.errors, pairs.floors)[:k]
