"""Fitting a low-rank coefficient matrix: at one rank, under a trace norm, or with its weight validated."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import check_choice, check_integer, check_number
from ..data import held_out
from ..linalg import pair_svd
from ..objectives import Loss, Penalized, SumOfSquares
from ..optim import METHODS, Iterate, Result, Run, Status, When, pass_on_interrupt
from ..solvers import TraceNormSolution, trace_norm, trace_norm_path
from ._fitting import make_generator

_HELD_OUT = 0.2
_SELECTION_TOL = 1e-2

Split = Callable[[Tensor, Tensor], tuple[Loss, Any]]


class Fit(NamedTuple):
    G: Tensor
    H: Tensor
    alpha: float
    result: Result


def checked_alpha(alpha: Any, rank: Any) -> float | None:
    """The weight of the trace norm, or None if it is to be validated."""
    if rank is not None:
        check_integer("rank", rank)
    if alpha is None:
        return None if rank is None else 0.0
    if isinstance(alpha, str):
        check_choice("alpha", alpha, ["auto"])
        return None
    return check_number("alpha", alpha)


def fit_low_rank(settings: Any, loss: SumOfSquares, split: Split, n: int) -> Fit:
    """The minimum of `loss` + alpha ‖W‖_* over ranks up to that in the estimator's `settings`.

    `split` maps two sets of the `n` samples to a loss and its validation data.
    """
    alpha, tol = checked_alpha(settings.alpha, settings.rank), check_number("tol", settings.tol)
    rank = min(*loss.shape, settings.rank or min(loss.shape))
    generator, init = make_generator(settings.random_state), None
    if alpha is None:
        alpha, init = _validated(split, n, rank, generator)
    if not alpha:
        return _unpenalized(loss, rank, tol, settings.max_iter, generator)
    solution = trace_norm(loss, alpha, tol=tol, max_rank=rank, init=init, max_iter=settings.max_iter)
    result = solution.result
    if result.status is Status.RANK_LIMIT:  # Here the limit is part of the problem.
        result = dataclasses.replace(result, status=Status.CONVERGED)
    return Fit(*solution.factors(), alpha, result)


def _validated(split: Split, n: int, rank: int, generator: torch.Generator) -> tuple[float, TraceNormSolution]:
    """The weight that is best on held-out samples, and the solution that it gave without them."""
    if n < 3:
        raise ValueError(f"choosing alpha needs at least 3 samples, got n_samples = {n}; give it a value")
    held = held_out(n, _HELD_OUT, generator)
    loss, validation = split((~held).nonzero().squeeze(1), held.nonzero().squeeze(1))
    path = trace_norm_path(loss, validation=validation, tol=_SELECTION_TOL, max_rank=rank)
    pass_on_interrupt(path[-1].result.status)
    # The noise in the gradient, which the penalty has to match, grows as the root of the sample size.
    return path.best.lam * math.sqrt(n / int((~held).sum())), path.best


def _unpenalized(loss: SumOfSquares, rank: int, tol: float, max_iter: int, generator: torch.Generator) -> Fit:
    start = loss._least_squares(rank, generator)
    zero = start[0][:, :0], start[1][:, :0]
    at_zero = loss._at(*zero).value

    def is_solved(current: Iterate) -> bool:
        if loss._one_sided and current.loss <= math.sqrt(tol) * at_zero:
            return True  # The margins are all but met, and their last digits rank nothing.
        # The preconditioned slope is about what one more step could gain.
        return current.slope(current.ascent) <= tol**2 * (current.loss + tol * at_zero)

    with Run(max_iter) as run:
        if not start[0].any():
            return Fit(*zero, 0.0, run.result(Status.CONVERGED, at_zero))
        objective = Penalized(loss, 0.0, start[0].shape[1])
        stage = run.descend(Iterate(objective, torch.cat(start)), METHODS["rcg"], [When(is_solved)])
        U, s, V = pair_svd(*objective.pair(stage.kept.x))
        kept = s > 1e-13 * s[0]
        return Fit((U * s.sqrt())[:, kept], (V * s.sqrt())[:, kept], 0.0, run.result(stage.status, stage.kept.loss))
