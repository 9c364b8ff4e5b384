"""Columns whose cells identify lines, alone or together, and so are no measurements."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._column import Column
from ._names import COLUMN_NAMES, ROW_NAMES, SERIAL_NAMES, TIME_NAMES, names_key, stem_of, word_of

YEARS = range(1500, 2201)
# The search for a pair of ids tries so many columns, in a table of at most so many.
_SEARCHED, _WIDEST = 8, 30


def is_identifier(column: Column) -> bool:
    """Whether a column of numbers holds keys, postcodes or the like, which are neither fitted nor filled."""
    if column.kind != "whole" or not isinstance(column.name, str | None):
        return False
    if names_key(column.name) or column.is_code or (column.is_timestamp and word_of(column.name) in TIME_NAMES):
        return True
    return _is_serial(column) and bool(column.gaps.any())


def _is_serial(column: Column) -> bool:
    """Large numbers that count upward, skipping a few."""
    if column.name is None or len(column.sample) < 10 or column.sample[0] <= YEARS[-1]:
        return False
    steps = np.diff(column.sample)
    return bool((steps > 0).all() and np.median(steps) <= 2 * column.size / len(column.sample))


def labels_rows(column: Column) -> bool:
    """Whether a wide table's first column, although numeric, names its rows."""
    if column.kind != "whole":
        return False
    word = word_of(column.name)
    named = word in (*SERIAL_NAMES, *TIME_NAMES, "year") or (
        len(word) > 1 and stem_of(column.name) in (*ROW_NAMES, *COLUMN_NAMES)
    )
    looks = is_identifier(column) or column.could_be_index or _is_serial(column)
    return (named or looks) and not (column.repeats or column.gaps.any())


def could_be_ids(column: Column) -> bool:
    return column.kind != "real" and column.gaps.sum() <= max(1, column.size // 100)


def collisions(*columns: Column) -> tuple[float, float]:
    """How many pairs of lines agree in all these columns, and how many would if the columns were independent."""

    def agreeing(codes: np.ndarray) -> float:
        counts = np.bincount(codes).astype(np.float64)
        return float(counts @ (counts - 1)) / 2

    size, joint = columns[0].size, np.zeros(columns[0].size, np.int64)
    expected = pairs = max(size * (size - 1) / 2, 1)
    for column in columns:
        joint = pd.factorize(joint * (int(column.codes.max()) + 1) + column.codes)[0]
        expected *= agreeing(column.codes) / pairs
    return agreeing(joint), expected


def crossed(first: Column, second: Column) -> bool:
    """Ids recur while their pairs seldom do, as in any long table and, by chance, in some wide ones."""
    return first.repeats and collisions(first, second)[0] <= first.size / 4


def keyed(*columns: Column, evidence: float = 5) -> bool:
    """Their combinations recur far less than chance would have it, so they identify the lines."""
    seen, expected = collisions(*columns)
    return expected >= evidence and seen <= expected / 10


def keyed_pair(columns: Sequence[Column]) -> tuple[Column, Column] | None:
    """The two columns, if any, that most clearly identify the lines of a matrix with cells left to complete."""
    if len(columns) > _WIDEST:
        return None
    ids = (column for column in columns if could_be_ids(column) and not column.is_timestamp and column.repeats)
    evidence = {}
    for pair in itertools.combinations(itertools.islice(ids, _SEARCHED), 2):
        # Many pairs are tried, so each needs more evidence than usual.
        if pair[0].size < 0.9 * math.prod(int(column.codes.max()) + 1 for column in pair) and keyed(*pair, evidence=8):
            seen, expected = collisions(*pair)
            evidence[pair] = expected / (1 + seen)
    return max(evidence, key=evidence.__getitem__, default=None)
