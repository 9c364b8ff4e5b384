"""The command's arguments as those of `completion.impute`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..completion import Limits, impute
from ._fitting import fit_settings
from ._messages import note


class Filled(NamedTuple):
    values: np.ndarray
    deviations: np.ndarray
    whole: np.ndarray


def _filled(arguments: Namespace, data: Any, limits: Any, tensor: bool) -> Filled:
    rank, settings = fit_settings(arguments, tensor)
    values, deviations, whole, notes = impute(data, rank, limits=limits, **settings)
    if notes:
        note(arguments, "\n".join(notes))
    return Filled(np.asarray(values), deviations, whole)


def fill_matrix(
    arguments: Namespace, matrix: np.ndarray, rules: Sequence[Limits], named: bool, ids: Any = (None, None)
) -> Filled:
    return _filled(arguments, pd.DataFrame(matrix, ids[0], ids[1] if named else None), rules, False)


def fill_entries(arguments: Namespace, ids: Sequence[np.ndarray], values: np.ndarray, rules: Limits) -> Filled:
    return _filled(arguments, (*ids, values), rules, len(ids) > 2)


def fill_tensor(arguments: Namespace, array: np.ndarray, rules: Limits) -> Filled:
    return _filled(arguments, array, rules, True)
