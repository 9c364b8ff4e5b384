"""torchlr and its peers in turn, on the same data and threads: one table, and time-to-accuracy plots.

python benchmarks/peers.py [--data DIR] [--problems ratings large scarce] [--without NAME ...] [--output DIR]

Each solver runs to a few budgets, each a whole call from arrays of triples to a fitted model. The table gives the
fastest call that reached the problem's target or, failing that, the most accurate one.
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peer_solvers as peer
import torch
from common import RATINGS, Ratings, as_positions, rmse, table, timed

import torchlr

Fit = Callable[[Ratings, peer.Shape], peer.Predictor]


@dataclass
class Contest:
    title: str
    train: Ratings
    shape: peer.Shape
    error: Callable[[peer.Predictor], float]
    target: float
    entrants: dict[str, list[Fit]]


def ours(train: Ratings, shape: peer.Shape, backend: str | None = None, **options: Any) -> peer.Predictor:
    with torchlr.sparse.use_backend(backend) if backend else contextlib.nullcontext():
        return torchlr.complete(torchlr.Observations(*train, shape), **options).predict


def ratings(data: Path) -> Contest:
    train, test, shape = as_positions(*RATINGS["ml-1m"](data))
    entrants: dict[str, list[Fit]] = {
        "torchlr, defaults": [ours],
        "torchlr, best max_iter": [partial(ours, max_iter=sweeps) for sweeps in (1, 2, 3, 6)],
        "libmf, 30 epochs": [partial(peer.libmf, rank=50, ridge=0.06, epochs=30)],
        "libmf, fewer epochs": [partial(peer.libmf, rank=50, ridge=0.06, epochs=epochs) for epochs in (10, 15, 20)],
        "cmfrec": [partial(peer.cmfrec, k=10, lambda_=10, niter=sweeps) for sweeps in (3, 10)],
        "Surprise": [partial(peer.surprise, n_factors=50, n_epochs=40, lr_all=0.01, reg_all=0.06)],
        "Adam on embeddings": [partial(peer.adam, rank=32, ridge=0.05, epochs=epochs) for epochs in (5, 15)],
    }

    def error(predict: peer.Predictor) -> float:
        return rmse(predict(test.users, test.items), test, train)

    return Contest("MovieLens-1M, test RMSE", train, shape, error, 0.8437, entrants)


def _exact(side: int, rank: int, oversampling: int, budgets: list[tuple[int, float]]) -> Contest:
    """`budgets` are cmfrec's numbers of sweeps, each with its ridge."""
    problem = torchlr.datasets.low_rank_matrix(side, side, rank, oversampling)
    train, test = (Ratings(d.rows.numpy(), d.cols.numpy(), d.values.numpy()) for d in (problem.train, problem.test))
    plain = partial(ours, rank=rank, regularization=0)
    als = partial(peer.cmfrec, k=rank, user_bias=False, item_bias=False, center=False)
    entrants: dict[str, list[Fit]] = {
        "torchlr": [partial(plain, tol=tol) for tol in (1e-2, 1e-5, 3e-9)],
        "torchlr on torch.sparse": [partial(plain, tol=tol, backend="torch") for tol in (1e-5, 3e-9)],
        "cmfrec, Cholesky": [partial(als, use_cg=False, niter=count, lambda_=ridge) for count, ridge in budgets],
        "cmfrec, CG": [partial(als, use_cg=True, niter=count, lambda_=ridge) for count, ridge in budgets],
    }

    def error(predict: peer.Predictor) -> float:
        return float(
            np.linalg.norm(np.asarray(predict(test.users, test.items)) - test.values) / np.linalg.norm(test.values)
        )

    return Contest(
        f"{side}², rank {rank}, OS {oversampling}, held-out error", train, (side, side), error, 1e-8, entrants
    )


def large(data: Path | None) -> Contest:
    return _exact(32_000, 5, 8, [(10, 1e-12), (21, 1e-12), (25, 1e-12)])


def scarce(data: Path | None) -> Contest:
    # With a ridge small enough for an exact answer, cmfrec diverges here. So it is given larger ones too.
    contest = _exact(10_000, 10, 3, [(100, 1e-12), (100, 0.01), (100, 0.3)])
    contest.entrants["Pymanopt"] = [partial(peer.pymanopt, rank=10, tol=1e-9)]
    contest.entrants["geoopt"] = [partial(peer.geoopt, rank=10, steps=300)]
    return contest


def race(contest: Contest, without: list[str]) -> dict[str, list[tuple[float, float]]]:
    """Each entrant's (seconds, error) per budget. A short call is timed again, since it may include imports."""
    results: dict[str, list[tuple[float, float]]] = {}
    for name, fits in contest.entrants.items():
        for fit in [] if name.split(",")[0] in without else fits:
            call = partial(fit, contest.train, contest.shape)
            seconds, predict = timed(call)
            if seconds < 4:
                seconds, predict = timed(call, repeats=3 if seconds < 2 else 1)
            results.setdefault(name, []).append((seconds, contest.error(predict)))
    return results


def summary(contest: Contest, results: dict[str, list[tuple[float, float]]]) -> list[list[str]]:
    rows, reference = [], None
    for name, runs in results.items():
        reached = [run for run in runs if run[1] <= contest.target]
        seconds, error = min(reached) if reached else min(runs, key=lambda run: run[1])
        reference = reference or seconds
        shown = f"{error:.4f}" if contest.target > 1e-3 else f"{error:.0e}"
        rows.append(["" if rows else contest.title, name, shown, f"{seconds:.2f}", f"{seconds / reference:.1f}"])
    return rows


def plot(axes: Any, contest: Contest, results: dict[str, list[tuple[float, float]]]) -> None:
    for name, runs in results.items():
        axes.plot(*zip(*sorted(runs), strict=True), marker="o", label=name)
    axes.axhline(contest.target, color="grey", linewidth=0.6)
    axes.set(xscale="log", yscale="linear" if contest.target > 1e-3 else "log", xlabel="seconds")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set_title(contest.title, fontsize=10)
    axes.legend(fontsize=7)


def main() -> None:
    import matplotlib.pyplot as plt

    contests = {"ratings": ratings, "large": large, "scarce": scarce}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds ml-1m/")
    parser.add_argument("--problems", nargs="+", choices=contests, default=list(contests))
    parser.add_argument("--without", nargs="+", default=[], help="peers to leave out; Pymanopt takes minutes")
    parser.add_argument("--output", type=Path, default=Path("runs/peers"))
    arguments = parser.parse_args()
    if "ratings" in arguments.problems and arguments.data is None:
        parser.error("the ratings problem needs --data")
    warnings.filterwarnings("ignore", category=SyntaxWarning)
    count, rows = len(arguments.problems), []
    figure, panels = plt.subplots(1, count, figsize=(4.2 * count, 3.5), layout="constrained", squeeze=False)
    for name, axes in zip(arguments.problems, panels[0], strict=True):
        contest = contests[name](arguments.data)
        results = race(contest, arguments.without)
        rows += summary(contest, results)
        plot(axes, contest, results)
    text = table(["problem", "solver", "error", "seconds", "time / torchlr's"], rows)
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "peers.md").write_text(text + "\n", encoding="utf-8")
    figure.savefig(arguments.output / "peers.png", dpi=90)
    print(f"{torch.get_num_threads()} threads\n\n{text}")


if __name__ == "__main__":
    main()
