"""Riemannian low-rank optimization for PyTorch.

docs/architecture.md maps the rooms. The names in a room's `__all__` are public; it offers the others to later rooms.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import _old_paths  # So that old pickles find their modules.

if TYPE_CHECKING:
    from . import datasets, geometry, nn, optim, solvers, sparse
    from . import estimators as estimators
    from .completion import (
        CompletionModel,
        DistanceModel,
        Recommender,
        SeriesModel,
        TensorModel,
        complete,
        complete_distances,
        complete_tensor,
        evaluate,
        load,
        recommender,
    )
    from .data import Observations
    from .io import read_observations
    from .parameter import ManifoldParameter

__version__ = "0.1.0"

__all__ = [
    "CompletionModel",
    "DistanceModel",
    "ManifoldParameter",
    "Observations",
    "Recommender",
    "SeriesModel",
    "TensorModel",
    "complete",
    "complete_distances",
    "complete_tensor",
    "datasets",
    "evaluate",
    "geometry",
    "load",
    "nn",
    "optim",
    "read_observations",
    "recommender",
    "solvers",
    "sparse",
]

# Everything is loaded at first use, so that `torchlr --help` need not wait for torch.
_ROOMS = (
    *("completion", "data", "datasets", "estimators", "geometry", "io"),
    *("linalg", "nn", "optim", "parameter", "solvers", "sparse"),
)
# Any other public name is in `completion`.
_ROOM_OF = {"ManifoldParameter": "parameter", "Observations": "data", "read_observations": "io"}


def __getattr__(name: str) -> Any:
    if name in _ROOMS:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        globals()[name] = getattr(__getattr__(_ROOM_OF.get(name, "completion")), name)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_ROOMS})
