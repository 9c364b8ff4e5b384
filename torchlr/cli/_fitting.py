"""From a command's arguments to a fit. This imports torch, so commands import it only when they run."""

import dataclasses
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .. import completion
from ..io.files import Options, read_features
from ..optim import Status
from ._messages import say
from ._progress import ProgressLines

_FEATURES = "row_features", "col_features"
_MATRIX_SETTINGS = "likelihood", "geometry", "checkpoint"
_RUN_SETTINGS = "max_iter", "seed", "device", "checkpoint", "log_dir"


def reading_options(arguments: Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)})


def progress(arguments: Namespace) -> dict[str, Any]:
    """A solver's arguments for showing progress: a bar on a terminal, and plain lines anywhere else."""
    if arguments.quiet:
        return {}
    return {"progress": True} if sys.stderr.isatty() else {"callbacks": [ProgressLines()]}


def run_settings(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The arguments that every fit takes, and those with these `names`, as far as they were given."""
    try:
        torch.empty(0, device=arguments.device)
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"the device {arguments.device!r} is not available") from None
    given = {name: value for name in (*_RUN_SETTINGS, *names) if (value := getattr(arguments, name)) is not None}
    return given | progress(arguments)


def fit_settings(arguments: Namespace, tensor: bool) -> tuple[Any, dict[str, Any]]:
    """The rank, and the solver's other arguments."""
    settings = run_settings(arguments, "regularization", "optimizer", "tol", *_MATRIX_SETTINGS)
    ranks = arguments.rank[0] if len(arguments.rank or ()) == 1 else arguments.rank
    for name in _MATRIX_SETTINGS:
        if tensor and name in settings:
            raise ValueError(f"--{name} is for matrices, and this is a tensor")
    if not tensor and isinstance(ranks, list):
        raise ValueError(f"a matrix has one rank, but --rank gives {len(ranks)}")
    if (order := arguments.order) is not None:
        if order != "none" and tensor != order.isdecimal():
            raise ValueError(
                f"--order for a {'tensor is a mode from 0' if tensor else 'matrix is auto, rows or columns'}, or none"
            )
        settings["order"] = None if order == "none" else int(order) if tensor else order
    return ranks, settings


def features(arguments: Namespace, known: Sequence[np.ndarray] | None) -> dict[str, Any]:
    """A fit's arguments for the side features that were given. `known` are a matrix's ids, and None for a tensor."""
    paths = {(axis, name): path for axis, name in enumerate(_FEATURES) if (path := getattr(arguments, name))}
    if paths and known is None:
        raise ValueError("side features are for matrices, and this is a tensor")
    return {name: read_features(path, known[axis]) for (axis, name), path in paths.items() if known}


def fit(arguments: Namespace, data: Any, tensor: bool, **more: Any) -> Any:
    solve: Any = completion.complete_tensor if tensor else completion.complete
    ranks, settings = fit_settings(arguments, tensor)
    model = solve(data, ranks, **settings, **more)
    warn_unless_converged(model)
    return model


def warn_unless_converged(model: Any) -> None:
    if not model.result.converged and not was_interrupted(model):
        say("warning", model.result.status.advice)


def was_interrupted(model: Any) -> bool:
    return model.result.status is Status.INTERRUPTED
