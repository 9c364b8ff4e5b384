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
    return ranks, settings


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
