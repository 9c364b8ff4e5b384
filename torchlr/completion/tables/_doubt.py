"""How far a fill is drawn toward its column's mean, which is the best guess if the relation behind the fill fails."""

import numpy as np

from ._columns import Columns
from ._landmarks import Landmarks


def hedged(
    columns: Columns,
    landmarks: Landmarks,
    cols: np.ndarray,
    fills: np.ndarray,
    deviation: np.ndarray,
    remoteness: np.ndarray,
    is_new: np.ndarray,
) -> np.ndarray:
    """The fills of cells in `cols`, with their predictive deviations, in rows that were fitted or are new.

    An exact relation holds anywhere. The odds that a loose one fails grow with the row's `remoteness`. A fragile one is
    in doubt even among the fitted rows, since the gaps of a new row may hide how it differs. It is the more so the
    bolder the fill: an ordinary one rests on all fitted rows, and an extreme one on the few that were as extreme.
    """
    mean, scale = columns.mean[cols], columns.scale[cols]
    # Two values always lie on a line, so the fewer a column has, the less an exact fit of them proves.
    by_chance = np.broadcast_to(0.5**columns.levels, columns.scale.shape)
    looseness = (deviation / scale).clip(by_chance[cols], 1)
    # Predictions vary by the share of the variance that is explained, and by one row's share through chance alone.
    explained = 1 - looseness**2 * np.broadcast_to(landmarks.left, columns.scale.shape)[cols]
    boldness = np.abs(fills - mean) / scale / np.sqrt(explained + 1 / len(landmarks.points))
    odds = looseness * (remoteness - 1 + is_new * landmarks.fragility * remoteness**2 * boldness)
    # A prediction whose deviation spans the column's whole range says less than the mean does.
    spans = np.where(columns.varies, columns.seen[1] - columns.seen[0], np.inf)
    odds += np.maximum(deviation / spans[cols] - 1, 0)
    return fills + (mean - fills) * (odds / (1 + odds))
