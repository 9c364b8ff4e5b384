"""Vandereycken, Low-rank matrix completion by Riemannian optimization, 2012, section 5."""

import numpy as np
import torch

from torchlr import Observations
from torchlr.completion.matrix._starts import lmafit
from torchlr.datasets import CompletionProblem, low_rank_matrix
from torchlr.geometry import Embedded

from .report import Panel, Report, Setting
from .runs import LRGEOM, R2MC, R3MC, Trace, solve, solve_from, summary


def _stagnant(trace: Trace) -> bool:
    """The paper's rule (27): the residual changed by less than a thousandth in one step."""
    return trace.iterations > 0 and abs(1 - trace.residuals[-1] / trace.residuals[-2]) < 1e-3


def size_and_rank(setting: Setting) -> Report:
    """Table 1: LRGeomCG's iterations to a residual of 1e-12, at OS 3."""
    published = {
        **{(1000, 40): 54.5, (2000, 40): 61.3, (4000, 40): 66.7, (8000, 40): 71.7},
        **{(8000, 10): 121, (8000, 20): 86.5, (8000, 30): 76.1},
    }
    report = Report(["n", "rank", "published", "ours", "instances"], panels=[Panel("rank 40"), Panel("n = 8000")])
    for (size, rank), figure in published.items():
        n, seeds = setting.size(size, 8 * rank), setting.seeds(10 if size * rank <= 80_000 else 1)
        problems = ((seed, low_rank_matrix(n, n, rank, 3, seed=seed)) for seed in seeds)
        runs = [solve(problem, rank, tol=1e-12, seed=seed, **LRGEOM) for seed, problem in problems]
        report.rows.append([n, rank, figure, summary(runs), len(runs)])
        if rank == 40:
            report.panels[0].curves[f"n = {n}"] = runs[0].residuals
        if size == 8000:
            report.panels[1].curves[f"rank {rank}"] = runs[0].residuals
    return report


def hybrid(setting: Setting) -> Report:
    """Section 5.2: sweeps of LMaFit before LRGeomCG; 16000², rank 40, OS 3, to 1e-12."""
    n = setting.size(16_000, 320)
    problem, space = low_rank_matrix(n, n, 40, 3), Embedded(n, n, 40)
    traces = {0: solve(problem, 40, tol=1e-12, **LRGEOM)}
    for sweeps in (10, 20, 40):
        if sweeps == 20:
            traces[sweeps] = solve(problem, 40, tol=1e-12, init="lmafit", **LRGEOM)
        else:
            start = lmafit(problem.train._entries(), 40, torch.Generator().manual_seed(0), sweeps)
            traces[sweeps] = solve_from(
                problem, space, space.from_pair(start.G, start.H), "rcg", 1e-12, 500, restart=0.2
            )
    rows = [[sweeps, f"{trace.residuals[0]:.0e}", trace] for sweeps, trace in traces.items()]
    panel = Panel("LRGeomCG after LMaFit", {f"{sweeps} sweeps": trace.residuals for sweeps, trace in traces.items()})
    return Report(["sweeps of LMaFit", "residual after them", "iterations of LRGeomCG"], rows, [panel])


def noise(setting: Setting) -> Report:
    """Table 2: noise of relative size ε; 8000², rank 20, OS 3."""
    published = {0: (42, 1.52, 0.63), 2: (36, 0.72, 0.82), 4: (46, 0.72, 0.82)}
    published |= {6: (58, 0.72, 0.82), 8: (70, 0.72, 0.82), 10: (81, 0.72, 0.82)}
    header = ["ε", "iterations: published", "ours", "error / ε: published", "ours", "residual / ε: published", "ours"]
    report, n = Report(header, panels=[Panel("LRGeomCG with noise")]), setting.size(8000)
    for digits, (iterations, error, residual) in published.items():
        level = 10.0**-digits
        problem = low_rank_matrix(n, n, 20, 3, noise=level, test_size=100_000)
        trace = solve(problem, 20, tol=1e-12, until=_stagnant, **LRGEOM)
        ours = (f"{value / level:.2f}" for value in (trace.errors[-1], trace.residuals[-1]))
        report.rows.append([f"{level:g}", iterations, trace.iterations, error, next(ours), residual, next(ours)])
        report.panels[0].curves[f"ε = {level:g}"] = trace.residuals
    return report


def _sampled_function(n: int) -> CompletionProblem:
    """1 / (1 + (x − y)²) on a uniform grid of the unit square, at OS 8 for rank 20."""
    pattern, grid = (low_rank_matrix(n, n, 20, 8, test_size=100_000), torch.linspace(0, 1, n, dtype=torch.float64))
    train, test = (
        Observations(part.rows, part.cols, 1 / (1 + (grid[part.rows] - grid[part.cols]) ** 2), (n, n))
        for part in (pattern.train, pattern.test)
    )
    return CompletionProblem(train, test, torch.empty(n, 0), torch.empty(n, 0))


def homotopy(setting: Setting) -> Report:
    """Section 5.5: a function whose singular values decay, with and without growing the rank; 8000²."""
    problem, ranks = _sampled_function(setting.size(8000, 400)), (2, 4, 8, 12, 16)
    afresh = {rank: solve(problem, rank, tol=0, until=_stagnant, **LRGEOM).errors[-1] for rank in ranks}
    trace = solve(problem, 16, tol=1e-15, max_iter=1000, rank_strategy="grow", **LRGEOM)
    grown = dict(zip(trace.ranks, trace.errors, strict=True))
    rows = [[rank, f"{afresh[rank]:.1e}", f"{grown.get(rank, np.nan):.1e}"] for rank in ranks]
    panel = Panel("LRGeomCG", {"random start at each rank": afresh, "growing the rank": grown}, "test error", "rank")
    return Report(["rank", "test error: random start", "growing the rank"], rows, [panel])


def spectral_start(setting: Setting) -> Report:
    """The three conjugate-gradient methods from the spectral start; 10000², rank 10, OS 3, five instances."""
    n, traces = setting.size(10_000), {"R2MC": [], "R3MC": [], "LRGeomCG": []}
    for seed in setting.seeds(5):
        problem = low_rank_matrix(n, n, 10, 3, seed=seed)
        for runs, method in zip(traces.values(), (R2MC, R3MC, LRGEOM), strict=True):
            runs.append(solve(problem, 10, init="spectral", until=lambda trace: trace.errors[-1] < 1e-8, **method))
    rows = [
        [name, ", ".join(str(trace.iterations if trace.errors[-1] < 1e-8 else "never") for trace in runs)]
        for name, runs in traces.items()
    ]
    panel = Panel("spectral start", {name: runs[0].errors for name, runs in traces.items()}, "test error")
    return Report(["method", "iterations to a test error of 1e-8"], rows, [panel])


EXPERIMENTS = size_and_rank, hybrid, noise, homotopy, spectral_start
