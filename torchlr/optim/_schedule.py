"""The annealed step size of online learning. Meyer 2011, (4.17)."""

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .._checks import check_number


class AnnealedLR(LRScheduler):
    """lr · half_life / (half_life + t) at step t: the decay under which stochastic gradients converge.

    In Meyer's notation `half_life` is n t₀, and the optimizer's lr is s over the mean gradient norm.
    """

    def __init__(self, optimizer: Optimizer, half_life: float, last_epoch: int = -1) -> None:
        self.half_life = check_number("half_life", half_life, positive=True)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        return [lr * self.half_life / (self.half_life + self.last_epoch) for lr in self.base_lrs]
