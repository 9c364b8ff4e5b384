"""Riemannian low-rank optimization for PyTorch."""

import importlib
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from . import datasets, geometry, optim, sparse
from .parameter import ManifoldParameter
from .sparse import Observations
from .sparse._convert import as_observations as _as_observations

if TYPE_CHECKING:
    from . import estimators as estimators
    from . import nn, solvers
    from .completion import (
        CompletionModel,
        DistanceModel,
        TensorModel,
        complete,
        complete_distances,
        complete_tensor,
        load,
    )
    from .io import read_observations

__version__ = "0.1.0"

__all__ = [
    "CompletionModel",
    "DistanceModel",
    "ManifoldParameter",
    "Observations",
    "TensorModel",
    "complete",
    "complete_distances",
    "complete_tensor",
    "datasets",
    "geometry",
    "load",
    "nn",
    "optim",
    "read_observations",
    "solvers",
    "sparse",
]

# Loaded at first use, so that `import torchlr` costs little more than `import torch`.
_LAZY_ROOMS = ("completion", "estimators", "io", "nn", "solvers")
_LAZY_NAMES = {
    "CompletionModel": "completion",
    "DistanceModel": "completion",
    "TensorModel": "completion",
    "complete": "completion",
    "complete_distances": "completion",
    "complete_tensor": "completion",
    "load": "completion",
    "read_observations": "io",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_ROOMS:
        return importlib.import_module(f".{name}", __name__)
    if name in _LAZY_NAMES:
        return getattr(__getattr__(_LAZY_NAMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY_ROOMS})


@_as_observations.register(str)
@_as_observations.register(os.PathLike)
def _read_path(path: str | os.PathLike[str], make: Callable[..., Observations] = Observations) -> Observations:
    """Lets every solver take a path, although none of them may import the readers."""
    return __getattr__("read_observations")(path)
