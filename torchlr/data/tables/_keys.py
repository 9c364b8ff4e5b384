"""Columns whose cells identify rows, alone or together, and so are no measurements."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._column import Column
from ._names import COLUMN_NAMES, ROW_NAMES, SERIAL_NAMES, TIME_NAMES, names_key, names_time, stem_of, word_of

YEARS = range(1500, 2201)


def is_identifier(column: Column) -> bool:
    """Whether a column of numbers holds keys, postcodes or the like, which are neither fitted nor filled."""
    if column.kind != "whole" or not isinstance(column.name, str | None):
        return False
    is_time = column.is_timestamp and word_of(column.name) in TIME_NAMES
    return names_key(column.name) or column.is_code or is_time or (_is_serial(column) and bool(column.gaps.any()))


def is_category(column: Column) -> bool:
    """Whether it holds a few words again and again, as answers do, and names and remarks do not."""
    is_free = names_key(column.name) or word_of(column.name).removesuffix("s") in ("note", "comment", "remark", "name")
    known = column.codes[~column.is_blank[: len(column.codes)]]
    return column.kind == "text" and not is_free and 1 < len(set(known)) <= min(30, len(known) / 5)


def _is_serial(column: Column) -> bool:
    """Large numbers that count upward, skipping a few."""
    if column.name is None or len(column.sample) < 10 or column.sample[0] <= YEARS[-1]:
        return False
    steps = np.diff(column.sample)
    return bool((steps > 0).all() and np.median(steps) <= 2 * column.size / len(column.sample))


def labels_rows(column: Column) -> bool:
    """Whether a wide table's first column, although numeric, names its rows."""
    if column.kind != "whole" or column.repeats or column.gaps.any():
        return False
    word, is_id = word_of(column.name), stem_of(column.name) in (*ROW_NAMES, *COLUMN_NAMES)
    named = word in (*SERIAL_NAMES, *TIME_NAMES, "year") or (len(word) > 1 and is_id)
    return named or is_identifier(column) or column.could_be_index or _is_serial(column)


def could_be_ids(column: Column) -> bool:
    return column.kind != "real" and column.gaps.sum() <= max(1, column.size // 100)


def collisions(*columns: Column) -> tuple[float, float]:
    """How many pairs of rows agree in all these columns, and how many would if the columns were independent."""

    def agreeing(codes: np.ndarray) -> float:
        counts = np.bincount(codes).astype(np.float64)
        return float(counts @ (counts - 1)) / 2

    joint = 0 * columns[0].codes
    expected = pairs = max(math.comb(len(joint), 2), 1.0)
    for column in columns:
        joint = pd.factorize(joint * len(joint) + column.codes)[0]
        expected *= agreeing(column.codes) / pairs
    return agreeing(joint), expected


def crossed(first: Column, second: Column) -> bool:
    """Ids recur while their pairs seldom do, as in any long table and, by chance, in some wide ones."""
    return first.repeats and collisions(first, second)[0] <= len(first.codes) / 4


def keyed(*columns: Column, evidence: float = 5) -> bool:
    """Their combinations recur far less than chance would have it, so they identify the rows."""
    seen, expected = collisions(*columns)
    return expected >= evidence and seen <= expected / 10


def keyed_pair(columns: Sequence[Column]) -> tuple[Column, Column] | None:
    """Among the first few columns, the two that most clearly identify the entries of a matrix that has gaps."""
    ids = (one for one in columns if could_be_ids(one) and not (one.is_timestamp or names_time(one)) and one.repeats)
    evidence = {}
    for pair in itertools.combinations(itertools.islice(ids, 8 * (len(columns) <= 30)), 2):
        # Many pairs are tried, so each needs more evidence than usual.
        if len(pair[0].codes) < 0.9 * math.prod(one.codes.max() + 1 for one in pair) and keyed(*pair, evidence=8):
            seen, expected = collisions(*pair)
            evidence[pair] = expected / (1 + seen)
    return max(evidence, key=evidence.__getitem__, default=None)
