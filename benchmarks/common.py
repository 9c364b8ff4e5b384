"""What the benchmarks share: the ratings files with their splits, timing, and tables."""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Ratings(NamedTuple):
    users: np.ndarray
    items: np.ndarray
    values: np.ndarray

    def take(self, which: np.ndarray) -> "Ratings":
        return Ratings(*(column[which] for column in self))


def _ratings(path: Path, columns: Sequence[int] = (0, 1, 2), **options: Any) -> Ratings:
    table = pd.read_csv(path, **{"header": None, **options})
    users, items, values = (table.iloc[:, place].to_numpy() for place in columns)
    return Ratings(users, items, values.astype(np.float32))


def film_features(data: Path) -> pd.DataFrame:
    """MovieLens-100K's titles, dates and genres, by film."""
    return pd.read_csv(data / "ml-100k/u.item", sep="|", header=None, encoding="latin-1", index_col=0)


def split(ratings: Ratings, seed: int = 0, held_out: float = 0.1) -> tuple[Ratings, Ratings]:
    """(train, test): the test set is the first part of a seeded permutation of the file's order."""
    order = np.random.default_rng(seed).permutation(len(ratings.values))
    test, train = np.split(order, [int(held_out * len(order))])
    return ratings.take(train), ratings.take(test)


def movielens_1m(data: Path) -> Ratings:
    """All 1,000,209 ratings, in file order. GroupLens; Harper and Konstan 2015."""
    return _ratings(data / "ml-1m/ratings.dat.xz", (0, 2, 4), sep=":")


def _msweb(data: Path) -> Ratings:
    visits = _ratings(data / "clicks/msweb.csv.xz", (0, 1, 1), header=0)
    return visits._replace(values=np.ones_like(visits.values))


FILES: dict[str, Callable[[Path], Ratings]] = {
    "ml-1m": movielens_1m,
    "ml-100k": lambda data: Ratings(*map(np.concatenate, zip(*RATINGS["ml-100k"](data), strict=True))),
    "ml-latest-small": lambda data: _ratings(data / "ml-latest-small/ratings.csv", header=0),
    "instruments": lambda data: _ratings(data / "tables/Musical_Instruments_5.csv", dtype={0: str, 1: str}),
    "book-crossing": lambda data: _ratings(
        data / "tables/BX-Book-Ratings-slice.csv", sep=";", encoding="latin-1", dtype={1: str}
    ),
    "msweb": _msweb,
    "lastfm": lambda data: _ratings(data / "clicks/lastfm.tsv.xz", sep="\t", header=0),
}
RATINGS: dict[str, Callable[[Path], tuple[Ratings, Ratings]]] = {
    "ml-1m": lambda data: split(movielens_1m(data)),
    "ml-100k": lambda data: (
        _ratings(data / "ml-100k/u1.base", sep="\t"),
        _ratings(data / "ml-100k/u1.test", sep="\t"),
    ),
    **{
        name: lambda data, name=name: split(FILES[name](data))
        for name in ("ml-latest-small", "instruments", "book-crossing")
    },
}


def as_positions(train: Ratings, test: Ratings) -> tuple[Ratings, Ratings, tuple[int, int]]:
    """Both sets with their ids numbered from zero, and the shape."""
    (rows, users), (cols, items) = (
        pd.factorize(np.concatenate(ids)) for ids in list(zip(train, test, strict=True))[:2]
    )
    size, shape = len(train.values), (len(users), len(items))
    return (Ratings(rows[:size], cols[:size], train.values), Ratings(rows[size:], cols[size:], test.values), shape)


def rmse(predicted: Any, test: Ratings, train: Ratings) -> float:
    """The error of predictions clipped to the range of the training ratings."""
    clipped = np.clip(np.asarray(predicted, dtype=np.float64), train.values.min(), train.values.max())
    return float(np.sqrt(np.mean((clipped - test.values) ** 2)))


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of `repeats` calls, and the last call's result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), result


def peak_bytes() -> int:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
