"""`recommender`: from what people chose to a model that serves lists."""

import os
import warnings
from typing import Any

import torch

from ..._checks import check_choice, check_integer, check_number, check_rank
from ..._memory import require_memory
from ...data import Observations
from ...linalg import full_precision
from ...optim import Callbacks, Run
from ...sparse import Entries
from .. import _distributed
from .._features import with_features
from .._fitting import fitting
from ._checkpoint import Checkpoint
from ._features import with_cold_start
from ._feedback import FEEDBACKS, Feedback, read_feedback
from ._model import About, Recommender
from ._plan import SETTLED, Plan, first_rank


def recommender(
    data: Any,
    rank: int | None = None,
    *,
    feedback: str = "auto",
    row_features: Any = None,
    col_features: Any = None,
    regularization: float | None = None,
    confidence: float | None = None,
    popularity: float | None = None,
    prior: float | None = None,
    tol: float = SETTLED,
    max_iter: int = 1000,
    seed: int = 0,
    device: torch.device | str | None = None,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Recommender:
    """Learn which columns each row would choose and like, from those that it chose and those that it did not.

    Each of the five settings that is not given is chosen on an internal hold-out.

    Args:
        data: whatever `complete` reads, or bare pairs: a (rows, cols) tuple, or a table of two columns.
        rank: the number of factors.
        feedback: whether values are "ratings", "counts" or "clicks". "auto" tells from the values.
        row_features, col_features: as for `complete`. Ids that have no entries are scored from them.
        regularization: the damping of weak components. Without confidence, one that is this fraction of the strongest
            counts half.
        confidence: an entry weighs 1 + `confidence` times as much as a cell that has none. The ridge grows with it.
        popularity: scores are multiplied by their column's number of entries to this power, which may be negative.
        prior: the weight of what everybody chooses, which decides where little is known of a row.
        tol: sweeps end when one adds less than this share to all that the fit explains.

    The other arguments, and Ctrl-C, are as for `complete`. The fit is in float32.
    """
    given = _checked(rank, regularization, confidence, popularity, prior)
    feedback, tol = check_choice("feedback", feedback, ("auto", *FEEDBACKS)), check_number("tol", tol, positive=True)
    seed, seconds = check_integer("seed", seed, 0), check_number("checkpoint_seconds", checkpoint_seconds)
    run, options = (
        Run(max_iter, callbacks, log_dir, progress),
        {**given, "feedback": feedback, "tol": tol, "seed": seed},
    )
    if distributed:
        _distributed.join(data, device)
        alike = options, max_iter, checkpoint is None
        share = _distributed.agree(lambda: read_feedback(data, Observations.shard)[0].to(device, torch.float32), alike)
        observations = _distributed.pooled(share)
    else:
        observations = read_feedback(data)[0].to(device, torch.float32)
    (n, m), (labels, features) = observations.shape, with_features(observations, row_features, col_features)
    source, rank = observations._source, check_rank(rank or first_rank((n, m)), n, m)
    if observations.values.is_cpu:
        require_memory(16.0 * (n + m) * rank, f"a recommender for {n} x {m} at rank {rank}")

    with fitting(run, observations.values.device, distributed):
        entries = Entries.from_triples(observations.rows, observations.cols, observations.values, (n, m))
        kind = Feedback.of(entries, feedback)
        cells = kind.cells(entries)
        del observations, entries
        if kind.is_dislike(cells.values).all():
            raise ValueError(f"there are no {kind.name}: every value is zero or negative, which means a dislike")
        plan, start = Plan(cells, kind, given, tol, seed, run, distributed), None
        saver = None if checkpoint is None else Checkpoint(checkpoint, distributed, cells, options)
        if saver is not None:
            plan.position, start = saver.resume() or (plan.position, None)
            run.keep_checkpoints(lambda stage: saver.save(plan.position, stage.current), seconds)
        fit = run.conclude(lambda: plan.execute(start), plan.recover)
        result = run.result(fit.status, fit.loss)
        if saver is not None and result.converged:
            saver.discard()
    *_, gains, baseline = plan.position
    held_out = None if gains is None or baseline is None else (float(gains.mean()), baseline)
    if held_out and held_out[0] <= 1.01 * held_out[1]:
        warnings.warn(
            f"the lists are no better than the most popular columns (held-out NDCG {held_out[0]:.3g} against "
            f"{held_out[1]:.3g}): rows share too few columns, or all choose alike",
            stacklevel=2,
        )
    about = About(kind, fit.settings, fit.ridge, held_out)
    G, columns = fit.G, fit.columns
    if any(table is not None for table in features):
        shape = labels[0].size, labels[1].size
        with full_precision(G.device):
            G, columns, cells = with_cold_start(G, columns, cells, shape, features, fit.settings.confidence)
    return Recommender(G, columns, cells, labels, about, result)._with_source(source)


def _checked(rank: Any, regularization: Any, confidence: Any, popularity: Any, prior: Any) -> dict[str, Any]:
    """The settings that were given."""
    given: dict[str, Any] = {} if rank is None else {"rank": check_integer("rank", rank)}
    for name, value in {"regularization": regularization, "confidence": confidence, "prior": prior}.items():
        if value is not None:
            given[name] = check_number(name, value)
            if given[name] > torch.finfo(torch.float32).max:
                raise ValueError(f"{name} is too large for a fit in float32, got {value}")
    if popularity is not None:
        if isinstance(popularity, bool | str) or not -2 <= popularity <= 2:
            raise ValueError(f"popularity must be a power between -2 and 2, got {popularity!r}")
        given["popularity"] = float(popularity)
    return given
