"""Limited-memory BFGS with cautious updates. Huang, Absil and Gallivan 2018."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import check_integer
from ..linalg import dot, reciprocal
from ._closure import ClosureOptimizer
from ._line_search import armijo, exact_step, first_step, wolfe
from ._method import Memory, Method
from ._objective import Iterate
from ._parameters import Preconditioner


@dataclass(frozen=True)
class LimitedMemoryBFGS(Method):
    history_size: int = 10

    def __post_init__(self) -> None:
        check_integer("history_size", self.history_size)

    def _prepare(self, current: Iterate, memory: Memory) -> tuple[dict[str, Tensor], Any]:
        steps, changes = (
            [current.carried(memory["x"], u) for u in memory.get(name, [])] for name in ("steps", "changes")
        )
        direction = self._direction(current, steps, changes)
        return {"slope": dot(current.differential, direction)}, (steps, changes, direction)

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        scalars, (steps, changes, direction) = self._prepared(current, memory)
        slope = scalars["slope"]
        found = self._search(current, direction, slope, scaled=bool(steps)) if slope < 0 else None
        memory.clear()
        if found is None:
            return self.step(current, memory) if steps else None
        # The pair is formed at the old point and carried with the others at the next step.
        steps.append(found.step * direction)
        changes.append(current.carried(found.x, found.gradient) - current.gradient)
        memory.update(x=current.x, steps=steps[-self.history_size :], changes=changes[-self.history_size :])
        return found

    @staticmethod
    def _search(current: Iterate, direction: Tensor, slope: float, scaled: bool) -> Iterate | None:
        if (step := exact_step(current, direction)) is not None:
            return armijo(current, direction, slope, step)
        step = 1.0 if scaled else first_step(current, direction, slope)
        return wolfe(current, direction, slope, step, flatness=0.9 if scaled else 0.2)

    @staticmethod
    def _direction(current: Iterate, steps: list[Tensor], changes: list[Tensor]) -> Tensor:
        """The two-loop recursion, over the pairs that show positive curvature in the metric here."""
        geometry, x, q, pairs = current.geometry, current.x, -current.gradient, []
        if not steps:
            return current.precondition(q)
        lowered = [geometry.lower(x, s) for s in steps]
        inverses = reciprocal(torch.stack(list(map(dot, lowered, changes))))  # Zero leaves a pair out.
        for s, covector, y, inverse in reversed(list(zip(steps, lowered, changes, inverses, strict=True))):
            q = torch.addcmul(q, alpha := dot(covector, q) * inverse, y, value=-1)
            pairs.append((s, y, inverse, alpha))
        # The latest pair that counts sets the scale.
        y, inverse = changes[0], inverses[0]
        for later, own, counts in zip(changes[1:], inverses[1:], inverses[1:] > 0, strict=True):
            y, inverse = later.where(counts, y), own.where(counts, inverse)
        stiffness = geometry.inner(x, y, current.precondition(y)) * inverse
        direction = current.precondition(q) / torch.where(stiffness > 0, stiffness, 1.0)
        for s, y, inverse, alpha in reversed(pairs):
            direction = torch.addcmul(direction, alpha - geometry.inner(x, y, direction) * inverse, s)
        return direction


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
