"""Pickles name classes by module. This keeps the old names working, and gives new pickles names that will not move."""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any

# For each room, the modules that have held its classes or functions in a release, and are gone.
_MOVED = {
    "completion": "completion._complete completion._model completion._tensor completion._tensor_model "
    "completion._distances",
    "data": "sparse._observations sparse._labels",
    "io": "io._read",
    "nn": "nn._adapters nn._budget nn._compress nn._conv nn._embedding nn._layer nn._linear nn._mahalanobis "
    "nn._orthogonal nn._peft nn._rank",
    "solvers": "solvers._completion_loss solvers._eigenspace solvers._lyapunov solvers._regression_loss "
    "solvers._singular_subspaces solvers._smooth_loss solvers._sylvester solvers._trace_norm solvers._trace_norm_path",
    "_old_paths": "completion._belief completion._posterior completion._scaling",
}
_ROOM_OF = {f"torchlr.{old}": f"torchlr.{room}" for room, modules in _MOVED.items() for old in modules.split()}


class _Attributes:
    """Stands in for a private class of 0.1 until the model that held it has migrated its attributes."""


Belief = Side = Prior = Units = _Attributes


class _Finder:
    """The import system asks this last, for modules that no file provides."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _ROOM_OF else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        room = importlib.import_module(_ROOM_OF[module.__name__])
        vars(module)["__getattr__"] = functools.partial(getattr, room)


sys.meta_path.append(_Finder())


def publish(room: str, *, plain_data: bool = False) -> None:
    """Make the classes and functions that `room` offers go by its name, so that their files are free to move.

    `torch.load` knows a class that the user trusts by its present name alone. Classes that are `plain_data` are
    safe to build from any file, so it is told their old names too.
    """
    import torch

    for item in vars(sys.modules[room]).values():
        if isinstance(item, type | FunctionType) and item.__module__.startswith(f"{room}."):
            if plain_data and isinstance(item, type) and torch.__version__ >= "2.6":
                torch.serialization.add_safe_globals([(item, f"{item.__module__}.{item.__name__}")])
            item.__module__ = room
