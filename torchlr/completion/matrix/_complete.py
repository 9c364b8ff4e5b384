"""`complete`: from observations to a model."""

import os
import warnings
from dataclasses import replace
from typing import Any

import torch

from ... import bayes
from ..._checks import check_integer, check_number
from ...io import as_observations
from ...optim import Callbacks, Run
from ...sparse import Entries
from .. import _distributed
from .._fitting import fitting, with_features
from . import _checkpoint, _inputs
from ._model import CompletionModel
from ._options import Options
from ._plan import Plan
from ._report import warn_of_failure
from ._series_model import SeriesModel
from ._task import Task
from ._timeline import with_new_series


def complete(
    data: Any,
    rank: int | None = None,
    *,
    regularization: float | str = "auto",
    likelihood: str = "auto",
    order: str | None = "auto",
    row_features: Any = None,
    col_features: Any = None,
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
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> CompletionModel:
    """Fill in a matrix from some of its entries. With no other argument, everything is learned from the data.

    Args:
        data: `Observations`, a (rows, cols, values) tuple, a SciPy or torch sparse matrix, an array with NaN
            for the gaps, a DataFrame, or the path of a file. Complex values are fitted by least squares.
        rank: the rank of the model, or its limit with `rank_strategy="grow"`. By default it is found.
        regularization: "auto" learns priors and noise. A number λ minimizes the sum of squares plus
            λ (‖G‖² + ‖H‖²), and 0 is plain least squares.
        likelihood: "gaussian", "robust" (some entries may be outliers), "binary", "poisson" (counts, perhaps
            overdispersed) or "lognormal". "auto" chooses the one that predicts best.
        order: "rows" or "columns" if those follow each other in time, or None. "auto" uses an order where it
            predicts clearly better. Times are the ids if those are dates or rising numbers, and else the positions.
        row_features, col_features: what else is known of each id: a DataFrame indexed by id, an array or a sparse
            matrix. Their strength is learned, and an id that has no entries is predicted from them.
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
        checkpoint: a file that is written every `checkpoint_seconds` and when the fit is stopped, resumed from if it
            exists, and removed once the fit has converged.

    Ctrl-C ends the fit and returns the best model so far. `model.result.status` says why a fit ended.
    """
    start = init if isinstance(init, CompletionModel) else None
    names = geometry, metric, optimizer, rank_strategy, None if start else init, likelihood, order
    options = Options.checked(rank, regularization, biases, tol, *names)
    seed, seconds = check_integer("seed", seed, 0), check_number("checkpoint_seconds", checkpoint_seconds)
    run = Run(max_iter, callbacks, log_dir, progress)
    settings = options, seed, max_iter, validation is None, start is None, checkpoint is None
    observations = _distributed.observed(
        lambda make: as_observations(data, make).to(device, dtype), data, device, settings, distributed
    )
    has_features = row_features is not None or col_features is not None
    if observations.values.is_complex():
        options = options.for_complex_values(biases, has_features)
    if options.ridge is not None and has_features:
        raise ValueError("features need regularization='auto': they are a prior, and a number means least squares")
    all_labels, features = with_features(observations, row_features, col_features)
    _inputs.check_feasible(observations, options)
    order = _inputs.feasible_order(observations, options, features, distributed)

    with fitting(run, observations.values.device, distributed):
        seen = _inputs.training_entries(observations, distributed, dtype_is_free=dtype is None)
        entries, validating = _inputs.split_validation(validation, observations, seen, seed)
        _inputs.warn_if_undetermined(entries, options)
        mixed = dtype is None and _inputs.gains_from_float32(entries)
        generator = torch.Generator().manual_seed(seed)
        own: Any = tuple(
            None if table is None else table[:size] for table, size in zip(features, entries.shape, strict=True)
        )
        task = Task(entries, options, run, generator, validating, mixed, observations._is_table, own)
        warm = start._estimate_for(observations._labels, entries.values) if start else None
        saver, resumed = (None, None) if checkpoint is None else _checkpoint.opened(checkpoint, task, seen, validation)
        plan = Plan(task, warm, resumed)
        if saver is not None:
            saver.keep(run, lambda stage: plan.progress(stage).stored(), seconds)

        fit = run.conclude(lambda: plan.execute(observations, order), plan.recover)
        posterior, loss, status, report, timeline = fit
        if posterior.learned and options.solver_was_named:
            warnings.warn(
                "geometry, metric and optimizer were not used: the data is noisy, and learned regularization has "
                "its own solver. Give regularization as a number to use them.",
                stacklevel=2,
            )
        result = run.result(status, loss)
        warn_of_failure(report, entries, result.status, timeline is not None)
        if saver is not None:
            saver.finish(result)
        posterior = _concluded(posterior, entries, timeline and timeline.axis, task.is_table)
        if has_features:
            shape = all_labels[0].size, all_labels[1].size
            posterior, seen = bayes.with_features(posterior, entries.widened(shape), features), seen.widened(shape)
            if timeline is not None and (of_series := features[1 - timeline.axis]) is not None:
                timeline = with_new_series(timeline, of_series)
        parts = posterior, all_labels, seen, result, report
        model = CompletionModel(*parts) if timeline is None else SeriesModel(*parts, timeline)
        return model._with_source(observations._source)


def _concluded(
    posterior: bayes.MatrixPosterior, entries: Entries, time_axis: int | None, is_table: bool
) -> bayes.MatrixPosterior:
    """A fit's posterior with what its `entries` show beside: who had any, the support, and selection effects."""
    if entries.shared:  # Later, a process alone could not find the covariances from its own share.
        posterior = posterior.with_covariances(entries)
    for axis, side in enumerate(posterior.sides):
        posterior = posterior.with_side(axis, replace(side, is_fitted=entries.totals_along(axis, None) > 0))
    # Least squares gives the plain product of its factors, which may be exact beyond any value that was seen.
    if not (in_time := time_axis is not None) and not posterior.learned:
        return posterior
    entries, by_column = entries.merged(), time_axis != 1 and (is_table or posterior.units.is_unlike_along(1))
    posterior = replace(posterior, support=bayes.Support.of(entries, by_column, in_time))
    has_selection = posterior.biased and posterior.is_linear and not (in_time or is_table)
    return bayes.with_selection(posterior, entries) if has_selection else posterior
