"""Stochastic gradients for completion, with one epoch as one iteration."""

import torch

from ...objectives import LeastSquares
from ...optim import Iterate, Memory, Method, sgd_step

_MOST_BATCHES = 16


class Epochs(Method):
    """RSGD over minibatches. The step size grows while epochs lower the loss; one that does not is undone."""

    def __init__(self, problem: LeastSquares, generator: torch.Generator) -> None:
        entries, self.generator = problem.entries, generator
        # A step costs as much as visiting every row and column, so a batch should hold a few entries of each.
        count = max(1, min(_MOST_BATCHES, entries.count // (4 * sum(entries.shape))))
        own = torch.Generator().manual_seed(int(torch.randint(2**62, (), generator=generator)))
        batch_of = torch.randint(count, entries.values.shape, generator=own, dtype=torch.uint8)
        self.batches = [
            LeastSquares(
                entries.select(batch_of.to(entries.values.device) == batch),
                problem.space,
                ridge=problem.ridge / count,
                bias_ridge=problem.bias_ridge / count,
                offset=problem.offset,
            )
            for batch in range(count)
        ]

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        problem, geometry = current.objective, current.geometry
        lr = memory.get("lr") or problem.exact_step(current.x, -current.ascent) or 0.0
        for _ in range(30 if lr else 0):
            x, settings = current.x, {"lr": lr, "momentum": 0, "weight_decay": 0}
            for batch in torch.randperm(len(self.batches), generator=self.generator).tolist():
                loss, egrad = self.batches[batch].evaluate(x)
                if not loss < 10 * current.loss:
                    break
                scaled = problem.precondition(x, egrad)
                x = sgd_step(geometry, x, egrad if scaled is None else geometry.lower(x, scaled), {}, settings)
            else:
                if (following := Iterate(problem, x, lr)).loss < current.loss:
                    memory["lr"] = 1.2 * lr
                    return following
            lr /= 2
        return None
