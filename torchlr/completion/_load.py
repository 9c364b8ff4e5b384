"""`load`: any saved model."""

import os
from typing import Any

import torch

from . import _storage
from ._model import CompletionModel
from ._tensor_model import TensorModel


def load(path: str | os.PathLike[str], device: torch.device | str | None = None) -> Any:
    """The matrix or tensor model saved at `path`, on `device`. A damaged or newer file raises `ValueError`."""
    kind, tensors, metadata = _storage.read(path)
    model: Any = {"matrix": CompletionModel, "tucker": TensorModel}.get(kind)
    if model is None:
        raise ValueError(f"{path} holds a {kind}, not a model")
    try:
        placed = {name: tensor if name.endswith(".ids") else tensor.to(device) for name, tensor in tensors.items()}
        return model._restore(placed, metadata)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
