"""A recommender's lists for rows and columns that its fit had no entries for.

python benchmarks/cold_start.py fold --data DIR [NAME ...]    columns that arrive by `fold_in`, beside a new fit
python benchmarks/cold_start.py features --data DIR           films that only their features place, beside popularity

Names, splits and NDCG@10 are those of ranking.py.
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import FILES, film_features, table, timed
from ranking import Problem

import torchlr


def folded(problem: Problem) -> list[str]:
    """A random fifth of the columns is kept from the fit. Their training entries then come in random order."""
    train, random = problem.train, np.random.default_rng(0)
    is_cold = pd.Index(train.items).isin(problem.items[random.random(len(problem.items)) < 0.2])
    arriving, fitted = random.permutation(np.flatnonzero(is_cold)), torchlr.recommender(tuple(train.take(~is_cold)))

    def after(batches: int) -> torchlr.Recommender:
        parts = (tuple(train.take(part)) for part in np.array_split(arriving, batches))
        return functools.reduce(torchlr.Recommender.fold_in, parts, fitted)

    (seconds, streamed), (whole, refitted) = timed(lambda: after(20)), timed(lambda: torchlr.recommender(tuple(train)))
    scores = (f"{problem.of_ours(model):.4f}" for model in (fitted, after(1), streamed, refitted))
    return [*scores, f"{seconds / 20 / whole:.2f}"]


def fold(data: Path, names: list[str]) -> None:
    header = ["NDCG@10", "without them", "one batch", "20 batches", "a new fit", "one of 20 over a fit, in time"]
    print(table(header, [[name, *folded(Problem(name, data))] for name in names]))


def features(data: Path, draws: int = 5) -> None:
    """MovieLens-100K as clicks, with a fifth of the films withheld, and all or some of the other films' entries.

    With the films as rows, each withheld one gets a list of users. With the films as columns, a fifth of the users is
    withheld too, and each gets a list of fitted films for a basket of the withheld films that they chose.
    """
    (users, items, _), rows = FILES["ml-100k"](data), []
    films = film_features(data)
    for share in (1.0, 0.1):
        found = []
        for random in map(np.random.default_rng, range(draws)):
            is_cold, is_new = ((random.random(ids.max() + 1) < 0.2)[ids] for ids in (items, users))
            kept = ~is_cold & (random.random(len(users)) < share)
            model = torchlr.recommender((items[kept], users[kept]), row_features=films)
            scores = torchlr.evaluate(model, (items[is_cold], users[is_cold]))
            found.append([scores["ndcg"], scores["popularity_ndcg"]])

            kept, baskets, cold = kept & ~is_new, is_new & is_cold, np.unique(items[is_cold])
            model = torchlr.recommender((users[kept], items[kept]), col_features=films)
            popular, hits = np.argsort(-np.bincount(items[kept]))[:10], []
            for user in np.unique(users[baskets]):
                listed = model.recommend_for(items[baskets & (users == user)], exclude=cold)[0]
                hits.append([np.isin(own, items[users == user]).mean() for own in (listed, popular)])
            found[-1] += list(np.mean(hits, 0))
        means = np.mean(found, 0)
        rows.append([f"{share:.0%}", *(f"{ratio:.2f}" for ratio in means[::2] / means[1::2])])
    print(table(["trained on", "rows: NDCG@10 over popularity's", "baskets: precision@10 over popularity's"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["fold", "features"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, required=True)
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    if arguments.part == "fold":
        fold(arguments.data, arguments.names or ["ml-1m", "msweb", "lastfm", "ml-latest-small"])
    else:
        features(arguments.data)
