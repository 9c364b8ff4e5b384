"""Minimizing F(X) + λ‖X‖_* by trust regions at one rank, and updates between ranks. Mishra 2014, chapter 5."""

import dataclasses
import functools
import math
import os
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_integer, check_number, check_rank, refuse_gradients
from ..._memory import require_memory
from ...linalg import full_precision, positive_eigh
from ...objectives import Loss, PolarPenalized
from ...optim import Callbacks, Iterate, Result, Run, State, Status, Steps, When, make_method
from ._certificate import Certificate, Gradient, Triples
from ._completion_loss import CompletionLoss
from ._rank_updates import grow, prune
from ._rounds import Round, Rounds

TRUST_REGIONS = make_method("rtr", max_inner=200, kappa=0.2, theta=0.5)
_ROUGH = 0.3  # The defect at which a stage is good enough to judge the rank.
_LOWERING = 0.5
_FIRST_BLOCK = 8


@dataclass(frozen=True, eq=False)
class TraceNormSolution:
    """X = U diag(`singular_values`) Vᵀ at one `lam`, with the proof of how good it is.

    Attributes:
        objective: F(X) + λ‖X‖_*.
        lower_bound: no matrix has a smaller objective. None if the loss has no conjugate.
        duality_gap: (objective − lower_bound) / |lower_bound|, or None likewise.
        spectral_excess: a bound on (σ₁ − λ) / λ, for the largest singular value σ₁ of the gradient of F.
            It is at most 0 at the minimum.
    """

    lam: float
    U: Tensor = field(repr=False)
    singular_values: Tensor = field(repr=False)
    V: Tensor = field(repr=False)
    rank: int
    objective: float
    lower_bound: float | None = field(repr=False)
    duality_gap: float | None
    spectral_excess: float
    result: Result
    _loss: Loss = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.result.converged

    def factors(self) -> tuple[Tensor, Tensor]:
        """Balanced G and H with X = G Hᵀ."""
        return self._point.balanced()

    def dense(self) -> Tensor:
        n, m = self._loss.shape
        require_memory(8.0 * n * m, f"a dense {n} x {m} matrix")
        return (self.U * self.singular_values) @ self.V.mT

    def predict(self, *inputs: Any) -> Tensor:
        """`predict(rows, cols)` for a completion, where an unknown id gives 0; `predict(X)` for a regression."""
        return self._loss._predict(*self.factors(), *inputs)

    @property
    def _point(self) -> Triples:
        return Triples(self.U, self.singular_values, self.V)


def trace_norm(
    loss: Loss,
    lam: float | Tensor,
    *,
    tol: float = 1e-6,
    max_rank: int | None = None,
    init: TraceNormSolution | None = None,
    max_iter: int = 1000,
    seed: int = 0,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> TraceNormSolution:
    """The global minimum of F(X) + `lam` ‖X‖_*. The rank is found on the way, and the answer is in float64.

    Args:
        loss: a `CompletionLoss`, `RegressionLoss` or `SmoothLoss`.
        tol: the relative duality gap at which to stop. Without a conjugate, the bound on (σ₁ − λ) / λ.
        max_rank: the rank is not raised beyond this. If the minimum needs more, the status says so.
        init: a solution to start from, such as that for a nearby `lam`.
        callbacks, log_dir, progress: see `optim.minimize`. Records have the metrics `rank` and `lam`, which
            starts high and falls to the one asked for.
    """
    refuse_gradients("trace_norm", lam)
    lam = check_number("lam", lam.item() if isinstance(lam, Tensor) and lam.numel() == 1 else lam, positive=True)
    with Run(max_iter, callbacks, log_dir, progress) as run:
        solver = Solver(loss, run, tol, max_rank, seed)
        if init is not None and not isinstance(init, TraceNormSolution):
            raise TypeError(f"init must be a TraceNormSolution, got {type(init).__name__}")
        if init is not None and (init._loss.shape != loss.shape or init.rank > solver.max_rank):
            raise ValueError(
                f"init has shape {init._loss.shape} and rank {init.rank}, but the problem has shape "
                f"{loss.shape} and rank at most {solver.max_rank}"
            )
        start = solver.origin if init is None else Gradient.at(loss, init._point.to(loss._like))
        solution = run.conclude(
            lambda: solver.solve(lam, start, math.inf if init is None else init.lam),
            lambda state: solver.solution(lam, solver.gradient_of(state)),
        )
        run.result(solution.result.status, solution.objective)
        return solution


@dataclass
class _Plan:
    """What the next stage is to do.

    A small λ hides the rank: any excess of rank fits the data, and only the weak penalty would remove it. So
    the `working` λ comes down to `lam` in stages, and faster while the rank stays the same. A stage ends when
    its defect is below `target`, or when the gap would be closed if S⊥ still had the norm `outside`. Then
    `block` directions are examined for a rank update.
    """

    lam: float
    working: float
    target: float = 0.0
    outside: float = 0.0
    block: int = _FIRST_BLOCK
    lowering: float = _LOWERING

    def after_growth(self, count: int, excess: float) -> None:
        self.target, self.outside, self.lowering = _ROUGH, 0.0, _LOWERING
        if self.working == self.lam:
            self.target *= min(excess, 1.0)
        elif count < self.block:
            self.working = max(self.lam, _LOWERING * self.working)
        self.block = max(_FIRST_BLOCK, 2 * count)

    def lower(self) -> None:
        self.lowering **= 2
        self.working = max(self.lam, self.lowering * self.working)
        self.target, self.outside, self.block = _ROUGH, 0.0, 2


class Solver:
    """The alternation of table 5.2, for one value of λ after another within one `run`."""

    def __init__(self, loss: Loss, run: Run, tol: float, max_rank: int | None, seed: int) -> None:
        if not isinstance(loss, Loss):
            raise TypeError(
                "loss must be CompletionLoss(data), RegressionLoss(X, Y) or SmoothLoss(function, shape), "
                f"got {type(loss).__name__}"
            )
        self.loss, self.run, self.tol = loss, run, check_number("tol", tol)
        self.max_rank = min(loss.shape) if max_rank is None else check_rank(max_rank, *loss.shape, name="max_rank")
        self.generator = torch.Generator().manual_seed(check_integer("seed", seed, 0))
        with torch.no_grad():
            self.origin = Gradient.at(loss, Triples.zero(loss))
            probe = self.origin.expansion.multiply(loss._like.new_ones(loss.shape[1], 1))
        if not (math.isfinite(self.origin.expansion.value) and probe.isfinite().all()):
            raise ValueError("the loss or its gradient is not finite at the zero matrix")

    @torch.no_grad()
    def solve(self, lam: float, start: Gradient, start_lam: float) -> TraceNormSolution:
        """The solution at `lam`, from a `start` that suits `start_lam`."""
        at, first = start, len(self.run.history)
        plan = _Plan(lam, max(lam, _LOWERING * start_lam) if start.point.rank else lam)
        # With the rank likely right already, there is no call to pause and examine it.
        plan.target = _ROUGH if plan.working > lam else 0.0
        with self.run.interruptible(), full_precision(self.loss._like.device):
            while True:
                at, status = self._descend(at, plan)
                if self.run.halt:
                    break
                accuracy = self.tol if plan.working == lam else None
                directions, plan.outside = at.outside(plan.block, lam, accuracy, self.generator)
                certificate = None if accuracy is None else at.certificate(lam, plan.outside)
                if certificate and certificate.gap <= self.tol:
                    return self.solution(lam, at, first, certificate)
                at, ending = self._advance(at, directions, plan, status)
                if ending and certificate:
                    return self.solution(lam, at, first, certificate, ending)
        return self.solution(lam, at, first)

    def _advance(
        self, at: Gradient, directions: Triples, plan: _Plan, status: Status
    ) -> tuple[Gradient, Status | None]:
        """After a stage that left the gap open: raise the rank, lower the working λ, or ask for more accuracy."""
        if not at.point.rank and directions.rank:
            plan.working = max(plan.lam, _LOWERING * float(directions.s[0]))
        # Singular values that exceed λ by less than the defect may be artefacts of it.
        defect, stuck = at.defect(plan.working), status is not Status.CONVERGED
        wanted = 0 if stuck and defect > _ROUGH else int((directions.s > plan.working * (1 + defect)).sum())
        count = min(wanted, self.max_rank - at.point.rank)
        if count and (grown := grow(self.loss, plan.working, at, directions.take(slice(count)))):
            plan.after_growth(count, float(directions.s[0]) / plan.working - 1)
            return grown, None
        if plan.working > plan.lam:
            plan.lower()
        elif wanted and not count and (stuck or defect <= self.tol):
            return at, Status.RANK_LIMIT
        elif stuck or not defect:
            return at, status if stuck else Status.PRECISION_LIMIT
        elif wanted and not count:
            plan.target = self.tol
        else:
            plan.target = 0.0 if plan.outside < plan.lam * (1 - defect) else defect / 30
        return at, None

    def _descend(self, at: Gradient, plan: _Plan) -> tuple[Gradient, Status]:
        """One stage at the working λ. Components that die on the way are removed."""
        lam, working = plan.lam, plan.working
        if isinstance(self.loss, CompletionLoss) and at.point.rank:
            at, status = self._descend_in_rounds(self.loss, at, plan)
            if self.run.halt or status is Status.CONVERGED:
                return at, status
        gradient = functools.lru_cache(maxsize=1)(_gradient)

        @functools.lru_cache(maxsize=1)
        def is_closed(current: Iterate) -> bool:
            return working == lam and gradient(current).certificate(lam, plan.outside).gap <= self.tol

        @functools.lru_cache(maxsize=1)
        def pruned(current: Iterate) -> Gradient | None:
            return None if is_closed(current) else prune(self.loss, working, gradient(current))

        def observe(current: Iterate) -> None:
            current.metrics.update(rank=at.point.rank, lam=working)

        rules = [When(is_closed), When(lambda current: pruned(current) is not None)]
        rules.append(When(lambda current: gradient(current).defect(working) <= plan.target))
        while at.point.rank:
            objective = PolarPenalized(self.loss, working, at.point.rank)
            start = Iterate(objective, objective.geometry.from_svd(*at.point))
            stage = self.run.descend(start, TRUST_REGIONS, rules, observe)
            if self.run.halt or (smaller := pruned(stage.current)) is None:
                return gradient(stage.current), stage.status
            at = smaller
        # The zero matrix is no point of a manifold, so it is a stage with no steps.
        zero = State(at.expansion.value, {"rank": 0, "lam": lam})
        return at, self.run.iterate(zero, lambda state: state, [Steps(0, Status.CONVERGED)]).status

    def _descend_in_rounds(self, loss: CompletionLoss, at: Gradient, plan: _Plan) -> tuple[Gradient, Status]:
        """A completion's stage. At the last λ the rounds find the rank themselves, and go on until the gap closes."""
        lam, is_last = plan.lam, plan.working == plan.lam
        rounds = Rounds(loss, plan.working, self.max_rank if is_last else 0, plan.block, self.generator)
        if is_last and at.point.rank < self.max_rank:
            plan.target, plan.outside, plan.block = 0.0, 0.0, 1

        def is_done(state: Round) -> bool:
            # The certificate will add its error to the leading rival, which moves it some way towards λ.
            outside = max([plan.outside, *((lam + 3 * state.rivals.s[:1]) / 4).tolist()])
            return state.defect <= plan.target or (is_last and state.at.certificate(lam, outside).gap <= self.tol)

        stage = self.run.iterate(Round(at, plan.working), rounds, [When(is_done)])
        return stage.current.at, stage.status

    def gradient_of(self, state: State) -> Gradient:
        if isinstance(state, Round):
            return state.at
        return _gradient(state) if isinstance(state, Iterate) else self.origin

    @torch.no_grad()
    def solution(
        self,
        lam: float,
        at: Gradient,
        first: int = 0,
        certificate: Certificate | None = None,
        status: Status = Status.CONVERGED,
    ) -> TraceNormSolution:
        """The solution `at` a point, with the history from record `first` on. A halt takes the place of `status`."""
        certificate = certificate or at.certificate(lam, at.outside(1, lam, self.tol, self.generator)[1])
        history = [
            dataclasses.replace(record, iteration=place) for place, record in enumerate(self.run.history[first:])
        ]
        objective, bound, gap, excess = certificate
        result = Result(self.run.halt or status, max(len(history) - 1, 0), objective, history)
        gap_if_known = None if bound is None else gap
        return TraceNormSolution(
            lam, *at.point, at.point.rank, objective, bound, gap_if_known, excess, result, self.loss
        )


def _gradient(current: Iterate) -> Gradient:
    objective, x = current.objective, current.x
    assert isinstance(objective, PolarPenalized)
    U, B, V = objective.geometry.factors(x)
    s, Q = (part.flip(-1) for part in positive_eigh(B))
    expansion, SV, _ = objective.expanded(x)
    return Gradient(Triples(U @ Q, s, V @ Q), expansion, SV @ Q, expansion.multiply_transposed(U @ Q))
