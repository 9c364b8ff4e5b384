"""Trace-norm regularization: the experiments of Mishra 2014, chapter 5, and races with Soft-Impute and cmfrec.

python benchmarks/trace_norm.py [table] [path] [regression] [large] [soft-impute] [ratings --data FOLDER]
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from common import FILES, peak_bytes, table, timed

from torchlr.datasets import low_rank_matrix
from torchlr.solvers import CompletionLoss, RegressionLoss, trace_norm, trace_norm_path


def example_problem(seed):
    return low_rank_matrix(100, 100, 10, 8000 / 1900, seed=seed)


def reconstruction():
    """Table 5.4: means over five problems."""
    problems, rows = [example_problem(seed) for seed in range(5)], []
    for lam, published in [(10, 6.33e-2), (1e-2, 7.42e-5), (1e-5, 7.11e-8), (1e-8, 6.89e-11)]:
        solutions = [trace_norm(CompletionLoss(problem.train), lam, tol=1e-5) for problem in problems]
        truths = [problem.G @ problem.H.T for problem in problems]
        error = np.mean([(s.dense() - X).norm() / X.norm() for s, X in zip(solutions, truths, strict=True)])
        gap, iterations = (max(s.duality_gap for s in solutions), np.mean([s.result.iterations for s in solutions]))
        rows.append([lam, {s.rank for s in solutions}, f"{error:.2e}", published, f"{gap:.0e}", iterations])
    return table(["λ", "ranks", "error", "published", "largest gap", "iterations"], rows)


def path_row(name, loss, lams, **options):
    seconds, path = timed(lambda: trace_norm_path(loss, lams, **options))
    gap = max(solution.duality_gap for solution in path if solution.converged)
    certified = sum(solution.converged for solution in path)
    return path, [name, f"{certified} of {len(path)}", f"{gap:.2e}", path.iterations, f"{seconds:.1f}"]


PATH_HEADER = ["", "certified", "largest gap", "iterations", "seconds"]


def completion_path():
    """Example 2."""
    loss, lams = CompletionLoss(example_problem(0).train), 1e3 * 0.95 ** np.arange(270)
    starts = {"predictor": True, "warm restarts": False}
    return table(PATH_HEADER, [path_row(name, loss, lams, tol=1e-5, predictor=on)[1] for name, on in starts.items()])


def regression_path():
    """Section 5.6.3.2, whose loss is a mean: its λ is multiplied by the number of training targets."""
    random, rows = np.random.default_rng(0), []
    X = random.standard_normal((5000, 120))
    Y = X @ random.standard_normal((120, 5)) @ random.standard_normal((5, 100))
    for noise in (0.1, 1.0, 10.0):
        loss = RegressionLoss(X[:3500], Y[:3500] + noise * random.standard_normal((3500, 100)))
        lams = 3500 * 100 * 10 * 0.95 ** np.arange(270)
        path, row = path_row(f"noise {noise}", loss, lams, max_rank=30, validation=(X[3500:], Y[3500:]))
        rows.append([*row, path.best.rank, f"{min(path.validation_errors):.4f}"])
    return table([*PATH_HEADER, "best rank", "test RMSE"], rows)


def large():
    """Figure 5.9. The peak memory is the whole process's, so run this alone."""
    problem = low_rank_matrix(50_000, 50_000, 5, 8)
    loss = CompletionLoss(problem.train)
    lam = trace_norm_path(loss, max_iter=0)[0].lam / 1e5
    seconds, solution = timed(lambda: trace_norm(loss, lam, tol=1e-5))
    peak = peak_bytes()
    row = solution.rank, f"{solution.duality_gap:.0e}", f"{problem.error(solution):.0e}", f"{seconds:.1f}"
    return table(["rank", "gap", "test error", "seconds", "peak GB"], [[*row, f"{peak / 1e9:.2f}"]])


def soft_impute(entries, lam, largest, goal, *, ratio, momentum, patience):
    """Mazumder, Hastie and Tibshirani 2010, until the objective is `goal`: the iterations, or None.

    The filled matrix is kept as sparse plus low rank, on the kernels that `trace_norm` uses. Each SVD is one
    warm-started subspace iteration, five columns wider than the rank, and the threshold falls from the
    `largest` useful one by `ratio` each step. `momentum` adds Nesterov's, with restarts (Yao and Kwok 2015).
    """
    generator, (n, m), deadline = (torch.Generator().manual_seed(0), entries.shape, time.perf_counter() + patience)
    G, H = torch.zeros(n, 1).double(), torch.zeros(m, 1).double()
    V = torch.randn(m, 15, generator=generator, dtype=torch.float64)
    residual, working, last, streak, iterations = -entries.values, largest, np.inf, 0, 0
    before = G, H, residual
    while last > goal:
        if time.perf_counter() > deadline:
            return None
        working, iterations = max(lam, working * ratio), iterations + 1
        A, B, errors = G, H, residual
        if momentum and streak:
            push = streak / (streak + 3)
            A, B = torch.cat([(1 + push) * G, -push * before[0]], 1), torch.cat([H, before[1]], 1)
            errors = (1 + push) * residual - push * before[2]
        Q = torch.linalg.qr(A @ (B.T @ V) - entries.multiply(errors, V)).Q
        V, s, Wh = torch.linalg.svd(B @ (A.T @ Q) - entries.multiply_transposed(errors, Q), full_matrices=False)
        s = (s - working / 2).clamp_min(0)
        rank, before = max(int((s > 0).sum()), 1), (G, H, residual)
        G, H = Q @ Wh.T[:, :rank] * s[:rank], V[:, :rank]
        fresh = torch.randn(m, max(rank + 5 - len(s), 0), generator=generator, dtype=torch.float64)
        V = torch.cat([V[:, : rank + 5], fresh], 1)
        residual = entries.residual(G, H)
        objective = float(residual @ residual + lam * s.sum())
        streak, last = streak + 1 if objective < last else 0, objective
    return iterations


def race_row(oversampling, noise, fraction):
    data = low_rank_matrix(2000, 2000, 10, oversampling, noise=noise).train
    loss = CompletionLoss(data)
    largest = trace_norm_path(loss, max_iter=0)[0].lam
    lam = fraction * largest
    certified, solution = timed(lambda: trace_norm(loss, lam), 3)
    goal = solution.objective * (1 + 1e-6)

    def reached(snapshot):
        return snapshot.metrics["lam"] == lam and snapshot.loss <= goal

    ours = timed(lambda: trace_norm(loss, lam, callbacks=[reached]), 3)[0]
    row = [oversampling, noise, fraction, solution.rank, f"{ours:.2f}", f"{certified:.2f}"]
    for momentum, ratios in [(False, (0.998, 0.997, 0.99, 0.97)), (True, (0.95, 0.92, 0.85))]:
        seconds = np.inf
        for ratio in ratios:
            options = {"ratio": ratio, "momentum": momentum, "patience": min(seconds, 30)}
            spent, iterations = timed(partial(soft_impute, data._entries(), lam, largest, goal, **options))
            if iterations is None and seconds < np.inf:
                break
            seconds = min(seconds, spent) if iterations else seconds
        row.append(f"{seconds:.2f} ({seconds / ours:.1f} x)")
    return row


def race():
    """Seconds to come within 1e-6 of the minimum. Soft-Impute gets the best of several schedules for λ."""
    header = ["OS", "noise", "λ / largest", "rank", "trace_norm", "with certificate", "Soft-Impute", "with momentum"]
    return table(header, [race_row(*case) for case in [(4, 0, 1e-3), (5, 0.01, 1e-2), (6, 0.1, 0.1)]])


def alternating_seconds(rows, cols, values, solution):
    """cmfrec's time to come within 1e-6 of the minimum, told its rank: that of the longest run found to fall short."""
    from cmfrec import CMF
    from threadpoolctl import threadpool_limits

    data = scipy.sparse.coo_matrix((values.numpy(), (rows.numpy(), cols.numpy())))
    options = {"user_bias": False, "item_bias": False, "center": False, "precompute_for_predictions": False}
    options.update(k=solution.rank, lambda_=solution.lam / 2, use_float=False, nthreads=torch.get_num_threads())
    short, sweeps = (0.0, 0), 48
    while True:
        with threadpool_limits(1, "blas"):  # It has threads of its own.
            seconds, model = timed(partial(CMF(niter=sweeps, finalize_chol=False, **options).fit, data))
        G, H = torch.from_numpy(model.A_), torch.from_numpy(model.B_)
        fitted = G @ H.T
        objective = (fitted[rows, cols] - values).square().sum() + solution.lam * torch.linalg.svdvals(fitted).sum()
        if objective <= solution.objective * (1 + 1e-6):
            return short
        short, sweeps = (seconds, sweeps), round(1.15 * sweeps)


def ratings(folder):
    """Centred MovieLens ratings, where the minimum has a high rank and its last components are faint."""
    lines = []
    for name, lam in [("ml-100k", 25.0), ("ml-1m", 45.0)]:
        data = FILES[name](folder)
        rows, cols = (torch.from_numpy(np.unique(ids, return_inverse=True)[1]) for ids in (data.users, data.items))
        values = torch.as_tensor(data.values, dtype=torch.float64)
        entries = rows, cols, values - values.mean()
        seconds, solution = timed(lambda entries=entries, lam=lam: trace_norm(CompletionLoss(entries), lam), 3)
        peer, sweeps = alternating_seconds(*entries, solution)
        figures = f"{solution.duality_gap:.1e}", f"{seconds:.2f}", f"{peer:.2f}", sweeps, f"{seconds / peer:.2f}"
        lines.append([name, lam, solution.rank, *figures])
    return table(["data", "λ", "rank", "gap", "seconds", "cmfrec", "its sweeps", "ratio"], lines)


PARTS = {
    "table": reconstruction,
    "path": completion_path,
    "regression": regression_path,
    "large": large,
    "soft-impute": race,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} and ratings; by default all")
    parser.add_argument("--data", type=Path, help="the folder that holds MovieLens, which `ratings` needs")
    arguments = parser.parse_args()
    parts = PARTS | ({"ratings": partial(ratings, arguments.data)} if arguments.data else {})
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"cannot run {', '.join(sorted(unknown))}: choose from {', '.join(PARTS)}, or ratings with --data")
    for part in arguments.parts or parts:
        print(parts[part](), end="\n\n", flush=True)
