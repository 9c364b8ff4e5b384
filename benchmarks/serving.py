"""Folding one row into a small and a large model, and then recommending to it.

python benchmarks/serving.py [--rows 7000 700000]
"""

import argparse
import warnings

import numpy as np
from common import table, timed

import torchlr

COLUMNS, EACH, RANK = 2000, 20, 10


def fitted(rows: int, random: np.random.Generator) -> torchlr.CompletionModel:
    users, items = np.arange(rows).repeat(EACH), random.integers(COLUMNS, size=rows * EACH)
    G, H = (random.standard_normal((side, 3), np.float32) for side in (rows, COLUMNS))
    values = (G[users] * H[items]).sum(1) + random.standard_normal(len(users), np.float32)
    return torchlr.complete((2 * users, items, values), RANK, max_iter=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[7000, 700_000])
    sizes, random = parser.parse_args().rows, np.random.default_rng(0)
    warnings.simplefilter("ignore")
    models = [fitted(rows, random) for rows in sizes]
    row = np.ones(EACH, int), random.permutation(COLUMNS)[:EACH], random.standard_normal(EACH)

    def times(model: torchlr.CompletionModel) -> list[float]:
        seconds, wider = timed(lambda: model.fold_in(row))
        return [seconds, timed(lambda: wider.recommend(1))[0]]

    rounds = 1e3 * np.array([[times(model) for model in models] for _ in range(50)])
    found = np.column_stack([rounds[0, :, 0], np.median(rounds, 0)]).round(1)
    header = ["rows", "first fold_in, ms", "later ones", "recommend"]
    print(table(header, [[size, *own] for size, own in zip(sizes, found, strict=True)]))


if __name__ == "__main__":
    main()
