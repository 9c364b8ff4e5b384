"""Stochastic gradients as a `Method`, with one pass over the data as one iteration. Meyer 2011, section 4.4.3."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torch import Tensor

from ._method import Memory, Method
from ._objective import Iterate, Objective
from ._rcg import ConjugateGradient

_MAX_HALVINGS = 30


def damped_step(objective: Objective, x: Tensor, share: float) -> Tensor:
    """Go this `share` of the way to a minibatch's minimum along its gradient.

    A line search sets the scale, so there is no learning rate that depends on the data's units.
    """
    current = Iterate(objective, x).checked()
    found = ConjugateGradient(beta="none").step(current, {})
    return x if found is None else objective.geometry.retract(x, -share * found.step * current.ascent)


@dataclass(frozen=True)
class Epochs(Method):
    """Damped steps on each of the `count` minibatches that a call of `shuffled` gives.

    If `annealed`, the share of a step is 1 / (1 + epochs so far), as in Meyer's (4.17). Otherwise it grows while
    epochs lower the loss, and an epoch that does not is tried again at half the share.
    """

    shuffled: Callable[[], Iterable[Objective]]
    count: int
    annealed: bool

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        share, epochs = memory.get("share", 1.0), memory.get("epochs", 0)
        for _ in range(_MAX_HALVINGS):
            x = current.x
            for place, batch in enumerate(self.shuffled()):
                x = damped_step(batch, x, 1 / (1 + epochs + place / self.count) if self.annealed else share)
            following = Iterate(current.objective, x, share)
            if self.annealed or following.loss < current.loss:
                memory.update(share=min(1.2 * share, 1.0), epochs=epochs + 1)
                return following
            share /= 2
        return None
