"""Limited-memory BFGS with cautious updates. Huang, Absil and Gallivan 2018."""

from dataclasses import dataclass

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import check_integer
from ..linalg import dot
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

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        steps, changes = (
            [current.carried(memory["x"], u) for u in memory.get(name, [])] for name in ("steps", "changes")
        )
        direction = self._direction(current, steps, changes)
        slope = current.slope(direction)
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
        geometry, x = current.geometry, current.x
        q, pairs = -current.gradient, []
        for s, y in zip(reversed(steps), reversed(changes), strict=True):
            lowered = geometry.lower(x, s)
            if (curvature := float(dot(lowered, y))) > 0:
                alpha = dot(lowered, q) / curvature
                q = q - alpha * y
                pairs.append((s, y, curvature, alpha))
        direction = current.precondition(q)
        if pairs:
            _, y, curvature, _ = pairs[0]
            direction = direction * (curvature / geometry.inner(x, y, current.precondition(y)))
        for s, y, curvature, alpha in reversed(pairs):
            direction = direction + (alpha - geometry.inner(x, y, direction) / curvature) * s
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
