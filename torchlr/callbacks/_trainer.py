"""The callback for Transformers."""

import os
from typing import Any

from transformers import TrainerCallback

from ._monitor import Monitor

# The trainer's state goes into each checkpoint. An entry that is named after no callback is left as it is.
_ENTRY = "torchlr"


class TrainerMonitor(Monitor, TrainerCallback):
    """A `Monitor` for `Trainer(callbacks=[...])`. By default it logs to `runs/torchlr` in the output folder."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        log_dir = os.path.join(args.output_dir, "runs", "torchlr") if state.is_world_process_zero else None
        saved = {**state.stateful_callbacks.get(_ENTRY, {}), "steps": state.global_step}
        self._begin(parts["model"], parts["optimizer"], args.world_size, log_dir, saved)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._after_step(parts["model"], state.global_step)
        if self.ranks is not None:
            state.stateful_callbacks[_ENTRY] = self._progress()

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._end()
