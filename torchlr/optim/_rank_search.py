"""The one search over ranks: fit, grow, fit again, and keep the best."""

import math
from collections.abc import Callable
from typing import TypeVar

from ._run import Run
from ._stage import Best

_Fit = TypeVar("_Fit")


def search_ranks(
    run: Run,
    first: _Fit,
    grow: Callable[[_Fit], _Fit],
    is_last: Callable[[_Fit], bool],
    score: Callable[[_Fit], float] | None = None,
    best: Best[_Fit] | None = None,
    patience: float = math.inf,
) -> _Fit:
    """The fit with the least `score`, or without a score the last one.

    `grow` gives the fit at the next rank. The search ends at a fit that `is_last`, when `patience` fits in a row
    have not beaten the `best`, or when the run halts.
    """
    latest, best = first, best or Best()
    with run.interruptible():
        while True:
            if score is not None:
                best.offer(latest, score(latest))
            if best.waited >= patience or is_last(latest) or not run.may_continue():
                break
            latest = grow(latest)
    return latest if best.item is None else best.item
