"""SOAP (Vyas et al. 2024, algorithm 3), as a peer: Adam in the eigenbases of Shampoo's two moments."""

from collections.abc import Iterable

import torch
from torch import Tensor


class SOAP(torch.optim.Optimizer):
    def __init__(self, matrices: Iterable[Tensor], lr: float, betas: tuple[float, float] = (0.95, 0.95)) -> None:
        super().__init__(matrices, {"lr": lr, "betas": betas, "every": 10})

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        fast, slow = group["betas"]
        for W in group["params"]:
            E, state = W.grad, self.state[W]
            squares = E @ E.T, E.T @ E
            if not state:
                # The first gradient only sets the bases: in its own it would be diagonal.
                bases = [torch.linalg.eigh(square.double())[1].flip(1).float() for square in squares]
                moments = [square * (1 - slow) for square in squares]
                state.update(step=0, M=torch.zeros_like(W), V=torch.zeros_like(W), moments=moments, bases=bases)
                continue
            step = state["step"] = state["step"] + 1
            (left, right), M = state["bases"], state["M"].lerp_(E, 1 - fast)
            root = state["V"].lerp_((left.T @ E @ right).square_(), 1 - slow).sqrt().add_(1e-8)
            rate = group["lr"] * (1 - slow**step) ** 0.5 / (1 - fast**step)
            W.addmm_(left @ (left.T @ M @ right).div_(root), right.T, alpha=-rate)
            for axis, (moment, square) in enumerate(zip(state["moments"], squares, strict=True)):
                moment.lerp_(square, 1 - slow)
                if step % group["every"] == 0:
                    image = moment @ state["bases"][axis]
                    order = (state["bases"][axis] * image).sum(0).argsort(descending=True)
                    state["V"] = state["V"].index_select(axis, order)
                    state["bases"][axis] = torch.linalg.qr(image[:, order]).Q
