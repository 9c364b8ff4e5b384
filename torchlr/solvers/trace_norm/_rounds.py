"""The stages of a completion: rounds of conjugate gradients on two balanced factors.

On the polar geometry each product with the Hessian takes a dozen dense products of the factors, which cost
far more than the entries do. On two factors the trace norm is a ridge, and a step is a pass or two over them.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ...geometry import Geometry, TwoFactor
from ...linalg import orthonormal, thin_qr
from ...objectives import LeastSquares
from ...optim import Best, Iterate, State, Status, make_method
from ._certificate import Gradient, Triples, leading_outside
from ._completion_loss import CompletionLoss
from ._rank_updates import shrink

_FEWEST_RIVALS = 21
_SEARCHED = 96  # Lanczos vectors in a round. The rivals of the last round are its start, so a few blocks do.
_STEPS = 12  # A round that only has to show the rank takes half as many.
# So many rounds in a row may fail to halve the defect before the precision is raised, or trust regions take over.
_PATIENCE = 3


class Round(State):
    """The point that a round has reached. `rivals` estimate the leading triples of −S⊥."""

    def __init__(self, at: Gradient, lam: float, rivals: Triples | None = None) -> None:
        super().__init__(at.objective(lam), {"rank": at.point.rank, "lam": lam})
        self.at, self.defect, self._lam = at, at.defect(lam), lam
        self.rivals = rivals or at.point.take(slice(0))

    @property
    def gradient_norm(self) -> float:
        return self._lam * self.defect

    def points(self) -> list[tuple[Geometry, Tensor]]:
        G, H = self.at.point.balanced()
        return [(space := TwoFactor(len(G), len(H), G.shape[1]), space.pack(G, H))] if G.shape[1] else []


class Rounds:
    """The steps of a stage. They are taken in float32 while that gains.

    Factors are slow to bear a component, to bury one, and to turn a faint one towards a close rival outside. So a round
    ends with proximal steps on the span of the point and of its leading rivals, which settle all three.
    """

    def __init__(self, loss: CompletionLoss, lam: float, max_rank: int, width: int, generator: torch.Generator) -> None:
        self._loss, self._lam, self._max_rank, self._generator = loss, lam, max_rank, generator
        self._versions = [loss._coarse, loss]
        self._defects: Best[bool] = Best(gain=0.5)
        self._width, self._step = max(width, _FEWEST_RIVALS), 1 / loss._entries.mean_weight

    def __call__(self, current: Round) -> Round | Status:
        self._defects.offer(True, current.defect)
        if self._defects.waited >= _PATIENCE:
            self._versions, self._defects = self._versions[1:], Best(gain=0.5)
        if not self._versions or not current.at.point.rank:
            return Status.NO_DESCENT
        point, density = current.at.point, self._loss._entries.total_weight / math.prod(self._loss.shape)
        # A gradient below what rounding the point to float32 would cause can only be lowered in float64.
        rounding = torch.finfo(torch.float32).eps * float(point.s[0]) * density
        loss = self._versions[0 if current.gradient_norm > rounding else -1]
        G, H = self._descended(loss, point, _STEPS if current.defect < 0.1 else _STEPS // 2)
        rivals = self._rivals(loss, G, H, current)
        (U, A), (V, B) = (thin_qr(torch.cat(pair, 1).to(point.s)) for pair in [(G, rivals.U), (H, rivals.V)])
        core = A[:, : point.rank] @ B[:, : point.rank].mT
        following, beaten, self._step = shrink(loss, self._lam, U, core, V, self._step)
        born = following.rank - point.rank
        self._width = max(_FEWEST_RIVALS, 2 * born if born == rivals.rank else born // 2)
        if 2 * born > rivals.rank:  # The rank is still on its way, so no defect could fall.
            self._defects = Best(gain=0.5)
        return Round(Gradient.at(self._loss, following), self._lam, beaten)

    def _descended(self, loss: CompletionLoss, point: Triples, steps: int) -> tuple[Tensor, Tensor]:
        G, H = point.to(loss._like).balanced()
        objective, method = _Ridge(loss, G, H, self._lam), make_method("rcg")
        current, memory = Iterate(objective, objective.space.pack(G, H)), {"step": 1.0}
        for _ in range(steps):
            if (following := method.step(current, memory)) is None:
                break
            current = following
        return objective.space.pair(current.x)

    def _rivals(self, loss: CompletionLoss, G: Tensor, H: Tensor, last: Round) -> Triples:
        count = min(self._width, self._max_rank - G.shape[1])
        if count <= 0 or last.defect > 1:  # So far from stationary, S⊥ says little about the minimum.
            return Triples.zero(loss)
        search = partial(leading_outside, orthonormal(G), orthonormal(H), loss._at(G, H), self._generator)
        return search(count, last.defect / 30, max(3, _SEARCHED // count), last.rivals.V[:, :count].to(H))


class _Ridge(LeastSquares):
    """F + λ (‖G‖² + ‖H‖²) / 2, in the metric of its Hessian's diagonal at G and H."""

    def __init__(self, loss: CompletionLoss, G: Tensor, H: Tensor, lam: float) -> None:
        super().__init__(loss._entries, TwoFactor(*loss.shape, G.shape[1], metric="euclidean"), ridge=lam / 2)
        self._scaling = torch.cat(loss._block_inverse(G, H, lam)(torch.ones_like(G), torch.ones_like(H)))

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        return covector * self._scaling

    def exact_step(self, x: Tensor, direction: Tensor) -> float | None:
        """None, since the last step's length is nearly always good again, and an exact one takes a second pass."""
        return None
