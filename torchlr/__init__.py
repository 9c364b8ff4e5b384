"""Riemannian low-rank optimization for PyTorch.

docs/architecture.md maps the rooms. The names in a room's `__all__` are public; it offers the others to later rooms.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import datasets, geometry, optim, sparse
from .data import Observations
from .parameter import ManifoldParameter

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


def __getattr__(name: str) -> Any:
    if name in _LAZY_ROOMS:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(__getattr__("io" if name == "read_observations" else "completion"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY_ROOMS})
