"""Estimators that follow scikit-learn's conventions.

Start with `_imputer.py`, the simplest. `_fitting.py` holds what they share.
"""

try:
    import sklearn
except ImportError as error:
    raise ImportError("torchlr.estimators needs scikit-learn: pip install 'torchlr[sklearn]'") from error

from .._old_paths import publish
from ._bilinear import BilinearRegressor
from ._imputer import LowRankImputer
from ._kernel_learner import KernelLearner
from ._metric_learner import MetricLearner
from ._reduced_rank import ReducedRankRegressor
from ._subspace_tracker import SubspaceTracker

__all__ = [
    "BilinearRegressor",
    "KernelLearner",
    "LowRankImputer",
    "MetricLearner",
    "ReducedRankRegressor",
    "SubspaceTracker",
]

publish(__name__)
