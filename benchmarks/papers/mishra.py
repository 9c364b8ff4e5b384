"""Mishra, A Riemannian approach to large-scale constrained least-squares with symmetries, 2014, section 4.6."""

import numpy as np
from common import Ratings, movielens_1m

import torchlr
from torchlr.datasets import low_rank_matrix

from .report import Panel, Report, Setting
from .runs import LRGEOM, PAPERS, POLAR, R2MC, R3MC, solve

METHODS = {"R3MC": R3MC, "R2MC": R2MC, "Polar": POLAR, "LRGeom": LRGEOM}
# What `complete` does with only the rank and regularization=0; the thesis has no counterpart.
OURS = {"optimizer": None, "init": None, "rank_strategy": "auto"}


def _compare(problems: dict, rank: int, methods: dict, **options) -> Report:
    report = Report(["iterations", *methods])
    for title, make in problems.items():
        problem = make()
        traces = {name: solve(problem, rank, **options | method) for name, method in methods.items()}
        report.rows.append([title, *traces.values()])
        report.panels.append(Panel(title, {name: trace.residuals for name, trace in traces.items()}))
    return report


def _square(n: int, rank: int, oversampling: float, condition_number: float | None = None):
    return lambda: low_rank_matrix(n, n, rank, oversampling, condition_number=condition_number)


def metrics(setting: Setting) -> Report:
    """Figure 4.1: steepest descent with tuned and natural metrics; 1000², rank 20."""
    methods = {
        f"{name}, {metric}": {"geometry": geometry, "metric": metric}
        for name, geometry in (("G Hᵀ", "two_factor"), ("U R Vᵀ", "three_factor"))
        for metric in ("tuned", "natural")
    }
    n = setting.size(1000, least=500)
    return _compare({f"OS {os}": _square(n, 20, os) for os in (3, 5, 8, 12)}, 20, methods, optimizer="rgd")


def oversampling(setting: Setting) -> Report:
    """Case (a): scarcer and scarcer samples; 10000², rank 10."""
    problems = {f"OS {os}": _square(setting.size(10_000), 10, os) for os in (4, 3, 2.5, 2.1)}
    return _compare(problems, 10, METHODS | {"torchlr's default": OURS})


def conditioning(setting: Setting) -> Report:
    """Case (b): singular values that fall by a factor κ; 5000², rank 10, OS 3."""
    problems = {f"κ = {kappa}": _square(setting.size(5000), 10, 3, kappa) for kappa in (10, 100, 300, 1000)}
    return _compare(problems, 10, METHODS | {"torchlr's default": OURS})


def scarce_and_ill(setting: Setting) -> Report:
    """Case (c): scarce samples and ill conditioning together; 25000², rank 10, 300 iterations."""
    cases = (4, 100), (3, 20), (2.5, 5)
    problems = {f"OS {os}, κ = {kappa}": _square(setting.size(25_000), 10, os, kappa) for os, kappa in cases}
    return _compare(problems, 10, METHODS | {"torchlr's default": OURS}, max_iter=300)


def rank_updates(setting: Setting) -> Report:
    """Case (d): rank 20 with κ = 1e10, at OS 2 for rank 10; 5000²."""
    n = setting.size(5000)
    problem = low_rank_matrix(n, n, 20, 2 * (2 * n - 10) * 10 / ((2 * n - 20) * 20), condition_number=1e10)
    fixed = {name: solve(problem, 10, **method) for name, method in METHODS.items()}
    grown = solve(problem, 20, tol=1e-12, max_iter=3000, rank_strategy="grow", **R3MC)
    by_rank = dict(zip(grown.ranks, grown.errors, strict=True))
    rows = [[f"{name} at rank 10", f"{trace.errors[-1]:.1e}"] for name, trace in fixed.items()]
    rows += [[f"R3MC with updates, at rank {rank}", f"{by_rank[rank]:.1e}"] for rank in (10, 17) if rank in by_rank]
    best = min(by_rank, key=by_rank.get)
    rows.append([f"R3MC with updates, at its best rank, {best}", f"{by_rank[best]:.1e}"])
    panels = [
        Panel("rank 10", {name: trace.errors for name, trace in fixed.items()}, "test error"),
        Panel("rank-one updates", {"R3MC": by_rank}, "test error", "rank"),
    ]
    return Report(["method", "test error"], rows, panels)


def rectangular(setting: Setting) -> Report:
    """Case (e): starting from a submatrix; 1000 x 50000, rank 5, OS 5, κ = 10."""
    problem = low_rank_matrix(setting.size(1000), setting.size(50_000, 10_000), 5, 5, condition_number=10)
    traces = {init: solve(problem, 5, init=init, **R3MC) for init in ("random", "spectral", "submatrix")}
    rows = [[init, trace, f"{trace.errors[-1]:.0e}"] for init, trace in traces.items()]
    panel = Panel("R3MC", {f"{init} start": trace.errors for init, trace in traces.items()}, "test error")
    return Report(["start", "iterations on the full matrix", "test error"], rows, [panel])


def _on_splits(setting: Setting, ratings: Ratings, rank: int, options: dict) -> tuple[float, float, list[float]]:
    """The mean test MSE and the median rank over the splits, and the last split's validation curve."""
    errors, ranks, tenth = [], [], len(ratings.values) // 10
    for seed in setting.seeds(10):
        order = np.random.default_rng(seed).permutation(len(ratings.values))
        test, validation, train = map(ratings.take, np.split(order, [tenth, 2 * tenth]))
        model = torchlr.complete(train, rank, validation=validation, seed=seed, **PAPERS | options)
        errors.append(np.mean((model.predict(test.users, test.items).numpy() - test.values) ** 2))
        ranks.append(model.rank)
    curve = [record.metrics["validation_error"] ** 2 for record in model.result.history]
    return np.mean(errors), np.median(ranks), curve


def movielens(setting: Setting) -> Report:
    """Table 4.6: test MSE on MovieLens-1M, over ten 80/10/10 splits, stopped on the validation error."""
    ratings = movielens_1m(setting.data)
    ratings = ratings._replace(values=ratings.values.astype(np.float64))
    at_fixed_rank = {("R3MC", 3): 0.7713, ("R3MC", 4): 0.7677, ("R3MC", 5): 0.7666, ("R3MC", 6): 0.7634}
    at_fixed_rank |= {("R3MC", 7): 0.7684, ("R2MC", 6): 0.7893, ("Polar", 6): 0.7651, ("LRGeom", 6): 0.7698}
    with_updates = {"R3MC": "0.7370 (rank 9)", "R2MC": "0.7434 (rank 8)", "LRGeom": "0.7381 (rank 9)"}
    panels = [Panel(title, ylabel="validation MSE", scale="linear", top=1.2) for title in ("rank 6", "rank updates")]
    report = Report(["method", "rank", "published", "ours", "ours, spectral start"], panels=panels)
    for (name, rank), figure in at_fixed_rank.items():
        error, _, curve = _on_splits(setting, ratings, rank, METHODS[name])
        report.rows.append([name, rank, figure, f"{error:.4f}", ""])
        if rank == 6:
            panels[0].curves[name] = curve
            report.rows[-1][-1] = f"{_on_splits(setting, ratings, 6, METHODS[name] | {'init': 'spectral'})[0]:.4f}"
    for name, figure in with_updates.items():
        error, rank, panels[1].curves[name] = _on_splits(
            setting, ratings, 20, METHODS[name] | {"rank_strategy": "grow"}
        )
        report.rows.append([name, "updates", figure, f"{error:.4f} (rank {rank:g})", ""])
    return report


EXPERIMENTS = metrics, oversampling, conditioning, scarce_and_ill, rank_updates, rectangular, movielens
