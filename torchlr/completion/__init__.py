"""Completion of matrices, tensors and distances, recommendations, and the models that they return.

Each kind has an entry point, a plan (`_plan.py`) and a model (`_model.py`). Start with `matrix/`.
"""

from .._old_paths import publish
from ._evaluate import evaluate
from ._load import load
from .distances import DistanceModel, complete_distances
from .matrix import CompletionModel, SeriesModel, complete
from .ranking import Recommender, recommender
from .tables import Filler, Limits, Mixtures, categories_of, fill_as_released, impute, with_categories, with_indicators
from .tensor import TensorModel, complete_tensor

__all__ = [
    "CompletionModel",
    "DistanceModel",
    "Recommender",
    "SeriesModel",
    "TensorModel",
    "complete",
    "complete_distances",
    "complete_tensor",
    "evaluate",
    "load",
    "recommender",
]

publish(__name__)
