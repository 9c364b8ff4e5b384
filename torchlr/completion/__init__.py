"""Completion of matrices, tensors and distances, and the models that it returns.

Each kind has an entry point (`_complete.py`), a plan (`_plan.py`) and a model (`_model.py`). Start with `matrix/`.
"""

from .._old_paths import publish
from ._load import load
from .distances import DistanceModel, complete_distances
from .matrix import CompletionModel, complete
from .tables import Columns, Filler, Landmarks
from .tensor import TensorModel, complete_tensor

__all__ = [
    "CompletionModel",
    "DistanceModel",
    "TensorModel",
    "complete",
    "complete_distances",
    "complete_tensor",
    "load",
]

publish(__name__)
