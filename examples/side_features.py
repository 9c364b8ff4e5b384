"""Predict ratings by users who have rated nothing, from the features of users and items."""

import numpy as np

from torchlr.estimators import BilinearRegressor


def main():
    random = np.random.default_rng(0)
    users, items = random.standard_normal((300, 12)), random.standard_normal((200, 8))
    tastes = random.standard_normal((12, 2)) @ random.standard_normal((2, 8)) / 14
    rows, cols = random.integers(300, size=5000), random.integers(200, size=5000)
    ratings = 3 + (users[rows] @ tastes * items[cols]).sum(1) + 0.3 * random.standard_normal(5000)
    old, new = np.flatnonzero(rows < 250), np.flatnonzero(rows >= 250)

    def pairs(which):
        return users[rows[which]], items[cols[which]]

    batch, online = BilinearRegressor(rank=2).fit(pairs(old), ratings[old]), BilinearRegressor(rank=2)
    for arrivals in np.array_split(old, 40):
        online.partial_fit(pairs(arrivals), ratings[arrivals])
    errors = {}
    for name, model in [("batch", batch), ("online", online)]:
        errors[name] = np.sqrt(np.mean((model.predict(pairs(new)) - ratings[new]) ** 2))
        print(f"{name}: RMSE {errors[name]:.3f} for new users, where the noise is 0.3")
    return errors


if __name__ == "__main__":
    main()
