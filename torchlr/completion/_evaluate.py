"""`evaluate`: any model on data that it has not seen, beside a trivial baseline."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_integer
from ..bayes import additive_means
from ..data import Observations, as_triple
from ..io import as_observations
from ..linalg import to_double
from ..sparse import Entries
from ._lists import Relevant, best_unseen
from .distances import DistanceModel
from .matrix import CompletionModel
from .ranking import Recommender, read_feedback
from .tensor import TensorModel

_LEVEL = 0.9
_DEVIATIONS = 1.6448536269514722  # Within so many lies that share of a Gaussian.


@torch.no_grad()
def evaluate(model: Any, test: Any, k: int = 10, *, relevant: float | None = None) -> dict[str, float]:
    """How good `model` is on `test`, which is data in any form that its fit takes.

    For a `Recommender`: `ndcg` and `recall` of lists of `k`, and `catalogue`, the share of all columns that some list
    shows; the same for the most popular columns, as `popularity_ndcg` and so on; and the number of `rows` judged.
    A test entry is relevant if its value is at least `relevant`. By default any click or count is, and a rating that
    is not below the training mean.

    For other models: `rmse` and `mae`, the same as `means_rmse` and `means_mae` for the means, the number of `entries`
    and, if the model has intervals, the `coverage` of those for 90%.
    """
    k = check_integer("k", k)
    if isinstance(model, Recommender):
        return _lists(model, test, k, relevant)
    if relevant is not None:
        raise ValueError(f"relevant is for a Recommender, and this is a {type(model).__name__}")
    if isinstance(model, CompletionModel):
        return _matrix(model, as_observations(test).to(model._like.device, model._like.dtype))
    if isinstance(model, TensorModel):
        is_pair = isinstance(test, tuple) and len(test) == 2
        indices, values, shape = as_triple((*test, model.shape) if is_pair else test)
        if shape != model.shape:
            raise ValueError(f"the test data has shape {shape}, and the model {model.shape}")
        values = values.to(model.core)
        if model._posterior is None:
            return _errors(values, model.predict(tuple(indices)), values.mean())
        mean, deviation = model.predict(tuple(indices), return_std=True)
        bounds = mean - _DEVIATIONS * deviation, mean + _DEVIATIONS * deviation
        return _errors(values, mean, values.mean(), bounds)
    if isinstance(model, DistanceModel):
        data = as_observations(test).to(model.points.device, model.points.dtype)
        return _errors(data.values, model.predict(*_ids(data)), data.values.mean(), weights=data.weights)
    raise TypeError(f"evaluate needs a model that torchlr fitted or loaded, got {type(model).__name__}")


def _ids(data: Observations) -> tuple[Any, Any]:
    return data.row_ids[data.rows.cpu().numpy()], data.col_ids[data.cols.cpu().numpy()]


def _errors(
    values: Tensor,
    fit: Tensor,
    means: Tensor,
    bounds: tuple[Tensor, Tensor] | None = None,
    weights: Tensor | None = None,
) -> dict[str, float]:
    shares = torch.ones_like(values) if weights is None else weights
    if not shares.any():
        raise ValueError("there are no test entries: all weights are zero")
    shares, found = to_double(shares) / to_double(shares).sum(), dict[str, float]()
    for prefix, errors in (("", to_double(fit - values)), ("means_", to_double(means - values))):
        found |= {f"{prefix}rmse": math.sqrt(shares @ errors.square()), f"{prefix}mae": float(shares @ errors.abs())}
    if bounds is not None:
        found["coverage"] = float(shares[(bounds[0] <= values) & (values <= bounds[1])].sum())
    return found | {"entries": len(values)}


def _matrix(model: CompletionModel, test: Observations) -> dict[str, float]:
    rows, cols = model._places(*_ids(test))
    fit, bounds = model._predicted(rows, cols)[0], model._interval(rows, cols, _LEVEL)
    return _errors(test.values, fit, _means(model, rows, cols), bounds, test.weights)


def _means(model: CompletionModel, rows: Tensor, cols: Tensor) -> Tensor:
    """A model need not keep its training values. Its fit to them has nearly the same row and column means."""
    seen, units = model._seen, model._posterior.units
    fitted = seen.with_values(model._values(seen.pattern.rows().long(), seen.pattern.columns.long()))
    if units.is_uniform and model.order is None:
        a, b = additive_means(fitted).sides()
        return fitted.mean + a[rows, 0] * (rows >= 0) + b[cols, 0] * (cols >= 0)
    # Series, and rows or columns in units of their own, have no offset in common with those across them.
    axis = units.axis if model.order is None else int(model.order == "rows")
    sums, sizes = (fitted.totals_along(axis, terms) for terms in (fitted.weighted(fitted.values), seen.weights))
    own = (cols if axis else rows).to(sums.device)
    return (sums / sizes)[own].where((own >= 0) & (sizes[own] > 0), fitted.mean)


def _lists(model: Recommender, test: Any, k: int, threshold: float | None) -> dict[str, float]:
    (data, is_bare), like, seen = read_feedback(test), model._like, model._cells
    data = data.to(like.device, like.dtype)
    cells = Entries.from_triples(data.rows, data.cols, data.values, data.shape)
    if not is_bare:
        cells = (feedback := model._about.feedback).cells(cells)
        cells = cells.select(feedback.is_relevant(cells.values) if threshold is None else cells.values >= threshold)
    elif threshold is not None:
        raise ValueError("relevant needs test data with values, and this is bare pairs")
    if not (pattern := cells.merged().pattern).columns.numel():
        raise ValueError("no test entry is relevant, so there is nothing to find")
    known = data.row_ids, data.col_ids
    places = [own.encode(ids, "test").to(like.device) for own, ids in zip(model._labels, known, strict=True)]
    members, lists = pattern.rows().long().unique(return_inverse=True)
    rows, wanted = places[0][members], Relevant.of(lists, places[1][pattern.columns], model.shape[1])
    counts, found = seen.column_sums(None), {}
    popular = best_unseen(lambda part: counts.repeat(len(part), 1), rows, seen.pattern, k)
    for prefix, (scores, columns) in (("", model._lists(rows, k, rows[:0])), ("popularity_", popular)):
        hits = wanted.hits(scores, columns)
        found[f"{prefix}ndcg"] = float(wanted.ndcg(hits, k).mean())
        found[f"{prefix}recall"] = float((hits.sum(1) / wanted.wants).mean())
        found[f"{prefix}catalogue"] = len(columns[scores > -torch.inf].unique()) / model.shape[1]
    return found | {"rows": len(rows)}
