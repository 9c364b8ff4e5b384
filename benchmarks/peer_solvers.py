"""The peers, each set up as its documentation advises. Every function fits, and returns `predict(rows, cols)`.

Ids are positions here, so no peer's time includes mapping them. All use `torch.get_num_threads()` threads,
except Surprise, which has one.
"""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from common import Ratings

Predictor = Callable[[np.ndarray, np.ndarray], Any]
Shape = tuple[int, int]


def _product(G: np.ndarray, H: np.ndarray) -> Predictor:
    def predict(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        # In pieces that stay in cache, which is about twice as fast as all at once.
        pieces = (slice(start, start + 4096) for start in range(0, len(rows), 4096))
        return np.concatenate([np.einsum("ij,ij->i", G.take(rows[p], 0), H.take(cols[p], 0)) for p in pieces])

    return predict


def cmfrec(train: Ratings, shape: Shape, **settings: Any) -> Predictor:
    from cmfrec import CMF

    single = train.values.dtype == np.float32
    model = CMF(nthreads=torch.get_num_threads(), use_float=single, precompute_for_predictions=False, **settings)
    return model.fit(scipy.sparse.coo_matrix((train.values, (train.users, train.items)), shape)).predict


def libmf(train: Ratings, shape: Shape, rank: int, ridge: float, epochs: int) -> Predictor:
    with contextlib.redirect_stdout(io.StringIO()):
        from libmf import mf

    penalties = {"lambda_p1": 0.0, "lambda_q1": 0.0, "lambda_p2": ridge, "lambda_q2": ridge}
    model = mf.MF(k=rank, nr_iters=epochs, nr_threads=torch.get_num_threads(), quiet=True, **penalties)
    model.fit(np.stack(train, 1, dtype=np.float32))
    G, H = (np.full((side, rank), np.nan) for side in shape)
    G[: model.model.m], H[: model.model.n] = model.p_factors(), model.q_factors()
    return lambda rows, cols: np.nan_to_num(_product(G, H)(rows, cols), nan=train.values.mean())


def surprise(train: Ratings, shape: Shape, **settings: Any) -> Predictor:
    from surprise import SVD, Dataset, Reader

    triples = [(*triple, None) for triple in zip(*(column.tolist() for column in train), strict=True)]
    scale = Reader(rating_scale=(train.values.min(), train.values.max()))
    model = SVD(random_state=0, **settings).fit(Dataset(scale).construct_trainset(triples))
    return lambda rows, cols: [model.predict(*pair).est for pair in zip(rows.tolist(), cols.tolist(), strict=True)]


def adam(train: Ratings, shape: Shape, rank: int, ridge: float, epochs: int, lr: float = 0.01) -> Predictor:
    """Plain embeddings with biases, in minibatches, with a learning rate that falls to zero."""
    torch.manual_seed(0)
    rows, cols, values = (torch.tensor(column) for column in train)
    left, right = (torch.nn.Parameter(0.05 * torch.randn(side, rank + 1, dtype=values.dtype)) for side in shape)
    mean, batch_size = values.mean(), 8192
    optimizer = torch.optim.Adam([left, right], lr, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, epochs * -(-len(values) // batch_size))

    def forward(rows: torch.Tensor, cols: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        g, h = left.index_select(0, rows), right.index_select(0, cols)
        return mean + (g[:, 1:] * h[:, 1:]).sum(1) + g[:, 0] + h[:, 0], g.square().sum() + h.square().sum()

    for _ in range(epochs):
        for batch in torch.randperm(len(values)).split(batch_size):
            optimizer.zero_grad()
            predicted, size = forward(rows[batch], cols[batch])
            ((predicted - values[batch]).square().sum() + ridge * size).backward()
            optimizer.step()
            schedule.step()
    return lambda rows, cols: forward(torch.tensor(rows), torch.tensor(cols))[0].detach()


def _spectral_start(train: Ratings, shape: Shape, rank: int) -> tuple[Any, tuple[np.ndarray, ...]]:
    S = scipy.sparse.csr_matrix((train.values, (train.users, train.items)), shape)
    U, s, Vh = scipy.sparse.linalg.svds(S, rank, tol=1e-2, random_state=0)
    return S, (U, s * shape[0] * shape[1] / S.nnz, Vh)


def pymanopt(train: Ratings, shape: Shape, rank: int, tol: float, max_iterations: int = 1000) -> Predictor:
    """Conjugate gradients on its embedded geometry, with hand-written sparse derivatives."""
    import pymanopt
    from pymanopt.manifolds import FixedRankEmbedded

    S, start = _spectral_start(train, shape, rank)
    manifold, stored, latest = FixedRankEmbedded(*shape, rank), S.tocoo(), {}

    def residual(U: np.ndarray, s: np.ndarray, Vh: np.ndarray) -> np.ndarray:
        if latest.get("U") is not U:
            sampled = _product(np.ascontiguousarray(U * s), np.ascontiguousarray(Vh.T))(stored.row, stored.col)
            latest.update(U=U, residual=sampled - S.data)
        return latest["residual"]

    @pymanopt.function.numpy(manifold)
    def cost(U: np.ndarray, s: np.ndarray, Vh: np.ndarray) -> float:
        return residual(U, s, Vh) @ residual(U, s, Vh) / 2

    @pymanopt.function.numpy(manifold)
    def gradient(U: np.ndarray, s: np.ndarray, Vh: np.ndarray) -> tuple[np.ndarray, ...]:
        R = scipy.sparse.csr_matrix((residual(U, s, Vh), S.indices, S.indptr), shape)
        RV = R @ Vh.T
        return RV * s, (U * RV).sum(0), (R.T @ U * s).T

    # The gradient is about the residual times the square root of the density.
    threshold = tol * np.linalg.norm(S.data) * (S.nnz / shape[0] / shape[1]) ** 0.5
    optimizer = pymanopt.optimizers.ConjugateGradient(
        min_gradient_norm=threshold, min_step_size=0, max_iterations=max_iterations, verbosity=0
    )
    U, s, Vh = optimizer.run(pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=start).point
    return _product(U * s, np.ascontiguousarray(Vh.T))


def geoopt(train: Ratings, shape: Shape, rank: int, steps: int) -> Predictor:
    """U Yᵀ with U on its Stiefel manifold, by Riemannian Adam; it has no fixed-rank geometry."""
    import geoopt

    _, (U, s, Vh) = _spectral_start(train, shape, rank)
    left = geoopt.ManifoldParameter(torch.tensor(U.copy()), manifold=geoopt.Stiefel(canonical=False))
    right = torch.nn.Parameter(torch.tensor(np.ascontiguousarray(Vh.T * s)))
    groups = [{"params": [p], "lr": 0.2 * p.detach().square().mean().sqrt().item()} for p in (left, right)]
    optimizer = geoopt.optim.RiemannianAdam(groups, betas=(0.8, 0.999))
    rows, cols, values = (torch.tensor(column) for column in train)
    for _ in range(steps):
        optimizer.zero_grad()
        ((left.index_select(0, rows) * right.index_select(0, cols)).sum(1) - values).square().sum().backward()
        optimizer.step()
    return _product(left.detach().numpy(), right.detach().numpy())
