"""The callback for Lightning."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from ._monitor import Monitor


class LightningMonitor(Monitor, Callback):
    """A `Monitor` for `Trainer(callbacks=[...])`. By default it logs to the trainer's `log_dir`."""

    _loaded: dict[str, Any] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        log_dir = trainer.log_dir  # All processes must ask for it.
        saved, self._loaded, self._last = self._loaded or {}, None, trainer.global_step
        optimizer = next(iter(trainer.optimizers), None)
        self._begin(pl_module, optimizer, trainer.world_size, log_dir if trainer.is_global_zero else None, saved)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if trainer.global_step != self._last:  # While gradients accumulate, a batch makes no step.
            self._last = trainer.global_step
            self._after_step(pl_module, trainer.global_step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._end()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._end()

    def state_dict(self) -> dict[str, Any]:
        return self._loaded or self._progress()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._loaded = state_dict
