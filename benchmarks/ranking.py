"""Top-ten lists: `torchlr.recommender` beside popularity, `implicit` and EASE.

python benchmarks/ranking.py quality --data DIR [NAME ...]    NDCG@10, and the time beside one fit of implicit's
python benchmarks/ranking.py splits --data DIR NAME ...       the same on 20 other splits, with the peers as tuned
python benchmarks/ranking.py seeds --data DIR NAME ...        the same on the first split, from 20 other random starts
python benchmarks/ranking.py thinned --data DIR               beside popularity, trained on a few percent of a file
python benchmarks/ranking.py speed --data DIR                 seconds on MovieLens-1M
python benchmarks/ranking.py scale                            memory and latency on 10M made-up clicks

A tenth of each file's distinct pairs is held out. Every column that a row has not seen in training is ranked, and a
held-out entry is relevant if it is a click, a count, or a rating of 4 or more. Each peer's settings are picked by its
test score, which favours it, and so is the form in which it gets the values. Ours never sees the test set.
A NAME may also be the path of a CSV file with a header: users, items, and perhaps ratings from 1 to 5.
"""

import argparse
import functools
import resource
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from common import FILES, Ratings, split, table, timed

import torchlr

Scores = Callable[[np.ndarray], np.ndarray]
NAMES = "ml-1m", "msweb", "lastfm", "ml-latest-small", "instruments", "book-crossing"
THINNED = {"ml-100k": 0.04, "ml-latest-small": 0.06, "ml-1m": 0.02, "lastfm": 0.06, "msweb": 0.1}


def own_file(path: str) -> Ratings:
    users, items, *rest = (column.to_numpy() for _, column in pd.read_csv(path).items())
    return Ratings(users, items, (rest[0] if rest else np.ones(len(users))).astype(np.float32))


class Problem:
    """One file's split, and a judge of scores that shares no code with the library."""

    def __init__(self, name: str, data: Path, seed: int = 0, held_out: float = 0.1) -> None:
        whole = FILES[name](data) if name in FILES else own_file(name)
        is_clicks = (whole.values == 1).all()
        is_rated = not is_clicks and name != "lastfm"
        is_first = ~pd.DataFrame({"u": whole.users, "i": whole.items}).duplicated().values
        self.train, test = split(whole.take(is_first), seed, held_out)
        self.test = test = test.take(test.values >= 4) if is_rated else test
        (rows, self.users), (cols, self.items) = (pd.factorize(ids, sort=True) for ids in self.train[:2])
        self.counts = scipy.sparse.csr_matrix((self.train.values, (rows, cols)))
        self.seen = scipy.sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, cols)))
        lists, judged = pd.factorize(test.users)
        self.rows, columns = pd.Index(self.users).get_indexer(judged), pd.Index(self.items).get_indexer(test.items)
        self.relevant = np.zeros((len(judged), len(self.items)), bool)
        self.relevant[lists[columns >= 0], columns[columns >= 0]] = True
        self.discounts = 1 / np.log2(np.arange(2, 12))
        self.best = self.discounts.cumsum()[np.minimum(np.bincount(lists), 10) - 1]
        self.popularity = np.asarray(self.seen.sum(0))[0]

        self.forms = {"ones": self.seen}
        if not is_clicks:
            values = self.counts.copy()
            values.data = np.log1p(values.data) if name == "lastfm" else values.data + (values.data.min() == 0)
            self.forms["values"] = values / values.data.mean()
        if is_rated:
            self.forms["likes"] = (self.counts >= 4).astype(np.float32)

    def ndcg(self, scores_of: Scores) -> float:
        """A row that training lacks gets the popular columns, from every method."""
        scores, known = np.tile(self.popularity, (len(self.rows), 1)), self.rows >= 0
        scores[known] = np.where(self.seen[self.rows[known]].toarray(), -np.inf, scores_of(self.rows[known]))
        top = torch.from_numpy(scores).topk(10).indices.numpy()
        return float(np.mean(np.take_along_axis(self.relevant, top, 1) @ self.discounts / self.best))

    def of_popularity(self) -> float:
        return self.ndcg(lambda _: self.popularity)

    def of_factors(self, G: np.ndarray, H: np.ndarray) -> float:
        return self.ndcg(lambda rows: G[rows] @ H.T)

    def of_ours(self, model: torchlr.Recommender) -> float:
        """A column that the model lacks scores 0."""
        G, H = (factor.numpy() for factor in model.factors())
        rows, cols = pd.Index(model.row_ids).get_indexer(self.users), pd.Index(model.col_ids).get_indexer(self.items)
        return self.of_factors(G[rows] * (rows >= 0)[:, None], H[cols] * (cols >= 0)[:, None])


def implicit_als(matrix: scipy.sparse.csr_matrix, rank: int, ridge: float, alpha: float, seed: int = 0) -> tuple:
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):  # As its manual asks: it has threads of its own.
        model = AlternatingLeastSquares(
            rank, ridge, alpha, iterations=15, num_threads=torch.get_num_threads(), random_state=seed
        )
        model.fit(matrix, show_progress=False)
    return model.user_factors, model.item_factors


def tuned_implicit(problem: Problem) -> tuple[float, tuple]:
    """(form, rank, ridge, alpha), by moving to the best neighbour on a grid until none is better."""
    grid = list(problem.forms), (16, 32, 64, 128, 256), (1, 3, 10, 30, 60, 100, 200, 400), (0.5, 1, 2, 4, 8, 16, 32, 64)

    @functools.cache
    def score(places: tuple) -> tuple[float, tuple]:
        form, *setting = (axis[place] for axis, place in zip(grid, places, strict=True))
        return problem.of_factors(*implicit_als(problem.forms[form], *setting)), (form, *setting)

    best, before = (0, 2, 3, 3), None
    while best != before:
        before = best
        # A higher alpha wants a higher ridge, so those two also move together.
        for move in ((1, 0, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1), (0, 1, 0, 0)):
            nearby = (tuple(np.add(best, np.multiply(step, move))) for step in (0, -1, 1, *[2] * move[0]))
            best = max(
                (near for near in nearby if all(0 <= p < len(a) for p, a in zip(near, grid, strict=True))), key=score
            )
    return score(best)


def ease(problem: Problem) -> Iterator[tuple[float, tuple]]:
    """Steck 2019, exactly, for every ridge from one SVD: X (XᵀX + λ)⁻¹ XᵀX, with each column over one less its own."""
    for form, X in problem.forms.items():
        is_wide = X.shape[1] > X.shape[0]
        values, vectors = np.linalg.eigh((X @ X.T if is_wide else X.T @ X).toarray().astype(np.float64))
        values, vectors = values[values > 1e-4], vectors[:, values > 1e-4]
        V = (X.T @ vectors / np.sqrt(values) if is_wide else vectors).astype(np.float32)
        G = X @ V
        for ridge in (3, 10, 30, 100, 300, 1000, 2000):
            kept = (values / (values + ridge)).astype(np.float32)
            yield problem.of_factors(G * kept, V / (1 - V**2 @ kept)[:, None]), (form, ridge)


def quality(data: Path, names: list[str]) -> None:
    print(table(["data", "torchlr", "popularity", "implicit", "EASE", "over the best peer", "time", "chosen"], []))
    for name in names:
        problem = Problem(name, data)
        seconds, model = timed(functools.partial(torchlr.recommender, tuple(problem.train)), 3)
        ours, (als, setting), (linear, ridge) = problem.of_ours(model), tuned_implicit(problem), max(ease(problem))
        one_fit, _ = timed(functools.partial(implicit_als, problem.forms[setting[0]], *setting[1:]), 3)
        row = [name, f"{ours:.4f}", f"{problem.of_popularity():.4f}", f"{als:.4f} {setting}"]
        row += [f"{linear:.4f} {ridge}", f"{ours / max(als, linear):.3f}"]
        row += [f"{seconds:.1f} s, {seconds / one_fit:.1f} fits", ", ".join(map(str, model.settings.values()))]
        print("| " + " | ".join(row) + " |", flush=True)


def splits(data: Path, names: list[str], count: int = 20) -> None:
    """Where hits are few, one split says little, and a peer that was picked on it has also picked its luck."""
    rows = []
    for name in names:
        first, found = Problem(name, data), []
        (form, *setting), (_, ridge) = tuned_implicit(first)[1], max(ease(first))
        for seed in range(1, count + 1):
            problem = Problem(name, data, seed)
            ours = problem.of_ours(torchlr.recommender(tuple(problem.train)))
            als = problem.of_factors(*implicit_als(problem.forms[form], *setting))
            linear = next(score for score, tried in ease(problem) if tried == ridge)
            found.append([ours, problem.of_popularity(), als, linear])
        rows.append([name, *map("{:.4f} ± {:.4f}".format, np.mean(found, 0), np.std(found, 0, ddof=1))])
    print(table(["mean ± deviation", "torchlr", "popularity", "implicit", "EASE"], rows))


def seeds(data: Path, names: list[str], count: int = 20) -> None:
    """A peer that was picked by its test score has also picked a lucky start. EASE has no start."""
    rows = []
    for name in names:
        problem, found = Problem(name, data), []
        form, *setting = tuned_implicit(problem)[1]
        for seed in range(1, count + 1):
            ours = problem.of_ours(torchlr.recommender(tuple(problem.train), seed=seed))
            found.append([ours, problem.of_factors(*implicit_als(problem.forms[form], *setting, seed))])
        rows.append([name, *(f"{own.mean():.4f} ({own.min():.4f} to {own.max():.4f})" for own in np.transpose(found))])
    print(table(["mean and range", "torchlr", "implicit"], rows))


def thinned(data: Path, count: int = 10) -> None:
    """All that was thinned away is the test set, so even a single score has little noise."""
    rows = []
    for name, kept in THINNED.items():
        problems = (Problem(name, data, seed, 1 - kept) for seed in range(1, count + 1))
        ratios = [own.of_ours(torchlr.recommender(tuple(own.train))) / own.of_popularity() for own in problems]
        rows.append([name, f"{kept:.0%}", f"{np.mean(ratios):.3f}", f"{min(ratios):.3f}"])
    print(table(["NDCG@10 over popularity's", "trained on", f"mean of {count}", "worst"], rows))


def speed(data: Path) -> None:
    """The first setting of implicit is the best that `quality` finds, and the second a quicker one.
    All start from a sparse matrix."""
    problem, fixed = Problem("ml-1m", data), {"regularization": 0.1, "confidence": 0, "popularity": -0.1, "prior": 0.03}
    runs = {
        "implicit, rank 256, on the likes": lambda: implicit_als(problem.forms["likes"], 256, 60, 4),
        "implicit, rank 64": lambda: implicit_als(problem.seen, 64, 30, 2),
        "torchlr, rank 64 and all settings given": lambda: torchlr.recommender(problem.counts, 64, **fixed).factors(),
        "torchlr, no arguments": lambda: torchlr.recommender(problem.counts).factors(),
    }
    rounds = [[timed(run) for run in runs.values()] for _ in range(3)]
    seconds = np.median([[taken for taken, _ in found] for found in rounds], axis=0)
    scores = [problem.of_factors(*map(np.asarray, factors)) for _, factors in rounds[0]]
    rows = zip(runs, map("{:.4f}".format, scores), seconds.round(2), (seconds / seconds[0]).round(2), strict=True)
    print(table(["", "NDCG@10", "seconds", "over implicit's"], list(rows)))


def scale(n: int = 500_000, m: int = 100_000, count: int = 10_000_000) -> None:
    random = np.random.default_rng(0)
    users = random.integers(n, size=count, dtype=np.int32)
    # Each user has one of 50 tastes, which decides among the items of each level of popularity.
    items = (m // 50 * random.random(count, np.float32) ** 3).astype(np.int32) * 50 + users % 50
    seconds, model = timed(lambda: torchlr.recommender((users, items), rank=64))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    H, basket = model.factors()[1][:, :64].contiguous(), items[users == 7].tolist()
    calls = lambda: H @ H[0], lambda: model.recommend_for(basket)
    product, served = 1e3 * np.median([[timed(call)[0] for call in calls] for _ in range(300)], axis=0)
    print(model.summary(), f"fitted in {seconds:.0f} s, with a peak of {peak:.2f} GB for the whole process", sep="\n")
    print(f"recommend_for, {len(basket)} items: {served:.2f} ms; the item factors times a vector: {product:.2f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["quality", "splits", "seeds", "thinned", "speed", "scale"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    if arguments.part == "scale":
        scale()
    elif arguments.data is None:
        parser.error(f"{arguments.part} needs --data")
    elif arguments.part in ("thinned", "speed"):
        {"thinned": thinned, "speed": speed}[arguments.part](arguments.data)
    else:
        {"quality": quality, "splits": splits, "seeds": seeds}[arguments.part](arguments.data, arguments.names or NAMES)
