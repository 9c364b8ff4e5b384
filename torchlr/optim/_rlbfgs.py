"""Limited-memory BFGS with cautious updates. Huang, Absil and Gallivan 2018."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import check_integer
from ..linalg import dot, identity_like, reciprocal
from ._closure import ClosureOptimizer
from ._line_search import search
from ._method import Memory, Method
from ._objective import Iterate
from ._parameters import Preconditioner


@dataclass(frozen=True)
class LimitedMemoryBFGS(Method):
    history_size: int = 10

    def __post_init__(self) -> None:
        check_integer("history_size", self.history_size)

    def prepare(self, current: Iterate, memory: Memory) -> tuple[dict[str, Any], Any]:
        if not memory.get("steps"):
            direction, steps, changes = current.precondition(-current.gradient), [], []
        else:
            history = torch.stack(memory["steps"] + memory["changes"])
            S, Y = _for_each(current, current.geometry.carry, history, memory["x"], current.x).chunk(2)
            direction, steps, changes = self._direction(current, S, Y), list(S), list(Y)
        return {"slope": dot(current.differential, direction)}, (steps, changes, direction)

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        scalars, (steps, changes, direction) = memory.pop("ahead", None) or self.prepare(current, memory)
        # Once pairs have scaled the direction, a step of one is usually good enough.
        slope, (step, flatness) = float(scalars["slope"]), (1.0, 0.9) if steps else (None, 0.2)
        found = search(current, direction, slope, step, flatness) if slope < 0 else None
        memory.clear()
        if found is None:
            return self.step(current, memory) if steps else None
        # The pair is formed at the old point and carried with the others at the next step.
        steps.append(found.step * direction)
        changes.append(current.carried(found.x, found.gradient) - current.gradient)
        memory.update(x=current.x, steps=steps[-self.history_size :], changes=changes[-self.history_size :])
        return found

    @staticmethod
    def _direction(current: Iterate, S: Tensor, Y: Tensor) -> Tensor:
        """The two-loop recursion as two triangular solves (Byrd, Nocedal and Schnabel 1994), over those of the stacked
        steps `S` and gradient changes `Y` that show positive curvature in the metric here."""
        geometry, x = current.geometry, current.x

        def products(A: Tensor, B: Tensor) -> Tensor:
            return (A.reshape(-1, x.numel()).conj() @ B.reshape(-1, x.numel()).mT).real

        def combined(weights: Tensor, vectors: Tensor) -> Tensor:
            return torch.tensordot(weights[:, 0].to(x.dtype), vectors, 1)

        overlaps = products(_for_each(current, geometry.lower, S, x), Y)
        counts = (curvatures := overlaps.diagonal().unsqueeze(1)) > 0
        R = overlaps.where(counts & counts.mT, identity_like(overlaps))
        alpha = torch.linalg.solve_triangular(R, -products(S, current.differential) * counts, upper=True)
        # The latest pair that counts sets the scale.
        latest = (counts * torch.arange(len(S), device=x.device).unsqueeze(1)).argmax(0)
        y = Y.index_select(0, latest)[0]
        stiffness = geometry.inner(x, y, current.precondition(y)) * reciprocal(curvatures).index_select(0, latest)[0, 0]
        direction = current.precondition(-current.gradient - combined(alpha, Y)) / stiffness.where(stiffness > 0, 1.0)
        pulls = (curvatures * alpha - products(Y, geometry.lower(x, direction))) * counts
        return direction + combined(torch.linalg.solve_triangular(R.mT, pulls, upper=False), S)


def _for_each(current: Iterate, method: Callable[..., Tensor], vectors: Tensor, *points: Tensor) -> Tensor:
    """`method(*points, u)` for each of the stacked `vectors`, in one call if the geometry allows."""
    if current.geometry.broadcasts:
        return method(*(point.expand_as(vectors) for point in points), vectors)
    return torch.stack([method(*points, u) for u in vectors])


class RLBFGS(ClosureOptimizer):
    """Riemannian L-BFGS. Each `step(closure)` is one iteration with its line search.

    Args:
        history_size: how many pairs of steps and gradient changes to keep.
        preconditioner, distributed: see `minimize`.
    """

    _method = LimitedMemoryBFGS

    def __init__(
        self,
        params: ParamsT,
        history_size: int = 10,
        *,
        preconditioner: Preconditioner | None = None,
        distributed: bool | None = None,
    ) -> None:
        super().__init__(params, {"history_size": history_size}, preconditioner, distributed)
