"""Watching low-rank layers converge, and changing their ranks, from Transformers' `Trainer` and from Lightning.

Start with `_monitor.py`. Each callback needs its own library, and so is imported at first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._lightning import LightningMonitor
    from ._trainer import TrainerMonitor

__all__ = ["LightningMonitor", "TrainerMonitor"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"._{name.removesuffix('Monitor').lower()}", __name__), name)
