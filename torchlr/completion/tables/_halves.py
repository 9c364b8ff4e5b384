"""How well a table's relations carry over to rows of another kind, found by fitting one half and predicting the other.

Real tables are often sorted or grouped: by time, by site, by treatment. Their rows are then fewer than they seem, and
a relation among them may be an accident of the groups that were seen. Leaving out one row at a time cannot show that,
since its neighbours remain. So the halves here are the low and the high values of each column in turn.
"""

from collections.abc import Iterator

import numpy as np

# Relations that do not carry over at all are held back as if by so many rows that show none. More would be safer for
# rows of another kind, and cost more for rows like the fitted ones. On real tables that cost is 3%.
_PRIOR_ROWS = 80


def fragility(rows: np.ndarray, rank: int, count: float) -> float:
    """The odds against a loose relation of a table with `count` distinct rows, from some of those, standardized."""
    carried = min((_carried(rows, *half, rank) for half in _halves(rows)), default=0.0)
    return _PRIOR_ROWS * (1 - carried) ** 2 / count


def _halves(rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each column, and which rows are on one side of its median. Ties stay together, so sizes may be unequal."""
    for column, values in enumerate(rows.T):
        for signed in (values, -values):
            middle = np.median(signed)
            inside = signed <= middle if middle < signed.max() else signed < middle
            if 4 * inside.sum() >= len(rows):
                yield column, inside


def _carried(rows: np.ndarray, column: int, inside: np.ndarray, rank: int) -> float:
    """The multiple, from 0 to 1, of the predictions of probabilistic PCA on the rows `inside` that best fits the rest.

    Each cell is predicted from the others in its row, but for those of the `column` that made the halves.
    """
    centred = rows - rows[inside].mean(0)
    variances, axes = np.linalg.eigh(centred[inside].T @ centred[inside])
    if (spare := len(variances) - rank) > 0:
        variances[:spare] = variances[:spare].mean()
    # One more row's worth of variance keeps this finite where a half has a constant or a derived column.
    precision, others = axes / (variances + 1) @ axes.T, centred[~inside]
    actual, predicted = (
        np.delete(part, column, 1) for part in (others, others - others @ precision / precision.diagonal())
    )
    size = np.vdot(predicted, predicted)
    return float(np.clip(np.vdot(predicted, actual) / size, 0, 1)) if size else 1.0
