"""Solvers and estimators."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import eigsh, svds

from torchlr import solvers
from torchlr.linalg import pair_svd

from .completion import alternating, sparse
from .race import Draw, Race, distance_from, path


def laplacian(*sides: int):
    rods = [scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) for n in sides]
    return functools.reduce(scipy.sparse.kronsum, rods).tocsr()


@path("`eigenspace`, a Laplacian")
def eigenspace(draw: Draw) -> Race:
    sides, k = [draw.size(70, 0.5) for _ in range(2)], int(draw.random.integers(3, 9))
    spectra = [4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2 for n in sides]
    A, error = laplacian(*sides), distance_from(np.sort(np.add.outer(*spectra).ravel())[:k])

    def theirs():
        return np.sort(eigsh(A, k, sigma=0, tol=1e-8)[0])

    return Race(lambda: solvers.eigenspace(A, k).values, "shift-invert `eigsh`", theirs, error)


@path("`singular_subspaces`")
def singular_subspaces(draw: Draw) -> Race:
    A = sparse(*draw.ratings()).tocsr()
    return Race(lambda: solvers.singular_subspaces(A, 5), "`svds`", lambda: svds(A, 5, tol=1e-8))


@path("`trace_norm`")
def trace_norm(draw: Draw) -> Race:
    """The peer is told the rank, and gets the most sweeps, of those that double, that still leave it 1e-6 short."""
    rows, cols, values = draw.ratings(20_000)
    data = sparse(rows, cols, values := values - values.mean())
    lam = 0.6 * svds(data, 1)[1][0]
    solution = solvers.trace_norm(solvers.CompletionLoss(data), lam)

    def theirs(sweeps):
        options = {"user_bias": False, "item_bias": False, "center": False, "precompute_for_predictions": False}
        model = alternating(k=solution.rank, lambda_=lam / 2, niter=sweeps, use_float=False, **options).fit(data)
        return torch.from_numpy(model.A_), torch.from_numpy(model.B_)

    def excess(factors):
        G, H = factors
        objective = ((G[rows] * H[cols]).sum(1) - torch.from_numpy(values)).square().sum() + lam * pair_svd(G, H)[
            1
        ].sum()
        return float(objective / solution.objective - 1)

    sweeps = 8
    while excess(theirs(2 * sweeps)) > 1e-6 and sweeps < 256:
        sweeps *= 2

    def ours():
        return solvers.trace_norm(solvers.CompletionLoss(data), lam).factors()

    return Race(ours, "cmfrec", lambda: theirs(sweeps), excess)


@path("`lyapunov`")
def lyapunov(draw: Draw) -> Race:
    A = laplacian(draw.size(20, 0.25), draw.size(20, 0.25))
    F = draw.normal(A.shape[0], 1)

    def theirs():
        return scipy.linalg.solve_continuous_lyapunov(A.toarray(), F @ F.T)

    return Race(lambda: solvers.lyapunov(A, F), "SciPy, dense", theirs)


@path("`sylvester`")
def sylvester(draw: Draw) -> Race:
    A, B = (laplacian(draw.size(400, 0.5)) for _ in range(2))
    L, R = draw.normal(A.shape[0], 1), draw.normal(B.shape[0], 1)

    def theirs():
        return scipy.linalg.solve_sylvester(A.toarray(), B.toarray(), L @ R.T)

    return Race(lambda: solvers.sylvester(A, B, (L, R)), "SciPy, dense", theirs)


def classes(draw: Draw, count: int):
    from sklearn.datasets import make_classification

    return make_classification(count, 20, n_informative=4, n_classes=3, random_state=draw.size(1000))


@path("`MetricLearner`")
def metric(draw: Draw) -> Race:
    from sklearn.neighbors import NeighborhoodComponentsAnalysis

    from torchlr.estimators import MetricLearner

    data = classes(draw, draw.size(300))
    return Race(lambda: MetricLearner(rank=4).fit(*data), "NCA", lambda: NeighborhoodComponentsAnalysis(4).fit(*data))


@path("`KernelLearner`")
def kernel(draw: Draw) -> Race:
    from sklearn.decomposition import KernelPCA

    from torchlr.estimators import KernelLearner

    X, y = classes(draw, draw.size(500, 0.5))
    labels = np.where(draw.random.random(len(y)) < 0.3, y, -1)

    def theirs():
        return KernelPCA(10, kernel="rbf").fit(X)

    return Race(lambda: KernelLearner(rank=10).fit(X, labels), "`KernelPCA`, which takes no labels", theirs)


@path("`ReducedRankRegressor`")
def reduced_rank(draw: Draw) -> Race:
    from sklearn.linear_model import RidgeCV

    from torchlr.estimators import ReducedRankRegressor

    X, W = draw.normal(draw.size(500), 40), draw.low_rank(40, 30, 3)
    Y = X @ W + 3 * draw.normal(len(X), 30)
    ours, theirs = lambda: ReducedRankRegressor(rank=3).fit(X, Y).coef_, lambda: RidgeCV().fit(X, Y).coef_
    return Race(ours, "`RidgeCV`", theirs, distance_from(W.T))


@path("`BilinearRegressor`")
def bilinear(draw: Draw) -> Race:
    from sklearn.linear_model import RidgeCV

    from torchlr.estimators import BilinearRegressor

    n, W = draw.size(2000), draw.low_rank(30, 20, 2)
    X, Z = draw.normal(n, 30), draw.normal(n, 20)
    y = (X @ W * Z).sum(1) + draw.normal(n)

    def theirs():
        return RidgeCV().fit((X[:, :, None] * Z[:, None]).reshape(n, -1), y).coef_.reshape(W.shape)

    return Race(lambda: BilinearRegressor(rank=2).fit((X, Z), y).coef_, "`RidgeCV`", theirs, distance_from(W))


@path("`SubspaceTracker`")
def tracker(draw: Draw) -> Race:
    from sklearn.decomposition import IncrementalPCA

    from torchlr.estimators import SubspaceTracker

    n, m = draw.size(2000), draw.size(100, 0)
    batches = np.array_split(draw.low_rank(n, m, 5) + 0.1 * draw.normal(n, m), n // 50)

    def following(make):
        return lambda: functools.reduce(lambda model, batch: model.partial_fit(batch), batches, make(5))

    return Race(following(SubspaceTracker), "`IncrementalPCA`", following(IncrementalPCA))
