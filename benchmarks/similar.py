"""Similar columns: `Recommender.similar` beside the cosines of the data's own columns, and of `implicit`'s factors.

python benchmarks/similar.py --data DIR [NAME ...]

Three rows in ten are held out. Columns are asked about as often as those rows chose them, and each answer of ten is
judged by the mean correlation of its columns with the asked one, over those rows. Unlike a count of hits, that gives
popular columns no lead. Each peer's settings are picked by this score. A NAME is as for ranking.py.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from common import FILES, table
from ranking import NAMES, implicit_als, own_file

import torchlr


def compare(name: str, data: Path, questions: int = 1000) -> list[str]:
    whole, random = FILES[name](data) if name in FILES else own_file(name), np.random.default_rng(1)
    whole = whole.take(~pd.DataFrame({"u": whole.users, "i": whole.items}).duplicated().values)
    rows, cols = (pd.factorize(ids)[0] for ids in whole[:2])
    is_held = random.random(rows.max() + 1) < 0.3
    cells = scipy.sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, cols)))
    known = np.flatnonzero(cells[~is_held].getnnz(0))
    train, test, is_fitted = cells[~is_held][:, known], cells[is_held][:, known], ~is_held[rows]
    counts, means = train.getnnz(0), test.getnnz(0) / test.shape[0]
    asked = random.choice(len(known), questions, p=means / means.sum())
    variances = np.outer((means * (1 - means))[asked], means * (1 - means))
    covariances = (test[:, asked].T @ test).toarray() / test.shape[0] - np.outer(means[asked], means)
    correlations = covariances / np.sqrt(np.where(variances > 0, variances, np.inf))

    def of_lists(ids: np.ndarray) -> float:
        return float(np.where(ids >= 0, np.take_along_axis(correlations, ids, 1), 0).mean())

    def of_scores(scores: np.ndarray) -> float:
        scores[np.arange(questions), asked] = -np.inf
        return of_lists(torch.from_numpy(scores).topk(10).indices.numpy())

    def of_implicit(rank: int, ridge: float, alpha: float) -> float:
        H = implicit_als(train, rank, ridge, alpha)[1]
        return of_scores(H[asked] @ H.T / np.linalg.norm(H, axis=1).clip(1e-10))

    model = torchlr.recommender((rows[is_fitted], known.searchsorted(cols[is_fitted]), whole.values[is_fitted]))
    together, lengths = (train[:, asked].T @ train).toarray(), np.sqrt(np.outer(counts[asked], counts))
    plain, *shrunk = (of_scores(together / (lengths + shrinkage)) for shrinkage in (0, 3, 10, 30, 100, 300))
    als = max(itertools.starmap(of_implicit, itertools.product((16, 64, 128), (3, 30, 100), (2, 16))))
    return [name, *map("{:.4f}".format, (of_lists(model.similar(asked)[0].numpy()), plain, max(plain, *shrunk), als))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, required=True)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    found = [compare(name, arguments.data) for name in arguments.names or NAMES]
    print(table(["data", "torchlr", "cosine", "shrunk cosine", "implicit"], found))
