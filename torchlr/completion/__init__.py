"""Completion of matrices, tensors and distances, and the models that it returns."""

from ._complete import complete
from ._distances import DistanceModel, complete_distances
from ._load import load
from ._model import CompletionModel
from ._tensor import complete_tensor
from ._tensor_model import TensorModel

__all__ = [
    "CompletionModel",
    "DistanceModel",
    "TensorModel",
    "complete",
    "complete_distances",
    "complete_tensor",
    "load",
]
