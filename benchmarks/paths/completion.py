"""Fits, and what their models serve."""

import pickle
import tempfile

import numpy as np
import pandas as pd
import scipy.sparse
import torch

import torchlr

from .race import Draw, Race, distance_from, path


def sparse(rows, cols, values):
    return scipy.sparse.coo_matrix((values, (rows, cols)))


def alternating(**options):
    from cmfrec import CMF

    return CMF(**{"k": 20, "lambda_": 10.0, "nthreads": torch.get_num_threads(), **options})


def implicit_als(rank):
    from implicit.als import AlternatingLeastSquares

    return AlternatingLeastSquares(rank, num_threads=torch.get_num_threads(), use_gpu=False)


@path("`complete`, ratings")
def ratings(draw: Draw) -> Race:
    rows, cols, values = draw.ratings()
    test = draw.random.random(len(rows)) < 0.1
    train, asked = sparse(rows, cols, values * ~test).tocsr(), (rows[test], cols[test])
    train.eliminate_zeros()
    return Race(
        lambda: torchlr.complete(train).predict(*asked),
        "cmfrec",
        lambda: alternating().fit(train.tocoo()).predict(*asked),
        distance_from(values[test]),
    )


@path("`complete`, exact, no arguments")
def exact(draw: Draw) -> Race:
    rank = int(draw.random.integers(2, 8))
    problem = torchlr.datasets.low_rank_matrix(draw.size(300), draw.size(300), rank, 4, seed=draw.size(1000))
    return Race(
        lambda: torchlr.complete(problem.train),
        "ours, told the rank",
        lambda: torchlr.complete(problem.train, rank, regularization=0),
        problem.error,
    )


@path("`complete`, series")
def series(draw: Draw) -> Race:
    from sklearn.impute import KNNImputer

    n, m = draw.size(1000), draw.size(12, 0)
    full = draw.normal(n, 3).cumsum(0) @ draw.normal(3, m) / 10 + 0.3 * draw.normal(n, m)
    frame = pd.DataFrame(draw.with_gaps(full, 0.2), pd.date_range("2020", periods=n, freq="h"))
    ours, theirs = lambda: torchlr.complete(frame).dense(), lambda: KNNImputer().fit_transform(frame)
    return Race(ours, "`KNNImputer`", theirs, gap_error(frame.to_numpy(), full))


def gap_error(table, full):
    gaps = np.isnan(table)
    return lambda filled: distance_from(full[gaps])(np.asarray(filled)[gaps])


@path("`LowRankImputer`")
def imputer(draw: Draw) -> Race:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    n, m = draw.size(2000), draw.size(20, 0)
    table = draw.with_gaps(full := draw.low_rank(n, m, 4) + 0.3 * draw.normal(n, m), 0.2)
    ours, theirs = torchlr.estimators.LowRankImputer(), IterativeImputer()
    error = gap_error(table, full)
    return Race(lambda: ours.fit_transform(table), "`IterativeImputer`", lambda: theirs.fit_transform(table), error)


@path("`complete_tensor`")
def tensor(draw: Draw) -> Race:
    import tensorly.decomposition

    shape, ranks = [draw.size(40, 1 / 3) for _ in range(3)], [3, 4, 3]
    full = np.einsum("abc,ia,jb,kc->ijk", draw.normal(*ranks), *map(draw.normal, shape, ranks), optimize=True)
    cube = draw.with_gaps(full + 0.1 * full.std() * draw.normal(*shape), 0.8)

    def theirs():
        known = ~np.isnan(cube)
        return tensorly.tucker_to_tensor(
            tensorly.decomposition.tucker(np.nan_to_num(cube), ranks, mask=known, tol=1e-6)
        )

    return Race(lambda: torchlr.complete_tensor(cube, ranks).dense(), "TensorLy", theirs, distance_from(full))


@path("`complete_distances`, no dimension")
def distances(draw: Draw) -> Race:
    points = draw.random.random((draw.size(200), dim := int(draw.random.integers(2, 4))))
    rows, cols = draw.random.integers(len(points), size=(2, 15 * len(points)))
    data = rows, cols, np.square(points[rows] - points[cols]).sum(1)
    ours, theirs = lambda: torchlr.complete_distances(*data), lambda: torchlr.complete_distances(*data, dim)
    return Race(ours, "ours, told it", theirs, lambda model: model.residual)


@path("`recommender`, with its search")
def recommender(draw: Draw) -> Race:
    clicks = sparse(*draw.ratings()).sign().tocsr().astype(np.float32)
    return Race(
        lambda: torchlr.recommender(clicks), "one fit of implicit", lambda: implicit_als(100).fit(clicks, False)
    )


@path("`recommend`, one user", job="one")
@path("`recommend`, all users", job="all")
@path("`recommend_for`", job="basket")
@path("`similar`", job="similar")
def lists(draw: Draw, job: str) -> Race:
    clicks = sparse(*draw.ratings()).sign().tocsr().astype(np.float32)
    ours, theirs = torchlr.recommender(clicks, 100, regularization=0.1, confidence=1), implicit_als(100)
    theirs.fit(clicks, False)
    everybody, basket = np.arange(clicks.shape[0]), clicks[clicks.shape[0] // 2]
    calls = {
        "one": (lambda: ours.recommend(7), lambda: theirs.recommend(7, clicks[7])),
        "all": (lambda: ours.recommend(everybody), lambda: theirs.recommend(everybody, clicks)),
        "basket": (
            lambda: ours.recommend_for(basket.indices),
            lambda: theirs.recommend(0, basket, recalculate_user=True),
        ),
        "similar": (lambda: ours.similar(7), lambda: theirs.similar_items(7)),
    }[job]
    return Race(calls[0], "implicit", calls[1])


@path("`predict`", job="predict")
@path("`fold_in` of a row, and its list", job="fold")
@path("`evaluate`", job="evaluate")
@path("`save` and `load`", job="store")
def serving(draw: Draw, job: str) -> Race:
    rows, cols, values = data = draw.ratings()
    ours, theirs = torchlr.complete(data, 20, max_iter=3), alternating(niter=1).fit(sparse(*data))
    own, folder = rows == 7, tempfile.TemporaryDirectory()
    newcomer = np.full(own.sum(), -1), cols[own], values[own]

    def stored():
        ours.save(f"{folder.name}/model")
        return torchlr.load(f"{folder.name}/model")

    def pickled():
        with open(f"{folder.name}/peer", "w+b") as file:
            pickle.dump(theirs, file)
            file.seek(0)
            return pickle.load(file)

    calls = {
        "predict": (lambda: ours.predict(rows, cols), lambda: theirs.predict(rows, cols)),
        "fold": (
            lambda: ours.fold_in(newcomer).recommend(-1),
            lambda: theirs.topN_warm(X_col=cols[own], X_val=values[own]),
        ),
        "evaluate": (lambda: torchlr.evaluate(ours, data), lambda: np.std(theirs.predict(rows, cols) - values)),
        "store": (stored, pickled),
    }[job]
    return Race(calls[0], "cmfrec", calls[1])
