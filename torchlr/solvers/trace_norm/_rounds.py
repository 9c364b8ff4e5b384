"""Minimizing F(X) + λ‖X‖_* in rounds: conjugate gradients on the factors, and then proximal gradients.

On two balanced factors the trace norm is a ridge, and a step is cheap. But factors are slow to gain a component, to
lose one, and to turn a faint one towards a close direction outside. So a round ends with proximal steps, which settle
all three, on the span of the point and of candidates: the gradient's leading singular vectors outside it.

A small λ hides the rank: any excess of rank fits the data, and only the weak penalty would remove it. So λ starts
high, and comes down whenever a round has found the rank, the faster the longer that stays the same.
"""

import math

import torch
from torch import Tensor

from ..._checks import check_integer, check_number, check_rank
from ...linalg import dot, numbers, orthonormal, thin_qr, thin_svd
from ...objectives import Loss, Penalized
from ...optim import METHODS, Best, Descent, Iterate, Run, Stage, Status, When
from ._certificate import Point, Triples, leading_outside

_STEPS = 12
_PATIENCE = 3  # Rounds have stalled when so many in a row fail to halve the defect.
_FEWEST_CANDIDATES = 13
_SEARCHED = 64  # Lanczos vectors in a round. The candidates of the last round are its start, so a few blocks do.
_LOWERING = 0.5
_MAX_REJECTIONS = 60


class Solver:
    """Solves for one value of λ after another, within one `run`. From about `largest` on, the solution is `zero`."""

    def __init__(self, loss: Loss, run: Run, tol: float, max_rank: int | None, seed: int) -> None:
        if not isinstance(loss, Loss):
            raise TypeError(
                "loss must be CompletionLoss(data), RegressionLoss(X, Y) or SmoothLoss(function, shape), "
                f"got {type(loss).__name__}"
            )
        self.loss, self.run, self.tol = loss, run, check_number("tol", tol)
        self.max_rank = min(loss.shape) if max_rank is None else check_rank(max_rank, *loss.shape, name="max_rank")
        self.generator = torch.Generator().manual_seed(check_integer("seed", seed, 0))
        U, V = (loss._like.new_zeros(side, 0) for side in loss.shape)
        self.zero, origin = Triples(U, U.new_zeros(0), V), loss._at(U, V)
        if not (math.isfinite(origin.value) and origin.multiply(V.new_ones(len(V), 1)).isfinite().all()):
            raise ValueError("the loss or its gradient is not finite at the zero matrix")
        self.largest = float(leading_outside(U, V, origin, 1, tol=0.05, generator=self.generator).s)
        self._step = (abs(origin.value) or 1.0) / (self.largest or 1.0) ** 2

    def solve(self, lam: float, start: Triples, start_lam: float) -> Stage[Point]:
        """The rounds to the solution at `lam`, from a `start` that suits `start_lam`."""
        self._lam, self._lowering, self._added, self._stalls = lam, _LOWERING, 0, 0
        self._defects: Best[bool] = Best(gain=0.5)
        self._ending: Status | None = None  # Why the last round could do no more, if so.
        first = Point(self.loss, start, max(lam, _LOWERING * min(start_lam, self.largest)))
        rules = [When(self._is_certified), When(self._needs_more_rank, Status.RANK_LIMIT)]
        return self.run.iterate(first, self._round, rules)

    def _is_certified(self, point: Point) -> bool:
        # Lanczos is dear, so the leading candidate is asked first. Its error would move it some way towards λ.
        guess = (self._lam + 3 * float(point.candidates.s[:1].sum())) / 4
        if point.lam > self._lam or point.certificate(guess).gap > self.tol:
            return False
        return point.certificate(point.outside(self.tol, self.generator)).gap <= self.tol

    def _needs_more_rank(self, point: Point) -> bool:
        if point.lam > self._lam or point.X.rank < self.max_rank or point.defect > self.tol:
            return False
        return point.outside(self.tol, self.generator) > point.lam * (1 + point.defect)

    def _round(self, point: Point) -> Point | Status:
        """The next point, or why there is none. The work is in float32 where the loss offers that, until rounding
        would hide the gradient or rounds have stalled. Each stall also doubles their length."""
        self._defects.offer(True, point.defect)
        if self._defects.waited >= _PATIENCE:
            self._stalls, self._defects = self._stalls + 1, Best(gain=0.5)
            if self._ending:
                return self._ending if point.lam == self._lam else Point(self.loss, point.X, self._lam)
        is_hidden = 0 < point.gradient_norm < torch.finfo(torch.float32).eps * self.largest / 2
        loss, lam = self.loss if self._stalls or is_hidden else self.loss._coarse, point.lam
        G, H, defect, ending = _descended(loss, point, _STEPS << min(self._stalls, 5))
        # Further from stationary than this, S⊥ says little about the minimum.
        candidates = self._candidates(loss, G, H, point) if defect < 1 else self.zero.to(G)
        (U, A), (V, B) = (thin_qr(torch.cat(pair, 1).to(point.X.s)) for pair in [(G, candidates.U), (H, candidates.V)])
        X, rejected = self._shrunk(loss, lam, U, A[:, : point.X.rank] @ B[:, : point.X.rank].mT, V)
        self._added = X.rank - point.X.rank
        self._ending = ending if loss is self.loss and not self._added else None
        if lam > self._lam and defect < 1 and self._added < max(candidates.rank, 1):
            self._lowering = _LOWERING if self._added else self._lowering**2
            lam = max(self._lam, self._lowering * lam)
        if lam < point.lam or 2 * self._added > candidates.rank:  # The problem or the rank is still on its way.
            self._defects = Best(gain=0.5)
        return Point(self.loss, X, lam, rejected)

    def _candidates(self, loss: Loss, G: Tensor, H: Tensor, last: Point) -> Triples:
        if not (count := min(max(_FEWEST_CANDIDATES, 2 * self._added), self.max_rank - last.X.rank)):
            return self.zero.to(G)
        U, V, start = orthonormal(G), orthonormal(H), last.candidates.V[:, :count].to(H)
        effort = {"tol": (last.defect or 1.0) / 30, "max_iter": max(3, _SEARCHED // count)}
        return leading_outside(U, V, loss._at(G, H), count, start=start, generator=self.generator, **effort)

    def _shrunk(self, loss: Loss, lam: float, left: Tensor, core: Tensor, right: Tensor) -> tuple[Triples, Triples]:
        """Two proximal gradient steps on the `core` of `left` `core` `right`ᵀ, for orthonormal frames.

        Gives the new point, and the triples of −S that fell short of λ. The `loss` may be less precise than they.
        """
        U, V = left.to(loss._like), right.to(loss._like)

        def slope_at(core: Tensor) -> Tensor:
            return (U.mT @ loss._at(U @ core.to(U), V).multiply(V)).to(core)

        slope, taken = slope_at(core), 0
        for _ in range(_MAX_REJECTIONS):
            P, s, Q = thin_svd(core - self._step * slope)
            kept, pulls = (s - self._step * lam).clamp_min(0), s / self._step
            trial = (P * kept) @ Q.mT
            trial_slope, change = slope_at(trial), trial - core
            rise, square = numbers(dot(trial_slope - slope, change), dot(change, change))
            bend = self._step * rise / (square or 1.0)
            self._step /= max(bend, 0.5) if bend < 100 else 100  # Barzilai and Borwein's step, within bounds.
            if bend < 2:  # Then a quadratic objective has fallen.
                core, slope, taken = trial, trial_slope, taken + 1
            if taken == 2:
                break
        rank, left, right = int((kept > 0).sum()), left @ P, right @ Q
        return Triples(left, kept, right).take(slice(rank)), Triples(left, pulls, right).take(slice(rank, None))


def _descended(loss: Loss, point: Point, steps: int) -> tuple[Tensor, Tensor, float, Status | None]:
    """The factors after conjugate gradients, an estimate of their defect, and why the steps ended if that was early."""
    G, H = point.X.to(loss._like).balanced()
    if not point.X.rank:
        return G, H, 0.0, Status.PRECISION_LIMIT
    objective = Penalized(loss, point.lam, point.X.rank, loss._block_inverse(G, H, point.lam))
    current, descent, ending = Iterate(objective, torch.cat([G, H])), Descent(METHODS["rcg"]), None
    descent.memory["step"] = 1.0  # The preconditioner models the Hessian.
    for _ in range(steps):
        if isinstance(following := descent(current), Status):
            ending = following
            break
        current = following
    defect = float((current.egrad.norm(dim=0) / current.x.norm(dim=0)).max()) / point.lam
    return *objective.pair(current.x), defect, ending
