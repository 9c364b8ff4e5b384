"""From a command's arguments to a fit. This imports torch, so commands import it only when they run."""

import dataclasses
import sys
from argparse import Namespace
from typing import Any

import torch

from .. import completion
from ..io.files import Options
from ..optim import Status
from ._messages import say
from ._progress import ProgressLines

_MATRIX_SETTINGS = "likelihood", "geometry", "checkpoint"
_SETTINGS = "regularization", "optimizer", "tol", "max_iter", "seed", "device", "log_dir", *_MATRIX_SETTINGS


def reading_options(arguments: Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)})


def progress(arguments: Namespace) -> dict[str, Any]:
    """A solver's arguments for showing progress: a bar on a terminal, and plain lines anywhere else."""
    if arguments.quiet:
        return {}
    return {"progress": True} if sys.stderr.isatty() else {"callbacks": [ProgressLines()]}


def fit(arguments: Namespace, data: Any, tensor: bool, **settings: Any) -> Any:
    settings |= {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    ranks = arguments.rank[0] if len(arguments.rank or ()) == 1 else arguments.rank
    for name in _MATRIX_SETTINGS:
        if tensor and name in settings:
            raise ValueError(f"--{name} is for matrices, and this is a tensor")
    if not tensor and isinstance(ranks, list):
        raise ValueError(f"a matrix has one rank, but --rank gives {len(ranks)}")
    try:
        torch.empty(0, device=arguments.device)
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"the device {arguments.device!r} is not available") from None
    solve: Any = completion.complete_tensor if tensor else completion.complete
    model = solve(data, ranks, **progress(arguments), **settings)
    if not model.result.converged and model.result.status is not Status.INTERRUPTED:
        say("warning", model.result.status.advice)
    return model


def exit_status(model: Any) -> int:
    return 130 if model.result.status is Status.INTERRUPTED else 0
