"""Accuracy on real ratings: the defaults, a ridge fit tuned on validation data, and cmfrec's best grid setting.

python benchmarks/ratings.py --data DIR [NAME ...]

cmfrec's setting is picked by its test error, which favours it. Ours never sees the test set.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import peer_solvers
from common import RATINGS, Ratings, as_positions, rmse, split, table

import torchlr


def tuned_ridge(train: Ratings) -> tuple[torchlr.CompletionModel, str]:
    """Riemannian CG with biases, at the rank and ridge that do best on a tenth of the training data."""
    fitting, held_out = split(train, seed=1)

    def fit(data: Ratings, setting: tuple[int, int]) -> torchlr.CompletionModel:
        return torchlr.complete(tuple(data), setting[0], regularization=setting[1], max_iter=40)

    def error(setting: tuple[int, int]) -> float:
        return rmse(fit(fitting, setting).predict(held_out.users, held_out.items), held_out, train)

    best = min(itertools.product((10, 20), (8, 12, 16, 24)), key=error)
    return fit(train, best), f"rank {best[0]}, λ {best[1]}"


def best_cmfrec(train: Ratings, test: Ratings) -> str:
    train, test, shape = as_positions(train, test)

    def error(rank: int, ridge: float) -> float:
        return rmse(peer_solvers.cmfrec(train, shape, k=rank, lambda_=ridge)(test.users, test.items), test, train)

    least, rank, ridge = min(
        (error(*setting), *setting) for setting in itertools.product((3, 10, 40), (2, 5, 10, 15, 25))
    )
    return f"{least:.4f} (rank {rank}, λ {ridge})"


def measure(name: str, data: Path) -> list[object]:
    train, test = RATINGS[name](data)
    model, (ridge_model, setting) = torchlr.complete(tuple(train)), tuned_ridge(train)
    mean, std = (part.numpy() for part in model.predict(test.users, test.items, return_std=True))
    coverage = np.mean(np.abs(test.values - mean) < 1.645 * std)
    ridge = f"{rmse(ridge_model.predict(test.users, test.items), test, train):.4f} ({setting})"
    return [name, f"{rmse(mean, test, train):.4f}", model.rank, f"{coverage:.1%}", ridge, best_cmfrec(train, test)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("names", nargs="*", default=list(RATINGS))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "unknown ids|the data cannot determine")
    print(f"Test RMSE, {torchlr.sparse.backend()} back end\n")
    header = ["data", "defaults", "rank", "90% interval covers", "tuned ridge", "cmfrec"]
    print(table(header, [measure(name, arguments.data) for name in arguments.names]))
