"""Nonlinear conjugate gradients. Absil, Mahony and Sepulchre 2008, section 8.3; Sato 2022 for the β rules."""

from dataclasses import dataclass
from typing import Any

from torch.optim.optimizer import ParamsT

from .._checks import check_choice, check_number
from ..linalg import dot, fetch
from ._closure import ClosureOptimizer
from ._line_search import search
from ._method import Memory, Method
from ._objective import Iterate
from ._parameters import Preconditioner

_BETA_RULES = ("polak_ribiere", "fletcher_reeves", "hestenes_stiefel", "dai_yuan", "hager_zhang", "none")


@dataclass(frozen=True)
class ConjugateGradient(Method):
    beta: str = "polak_ribiere"
    line_search: str = "wolfe"
    restart: float | None = None

    def __post_init__(self) -> None:
        check_choice("beta", self.beta, _BETA_RULES)
        check_choice("line_search", self.line_search, ("wolfe", "armijo"))
        if self.restart is not None:
            check_number("restart", self.restart)

    def prepare(self, current: Iterate, memory: Memory) -> tuple[dict[str, Any], Any]:
        """The slopes that decide β, and the last direction."""
        slopes, previous = {"square": dot(current.differential, current.ascent)}, None
        if "direction" in memory and self.beta != "none":
            previous = current.carried(memory["x"], memory["direction"])
            slopes["previous_slope"] = dot(current.differential, previous)
            slopes["overlap"] = current.slope_from(memory["x"], memory["ascent"])
        return slopes, previous

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        slopes, previous = memory.pop("ahead", None) or self.prepare(current, memory)
        fetch(slopes)
        if not (square := slopes["square"]) > 0:
            return None
        beta = 0.0 if previous is None else self._beta(memory, **slopes)
        # Restart from the gradient unless the conjugate direction clearly descends.
        if beta > 0 and (slope := beta * slopes["previous_slope"] - square) < -0.01 * square:
            direction = beta * previous - current.ascent
        else:
            beta, direction, slope = 0.0, -current.ascent, -square
        backtracks = self.line_search == "armijo"
        found = search(current, direction, slope, memory.get("step"), None if backtracks else 0.2)
        memory.clear()
        if found is None:
            return self.step(current, memory) if beta else None
        # Backtracking never lengthens a step, so it starts from twice the last one (Mishra, Meyer, Bonnabel and
        # Sepulchre 2014, (17)).
        memory["step"] = found.step * (2 if backtracks else 1)
        memory.update(x=current.x, direction=direction, ascent=current.ascent, slope=slope, square=square)
        return found

    def _beta(self, memory: Memory, square: float, previous_slope: float, overlap: float) -> float:
        """Each rule in terms of slopes, so that it serves any metric and any preconditioner."""
        curvature = previous_slope - memory["slope"]
        if self.restart is not None and abs(overlap) > self.restart * square:
            return 0.0
        if self.beta == "fletcher_reeves":
            return square / memory["square"]
        if self.beta == "dai_yuan":
            return square / curvature if curvature > 0 else 0.0
        if self.beta == "polak_ribiere":
            return (square - overlap) / memory["square"]
        if curvature <= 0:
            return 0.0
        change = square - 2 * overlap + memory["square"] if self.beta == "hager_zhang" else 0.0
        return (square - overlap - 2 * change * previous_slope / curvature) / curvature


class RCG(ClosureOptimizer):
    """Riemannian conjugate gradients. Each `step(closure)` is one iteration with its line search.

    Args:
        beta: "polak_ribiere" (PR+), "fletcher_reeves", "hestenes_stiefel", "dai_yuan", "hager_zhang", or
            "none" for steepest descent.
        line_search: "wolfe", or "armijo" for backtracking from twice the previous step.
        restart: also restart when the last two gradients overlap by more than this fraction, as they do where
            the loss is far from quadratic (Powell 1977 uses 0.2).
        preconditioner, distributed: see `minimize`.
    """

    _method = ConjugateGradient

    def __init__(
        self,
        params: ParamsT,
        beta: str = "polak_ribiere",
        line_search: str = "wolfe",
        *,
        restart: float | None = None,
        preconditioner: Preconditioner | None = None,
        distributed: bool | None = None,
    ) -> None:
        settings = {"beta": beta, "line_search": line_search, "restart": restart}
        super().__init__(params, settings, preconditioner, distributed)
