"""What the callbacks do between steps, whichever loop calls them."""

import os
from typing import Any

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from .._checks import check_integer
from ..nn import RankScheduler, factor_pairs, log_spectra, singular_values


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
        if not factor_pairs(model):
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
            for name, (G, H) in factor_pairs(model).items():
                values, (old_G, old_H) = singular_values(G, H), self._before[name]
                change = singular_values(torch.cat([G, -old_G], 1), torch.cat([H, old_H], 1)).norm()
                # The exponential of the entropy of the singular values' shares (Roy and Vetterli 2007). Zero has none.
                effective_rank = torch.special.entr(values / values.sum()).sum().exp() if values.any() else 0.0
                self._writer.add_scalar(f"effective_rank/{name}", float(effective_rank), step)
                self._writer.add_scalar(f"relative_step/{name}", float(change / values.norm()) if change else 0.0, step)
        if self._scheduler is not None:
            self._scheduler.step()
        self._steps += 1
        self._remember(model)

    def _remember(self, model: nn.Module) -> None:
        """Copy the factors if the next step is to be logged."""
        pairs = factor_pairs(model) if self._writer is not None and (self._steps + 1) % self.every == 0 else {}
        self._before = {name: (G.detach().clone(), H.detach().clone()) for name, (G, H) in pairs.items()}

    def _progress(self) -> dict[str, Any]:
        return {"steps": self._steps, "ranks": self._scheduler and self._scheduler.state_dict()}

    def _end(self) -> None:
        if self._writer is not None:
            self._writer.close()
        self._writer, self._before = None, {}
