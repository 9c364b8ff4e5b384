"""`recommender`: from what people chose to a model that serves lists."""

import os
import warnings
from typing import Any

import torch

from ..._checks import check_choice, check_integer, check_number, check_rank
from ..._memory import require_memory
from ...optim import Callbacks, Run, Status
from ...sparse import Entries
from .. import _distributed
from .._checkpoint import Checkpoint
from .._fitting import fitting, with_features
from ._cold_start import placed_columns, placed_rows, widened
from ._feedback import FEEDBACKS, Feedback, read_feedback
from ._model import Recommender
from ._plan import Plan, first_rank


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
    tol: float = 0.02,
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
        tol: sweeps end when one adds less than this share to all that is explained. Lists settle long before the loss.

    The other arguments, and Ctrl-C, are as for `complete`. The fit is in float32.
    """
    given = _checked(rank, regularization, confidence, popularity, prior)
    feedback, tol = check_choice("feedback", feedback, ("auto", *FEEDBACKS)), check_number("tol", tol, positive=True)
    seed, seconds = check_integer("seed", seed, 0), check_number("checkpoint_seconds", checkpoint_seconds)
    run = Run(max_iter, callbacks, log_dir, progress)
    options = {**given, "feedback": feedback, "tol": tol, "seed": seed}
    alike = options, max_iter, checkpoint is None
    observations = _distributed.observed(
        lambda make: read_feedback(data, make)[0].to(device, torch.float32), data, device, alike, distributed
    )
    observations = _distributed.pooled(observations) if distributed else observations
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
        plan, start, saver = Plan(cells, kind, given, tol, seed, run, distributed), None, None
        if checkpoint is not None:
            problem = {"shape": [n, m], "digest": cells.digest(), **options}
            saver = Checkpoint(checkpoint, "recommender's checkpoint", {"problem": problem}, distributed)
            start = saver.resume(plan.restore)
            saver.keep(run, plan.describe, seconds)
        G, columns, about, loss = run.conclude(lambda: plan.execute(start), lambda sweep: plan.fit(sweep.fit))
        result = run.result(Status.CONVERGED, loss)
        if saver is not None:
            saver.finish(result)
        if (shape := (labels[0].size, labels[1].size)) != (n, m):  # Some ids have features, and nothing else.
            (G, columns), cells = widened(G, columns, shape), cells.widened(shape)
        if features[0] is not None and not (counts := cells.row_sums(None)).all():
            G = placed_rows(G, columns, counts, features[0], about.settings.confidence)
        if features[1] is not None and not columns.is_fitted.all():
            columns = placed_columns(columns, features[1])
    if (held_out := about.held_out) and held_out[0] <= 1.01 * held_out[1]:
        warnings.warn(
            f"the lists are no better than the most popular columns (held-out NDCG {held_out[0]:.3g} against "
            f"{held_out[1]:.3g}): rows share too few columns, or all choose alike",
            stacklevel=2,
        )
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
