"""Fitting a low-rank coefficient matrix: at one rank, under a trace norm, or with its weight validated."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from sklearn.base import BaseEstimator, RegressorMixin
from torch import Tensor

from .._checks import check_choice, check_integer, check_number
from ..data import held_out
from ..linalg import pair_svd
from ..objectives import Loss, Penalized, SumOfSquares
from ..optim import METHODS, Iterate, Result, Run, Status, When, pass_on_interrupt
from ..solvers import trace_norm, trace_norm_path
from ._fitting import make_generator

_HELD_OUT = 0.2
_SELECTION_TOL = 1e-2


@dataclass(eq=False, repr=False)
class LowRankRegressor(RegressorMixin, BaseEstimator):
    """The options and the fit that the regressors share."""

    rank: int | None = None
    _: KW_ONLY
    alpha: float | str | None = None
    fit_intercept: bool = True
    tol: float = 1e-6
    max_iter: int = 1000
    random_state: Any = 0

    def _checked_alpha(self) -> float | None:
        """The weight of the trace norm, or None if it is to be validated."""
        if self.rank is not None:
            check_integer("rank", self.rank)
        if isinstance(self.alpha, str):
            check_choice("alpha", self.alpha, ["auto"])
        elif self.alpha is not None or self.rank is not None:
            return check_number("alpha", 0 if self.alpha is None else self.alpha)
        return None

    def _minimize(
        self, loss: SumOfSquares, split: Callable[[Tensor, Tensor], tuple[Loss, Any]], n: int
    ) -> tuple[Tensor, Tensor]:
        """The factors that minimize `loss` + alpha ‖W‖_* over ranks up to `rank`. It keeps the figures of the fit.

        `split` maps two sets of the `n` samples to a loss and its validation data.
        """
        alpha, tol = self._checked_alpha(), check_number("tol", self.tol)
        rank, generator, init = min(*loss.shape, self.rank or min(loss.shape)), make_generator(self.random_state), None
        if alpha is None:
            if n < 3:
                raise ValueError(f"choosing alpha needs at least 3 samples, got n_samples = {n}; give it a value")
            held = held_out(n, _HELD_OUT, generator)
            part, validation = split((~held).nonzero().squeeze(1), held.nonzero().squeeze(1))
            path = trace_norm_path(part, validation=validation, tol=_SELECTION_TOL, max_rank=rank)
            pass_on_interrupt(path[-1].result.status)
            # The noise in the gradient, which the penalty has to match, grows as the root of the sample size.
            alpha, init = path.best.lam * math.sqrt(n / int((~held).sum())), path.best
        if alpha:
            solution = trace_norm(loss, alpha, tol=tol, max_rank=rank, init=init, max_iter=self.max_iter)
            (G, H), result = solution.factors(), solution.result
            if result.status is Status.RANK_LIMIT:  # Here the limit is part of the problem.
                result = replace(result, status=Status.CONVERGED)
        else:
            G, H, result = _unpenalized(loss, *loss._least_squares(rank, generator), tol, self.max_iter)
        self.alpha_, self.rank_, self.result_, self.n_iter_ = alpha, G.shape[1], result, max(result.iterations, 1)
        return G, H


def _unpenalized(loss: SumOfSquares, G: Tensor, H: Tensor, tol: float, max_iter: int) -> tuple[Tensor, Tensor, Result]:
    """Conjugate gradients from G Hᵀ, to balanced factors without the columns that are rounding."""
    at_zero = loss._at(G[:, :0], H[:, :0]).value

    def is_solved(current: Iterate) -> bool:
        if loss._one_sided and current.loss <= math.sqrt(tol) * at_zero:
            return True  # The margins are all but met, and their last digits rank nothing.
        # The preconditioned slope is about what one more step could gain.
        return current.slope(current.ascent) <= tol**2 * (current.loss + tol * at_zero)

    with Run(max_iter) as run:
        if not G.any():
            return G[:, :0], H[:, :0], run.result(Status.CONVERGED, at_zero)
        objective = Penalized(loss, 0.0, G.shape[1])
        stage = run.descend(Iterate(objective, torch.cat([G, H])), METHODS["rcg"], [When(is_solved)])
        U, s, V = pair_svd(*objective.pair(stage.kept.x))
        kept = s > 1e-13 * s[0]
        return (U * s.sqrt())[:, kept], (V * s.sqrt())[:, kept], run.result(stage.status, stage.kept.loss)
