"""What the callbacks do between steps, whichever loop calls them."""

import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from .._checks import check_integer
from ..linalg import gram, working_dtype
from ..nn import RankScheduler, factor_pairs, log_spectra, spectra

Factors = dict[str, tuple[Tensor, Tensor]]


class Monitor:
    """Logs each low-rank layer's spectrum, effective rank and relative step to TensorBoard, after `every` steps.

    Adapters count as layers, PEFT's too. `ranks` holds the arguments of a `RankScheduler`, such as `{"budget": 10**6}`,
    which is then made, stepped, and saved in checkpoints.
    """

    def __init__(
        self, log_dir: str | os.PathLike[str] | None = None, every: int = 50, ranks: dict[str, Any] | None = None
    ) -> None:
        if ranks is not None and not isinstance(ranks, dict):
            raise TypeError(f"ranks must be a dict of RankScheduler's arguments, got {type(ranks).__name__}")
        self.log_dir, self.every, self.ranks = log_dir, check_integer("every", every), ranks
        self._writer: SummaryWriter | None = None
        self._scheduler: RankScheduler | None = None
        self._steps = 0

    def _begin(self, model: nn.Module, optimizer: Any, processes: int, log_dir: Any, saved: dict[str, Any]) -> None:
        """`log_dir` is None on all processes but the first. `saved` is empty, or what `_progress` gave."""
        if not spectra(model):
            raise ValueError(f"{type(self).__name__} found no low-rank layer or adapter in the model")
        if self.ranks is not None and processes > 1:
            raise ValueError("ranks cannot change here on several processes, since the model must be wrapped again")
        self._scheduler = None if self.ranks is None else RankScheduler(model, optimizer, **self.ranks)
        if self._scheduler is not None and saved.get("ranks"):
            self._scheduler.load_state_dict(saved["ranks"])
        self._writer = None if log_dir is None else SummaryWriter(os.fspath(self.log_dir or log_dir))
        self._steps = saved.get("steps", 0)
        self._remember(model)

    def _after_step(self, model: nn.Module, step: int) -> None:
        if self._writer is not None and self._before:
            log_spectra(model, self._writer, step)
            for name, values in spectra(model).items():
                self._writer.add_scalar(f"effective_rank/{name}", _effective_rank(values), step)
            for name, after in _factors(model).items():
                self._writer.add_scalar(f"relative_step/{name}", _relative_step(*self._before[name], *after), step)
        if self._scheduler is not None:
            self._scheduler.step()
        self._steps += 1
        self._remember(model)

    def _remember(self, model: nn.Module) -> None:
        """Copy the factors if the next step is to be logged."""
        self._before = _factors(model) if self._writer is not None and (self._steps + 1) % self.every == 0 else {}

    def _progress(self) -> dict[str, Any]:
        return {"steps": self._steps, "ranks": self._scheduler and self._scheduler.state_dict()}

    def _end(self) -> None:
        if self._writer is not None:
            self._writer.close()
        self._writer, self._before = None, {}


def _factors(model: nn.Module) -> Factors:
    """Copies of G and H for each matrix G Hᵀ, by the names that `spectra` gives."""

    def copied(tensor: Tensor) -> Tensor:
        return tensor.detach().to(working_dtype(tensor.dtype), copy=True)

    return {name: (copied(G), copied(H)) for name, (G, H) in factor_pairs(model).items()}


def _effective_rank(values: Tensor) -> float:
    """The exponential of the entropy of the singular values' shares (Roy and Vetterli 2007). Zero has none."""
    return float(torch.special.entr(values / values.sum()).sum().exp()) if values.any() else 0.0


def _relative_step(G: Tensor, H: Tensor, new_G: Tensor, new_H: Tensor) -> float:
    """‖W′ − W‖ / ‖W′‖, from Gram matrices. Differences of factors come first, since those of squares would cancel."""
    if G.shape != new_G.shape:  # Someone else has changed the rank.
        left, right = torch.cat([new_G, -G], 1), torch.cat([new_H, H], 1)
    else:
        left, right = torch.cat([new_G - G, G], 1), torch.cat([new_H, new_H - H], 1)
    step, size = (gram(left) * gram(right)).sum(), (gram(new_G) * gram(new_H)).sum()
    return float((step.clamp_min(0) / size).sqrt()) if step else 0.0
