"""Films without ratings: `complete` with `col_features`, beside user means and cmfrec with the same features.

    python benchmarks/features.py --data DIR

All ratings of every fifth film of MovieLens-100K (GroupLens) are withheld, and a tenth of the others. The features are
the release date and the genres of u.item. cmfrec's settings are picked by its error on those films, which favours it.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import FILES, Ratings, film_features, rmse, split, table

import torchlr


def cmfrec_errors(train: Ratings, cold: Ratings, films: pd.DataFrame) -> tuple[float, str]:
    from cmfrec import CMF

    years = pd.to_datetime(films[2]).dt.year
    numbers = np.column_stack([((years - years.mean()) / years.std()).fillna(0), films.loc[:, 5:]])
    frame = pd.DataFrame({"UserId": train.users, "ItemId": train.items, "Rating": train.values})
    side, new = pd.DataFrame(numbers).assign(ItemId=films.index), numbers[films.index.get_indexer(cold.items)]
    found = []
    for rank, ridge, weight in itertools.product((10, 40), (3, 10, 30), (0.3, 3, 30, 300)):
        model = CMF(rank, ridge, w_item=weight, use_float=False, verbose=False)
        model.fit(frame, I=side[side["ItemId"].isin(train.items)])
        found.append((rmse(model.predict_new(cold.users, new), cold, train), f"k={rank}, λ={ridge}, w_item={weight}"))
    return min(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    ratings = FILES["ml-100k"](data)
    films = film_features(data)
    (train, warm), cold = split(ratings.take(ratings.items % 5 != 0)), ratings.take(ratings.items % 5 == 0)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(films), 20)), films.index)

    rows = []
    for name, features in {"u.item": films, "no features": None, "20 random features": noise}.items():
        model = torchlr.complete(tuple(train), col_features=features)
        rows.append(
            [f"torchlr, {name}", *(f"{rmse(model.predict(*part[:2]), part, train):.4f}" for part in (cold, warm))]
        )
    means = pd.Series(train.values).groupby(train.users).mean()
    rows.append(["user means", *(f"{rmse(means[part.users], part, train):.4f}" for part in (cold, warm))])
    error, setting = cmfrec_errors(train, cold, films)
    print(table(["RMSE", "films without ratings", "other films"], [*rows, [f"cmfrec, {setting}", f"{error:.4f}", ""]]))


if __name__ == "__main__":
    main()
