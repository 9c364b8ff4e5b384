"""Thirty related tasks, each with hardly more samples than features, are fitted apart and together."""

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

from torchlr.estimators import ReducedRankRegressor


def main():
    random = np.random.default_rng(0)
    X, X_test = random.standard_normal((2, 120, 20))
    W = random.standard_normal((20, 2)) @ random.standard_normal((2, 30))
    Y = X @ W + 2 * random.standard_normal((120, 30))
    known = random.random(Y.shape) < 0.2

    apart = [RidgeCV().fit(X[rows], y[rows]).predict(X_test) for y, rows in zip(Y.T, known.T, strict=True)]
    scores = {"ridge, task by task": r2_score(X_test @ W, np.transpose(apart))}
    for name, model in [("trace norm", ReducedRankRegressor()), ("rank 2", ReducedRankRegressor(rank=2))]:
        scores[name] = model.fit(X, np.where(known, Y, np.nan)).score(X_test, X_test @ W)
    for name, score in scores.items():
        print(f"{name}: R² {score:.3f}")
    return scores


if __name__ == "__main__":
    main()
