"""`complete`: from observations to a model."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch

from ..._checks import check_integer, check_number
from ...bayes import Belief, around
from ...data import Observations
from ...io import as_observations
from ...linalg import autocast_off
from ...objectives import Estimate
from ...optim import Run, Snapshot, Status
from . import _distributed, _inputs
from ._checkpoint import Checkpoint
from ._descent import UNFINISHED, Outcome, Task
from ._learning import detectable_rank, learn
from ._least_squares import fixed_rank, growing_rank
from ._model import CompletionModel
from ._options import Options


def complete(
    data: Any,
    rank: int | None = None,
    *,
    regularization: float | str = "auto",
    biases: bool | None = None,
    geometry: str | None = None,
    metric: str | None = None,
    optimizer: str | None = None,
    rank_strategy: str = "auto",
    init: str | CompletionModel | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    validation: Any = None,
    seed: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    callbacks: Iterable[Callable[[Snapshot], Any]] = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> CompletionModel:
    """Fill in a matrix from some of its entries. With no other argument, everything is learned from the data.

    Args:
        data: `Observations`, a (rows, cols, values) tuple, a SciPy or torch sparse matrix, an array with NaN
            for the gaps, a DataFrame, or the path of a file.
        rank: the rank of the model, or its limit with `rank_strategy="grow"`. By default it is found.
        regularization: "auto" learns priors and noise. A number λ minimizes the sum of squares plus
            λ (‖G‖² + ‖H‖²), and 0 is plain least squares.
        biases: whether rows and columns get offsets. By default they do, unless `regularization` is 0.
        geometry: "two_factor", "three_factor", "polar", "subspace" or "embedded".
        metric: one of the geometry's own, or "sampled" on two factors, which is the library's choice.
        optimizer: "rcg", "rgd", "rlbfgs", "rtr" or "rsgd".
        rank_strategy: "auto", "fixed", or "grow" to start at rank 1 and add components.
        init: "spectral", "random", "lmafit", "submatrix", "annealed", or a model to start from.
        tol: the relative residual at which to stop: by default 1e-11 in float64 and 1e-6 in float32.
        max_iter: the most iterations, over all ranks.
        validation: data in any form, or a fraction to hold out. The fit stops when its error stops improving.
        dtype, device: where to compute; by default, as the data is. Unless `dtype` is given, a large float64
            problem does the work that needs few digits in float32.
        callbacks: called with a `Snapshot` after each iteration; returning True ends the fit.
        log_dir: a folder for TensorBoard curves.
        distributed: `data` is this process's share of the entries, and every process gets the model.
        checkpoint: a file that is written every `checkpoint_seconds`, resumed from if it exists, and removed
            once the fit has converged.

    Ctrl-C ends the fit and returns the best model so far. `model.result.status` says why a fit ended.
    """
    start = init if isinstance(init, CompletionModel) else None
    named_start = None if start else init
    options = Options.checked(
        rank, regularization, biases, geometry, metric, optimizer, rank_strategy, named_start, tol
    )
    seed, checkpoint_seconds = (
        check_integer("seed", seed, 0),
        check_number("checkpoint_seconds", checkpoint_seconds),
    )
    run = Run(max_iter, callbacks, log_dir, progress)
    if distributed:
        _distributed.join(torch.device(device or getattr(getattr(data, "values", data), "device", "cpu")))
        settings = options, seed, max_iter, validation is None, start is None, checkpoint is None
        observations = _distributed.agree(lambda: as_observations(data, Observations.shard).to(device, dtype), settings)
    else:
        observations = as_observations(data).to(device, dtype)
    _inputs.check_feasible(observations, options)

    with run, torch.no_grad(), autocast_off(observations.values.device):
        seen = _inputs.training_entries(observations, distributed, dtype_is_free=dtype is None)
        entries, held_out = _inputs.split_validation(validation, observations, seen, seed)
        _inputs.warn_if_undetermined(entries, options)
        mixed = dtype is None and _inputs.gains_from_float32(entries)
        task = Task(entries, options, run, torch.Generator().manual_seed(seed), held_out, mixed)
        warm = start._estimate_for(observations._labels, entries.values) if start else None
        saver = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_seconds, entries, options)
        if saver is not None:
            task.progress.checkpoint, warm = saver, saver.resume() or warm

        belief, status, loss = _fit(task, warm)
        if belief.learned and options.solver_was_named:
            warnings.warn(
                "geometry, metric and optimizer were not used: the data is noisy, and learned regularization has "
                "its own solver. Give regularization as a number to use them.",
                stacklevel=2,
            )
        result = run.result(status, loss)
        if saver is not None and result.converged:
            saver.discard()
        # Later, a process alone could not find the covariances from its own share.
        return CompletionModel(
            belief.with_covariances(entries) if distributed else belief, observations._labels, seen, result
        )


def _fit(task: Task, warm: Estimate | None) -> tuple[Belief, Status, float]:
    """The belief, why the fit ended, and the loss."""
    options, entries = task.options, task.entries
    if options.ridge is None or (options.rank is None and options.rank_strategy == "auto"):
        # The rank is found by learning too; a numeric regularization then takes over at that rank.
        belief, status = learn(task, warm)
        if options.ridge is None or status in UNFINISHED:
            return belief, status, entries.loss(*belief.estimate().pair())
        found = belief.rank if options.ridge else detectable_rank(belief, entries.total_weight)
        task = dataclasses.replace(task, options=dataclasses.replace(options, rank=found))
        warm = belief.estimate()
    try:
        rank = task.options.fixed_rank
        outcome = growing_rank(task, options.rank, warm) if rank is None else fixed_rank(task, rank, warm)
    except KeyboardInterrupt:  # Between two stages; within one, the run itself ends cleanly.
        if task.progress.latest is None:
            raise
        estimate = task.progress.latest().to(entries.values.dtype)
        outcome = Outcome(estimate, task.run.history[-1].loss, Status.INTERRUPTED)
    return around(outcome.estimate, entries, options.ridge or 0.0), outcome.status, outcome.loss
