"""`load`: any saved model."""

import os
from typing import Any

import torch

from ..io import blaming, read_stored
from ..linalg import widest_dtype
from ._base import Model
from .distances import DistanceModel
from .matrix import CompletionModel, SeriesModel
from .ranking import Recommender
from .tensor import TensorModel

_KINDS: dict[str, type[Model]] = {
    "matrix": CompletionModel,
    "series": SeriesModel,
    "tucker": TensorModel,
    "distances": DistanceModel,
    "recommender": Recommender,
}


def load(path: str | os.PathLike[str], device: torch.device | str | None = None) -> Any:
    """The model saved at `path`, on `device`. A damaged or newer file raises `ValueError`."""
    stored = read_stored(path)
    if stored.kind not in _KINDS:
        raise ValueError(f"{path} holds a {stored.kind}, not a model")
    with blaming(path):
        model = _KINDS[stored.kind]._restored(stored)._with_source(stored.description.get("source"))
    if device is None:
        return model
    return model.to(device) if widest_dtype(torch.device(device)) == torch.float64 else model.to(device, torch.float32)
