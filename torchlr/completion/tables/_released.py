"""The fills of imputers that were pickled in formats 1 to 4. Those hold rows of their table as landmarks, from which a
Gaussian process corrects the linear fill. Nothing is fitted in this way now."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from ..._memory import chunks
from ...data import Labels
from ..matrix import CompletionModel
from ._filler import Filler, at_gaps, fold_rows


def fill_as_released(model: CompletionModel, state: Mapping[str, Any], table: np.ndarray, labels: Labels) -> np.ndarray:
    """`state` holds the imputer's attributes. Format 1 had the model alone."""
    table = table.astype(np.float64)
    columns = SimpleNamespace(**{"levels": np.inf, "varies": True, **state.get("_columns", {})})
    marks = SimpleNamespace(**{"fragility": 0.0, "roots": (), "left": 1.0, **state.get("_landmarks", {})})
    if model.order is not None:
        summary = torch.from_numpy(np.array([*columns.seen, columns.mean, columns.scale]))
        filled, deviations = Filler(model, summary, 0).fill(table, labels)
        return (_in_range(columns, filled, deviations) if model.order == "rows" else filled).clip(*columns.possible)
    for part in chunks(len(table), 2000):
        gaps, shown = np.isnan(table[part]), torch.from_numpy(np.where(columns.varies, table[part], np.nan))
        means, deviations = at_gaps(fold_rows(model, shown), shown).numpy()
        table[part] = np.where(gaps, means, table[part])
        if "_landmarks" in state:
            table[part] = _corrected(columns, marks, table[part], gaps, deviations)
    return table


def _in_range(columns: SimpleNamespace, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    (low, high), inside = columns.seen, means.clip(*columns.seen)
    with np.errstate(all="ignore"):
        reach = (high - low) * (0.2 + 1e-3 * (high - low) / deviations)
        return inside + np.nan_to_num(
            ((means - inside) / (1 + (3 * deviations / (means - inside)) ** 2)).clip(-reach, reach)
        )


def _corrected(
    columns: SimpleNamespace, marks: SimpleNamespace, linear: np.ndarray, gaps: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    from scipy.spatial.distance import cdist

    (low, high), mean, scale = columns.seen, columns.mean, columns.scale

    def points(rows: np.ndarray) -> np.ndarray:
        return (rows.clip(low - scale, high + scale) - mean) / (scale * np.sqrt(max(1, columns.varies.sum())))

    distances = cdist(points(linear), marks.points)
    is_new = ~np.isclose(points(linear), marks.points[distances.argmin(1)]).all(1, keepdims=True)
    kernel = np.exp(-(distances[:, : len(marks.weights)] ** 2))
    errors = kernel @ marks.weights
    for column, root in enumerate(marks.roots):
        errors[:, column] /= 1 + ((kernel @ root) ** 2).sum(1)
    fills = np.where(gaps, _in_range(columns, linear + deviations * errors, deviations), linear)
    distances = cdist(points(fills), marks.points)
    nearest = distances.argsort(1)[:, :3]
    remoteness = np.maximum(np.take_along_axis(distances, nearest, 1).sum(1) / marks.spacing[nearest].sum(1), 1)[
        :, None
    ]
    fills, looseness = fills.clip(*columns.possible), (deviations / scale).clip(0.5**columns.levels, 1)
    extremity = np.abs(fills - mean) / scale / np.sqrt(1 - looseness**2 * marks.left + 1 / len(marks.points))
    odds = looseness * (remoteness - 1 + is_new * marks.fragility * remoteness**2 * extremity)
    odds += np.maximum(deviations / np.where(columns.varies, high - low, np.inf) - 1, 0)
    return (fills + (mean - fills) * odds / (1 + odds)).clip(*columns.possible)
