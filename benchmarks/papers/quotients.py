"""Mishra, Meyer, Bonnabel and Sepulchre, Fixed-rank matrix factorizations and Riemannian low-rank
optimization, 2014, section 6. The paper caps descent at 200 iterations and trust regions at 100."""

import math
from dataclasses import dataclass

import torch

from torchlr.completion.matrix._starts import random
from torchlr.datasets import CompletionProblem, low_rank_matrix
from torchlr.geometry import Embedded, FixedRank, Polar, SubspaceProjection, TwoFactor
from torchlr.objectives import LeastSquares
from torchlr.optim import Iterate, Run
from torchlr.optim._rtr import TrustRegions

from .report import Panel, Report, Setting
from .runs import Trace, solve, solve_from, summary


def _instances(setting: Setting, size: int, oversampling: float = 8):
    n = setting.size(size)
    return ((seed, low_rank_matrix(n, n, 5, oversampling, seed=seed)) for seed in setting.seeds(5))


def balance(setting: Setting) -> Report:
    """Figure 3: descent on G Hᵀ from unbalanced factors; 4000², rank 5, OS 8, five instances."""
    report, metrics = (
        Report(["‖H‖ / ‖G‖ at the start", "natural metric", "Euclidean metric"]),
        ("natural", "euclidean"),
    )
    for ratio in (1, 2, 4):
        traces = {metric: [] for metric in metrics}
        for seed, problem in _instances(setting, 4000):
            n, generator = problem.train.shape[0], torch.Generator().manual_seed(seed)
            G, H = torch.randn(2, n, 5, generator=generator, dtype=torch.float64)
            for metric in metrics:
                space = TwoFactor(n, n, 5, metric=metric)
                start = space.pack(G / ratio**0.5, H * ratio**0.5)
                traces[metric].append(solve_from(problem, space, start, "rgd", 1e-10, 200))
        report.rows.append([ratio, *map(summary, traces.values())])
        report.panels.append(Panel(f"‖H‖ = {ratio} ‖G‖", {name: runs[0].residuals for name, runs in traces.items()}))
    return report


def subspace_metric(setting: Setting) -> Report:
    """Figure 7: descent on U Yᵀ with and without scale invariance; 4000², rank 5, OS 8, five instances."""
    traces = {"natural": [], "euclidean": []}
    for seed, problem in _instances(setting, 4000):
        for metric, runs in traces.items():
            runs.append(solve(problem, 5, geometry="subspace", metric=metric, optimizer="rgd", max_iter=200, seed=seed))
    panel = Panel("U Yᵀ", {metric: runs[0].residuals for metric, runs in traces.items()})
    return Report(["metric", "iterations"], [[metric, summary(runs)] for metric, runs in traces.items()], [panel])


@dataclass(frozen=True)
class _CappedTrustRegions(TrustRegions):
    largest: float = math.inf

    def step(self, current, memory):
        memory["radius"] = min(memory.get("radius", self.radius), self.largest)
        return super().step(current, memory)


def _cautious_trust_regions(problem: CompletionProblem, space: FixedRank) -> Trace:
    """From a random start, with the paper's radii: first 1/64 of an exact descent step, and at most 16 steps."""
    entries, trace = problem.train._entries(), Trace(problem, 1e-10)
    objective, start = (LeastSquares(entries, space), random(entries, space.rank, torch.Generator().manual_seed(0)))
    x = space.from_pair(start.G, start.H)
    gradient = space.gradient(x, objective.evaluate(x)[1])
    length = objective.exact_step(x, -gradient) * float(space.inner(x, gradient, gradient).sqrt())
    method = _CappedTrustRegions(max_inner=100, radius=length / 64, largest=16 * length)
    # A run that has lost its way takes long inner solves, so those are rationed too.
    with Run(100, [trace, lambda _: trace.hessian_products > 400]) as run:
        run.descend(Iterate(objective, x), method, rules=[])
    return trace


def large(setting: Setting) -> Report:
    """Figures 4, 6, 8 and 9: descent and trust regions; 32000², rank 5, OS 8."""
    n, titles = setting.size(32_000), ("steepest descent", "trust regions", "trust regions, spectral start")
    problem, report = (low_rank_matrix(n, n, 5, 8), Report(["iterations", *titles], panels=[*map(Panel, titles)]))
    geometries = {
        "G Hᵀ": (TwoFactor(n, n, 5, metric="natural"), {"geometry": "two_factor", "metric": "natural"}),
        "U B Vᵀ": (Polar(n, n, 5), {"geometry": "polar"}),
        "U Yᵀ": (SubspaceProjection(n, n, 5), {"geometry": "subspace"}),
        "embedded": (Embedded(n, n, 5), {"geometry": "embedded"}),
    }
    for name, (space, options) in geometries.items():
        traces = (
            solve(problem, 5, optimizer="rgd", max_iter=200, **options),
            _cautious_trust_regions(problem, space),
            solve(problem, 5, optimizer="rtr", max_iter=100, init="spectral", **options),
        )
        report.rows.append([name, *traces])
        for panel, trace in zip(report.panels, traces, strict=True):
            panel.curves[name] = trace.residuals
    return report


def trust_regions(setting: Setting) -> Report:
    """Trust regions on all five geometries, with their default metrics; 1000², rank 5, OS 5, five instances."""
    report = Report(["geometry", "most iterations, spectral start", "random start", "last residuals, first instance"])
    problems, curves = list(_instances(setting, 1000, 5)), {"spectral": {}, "random": {}}
    for geometry in ("two_factor", "three_factor", "polar", "subspace", "embedded"):
        row = [geometry]
        for init, drawn in curves.items():
            options = {"geometry": geometry, "optimizer": "rtr", "init": init, "max_iter": 100}
            runs = [solve(problem, 5, seed=seed, **options) for seed, problem in problems]
            row.append(max(runs, key=lambda trace: (not trace.converged, trace.iterations)))
            drawn[geometry] = runs[0].residuals
        report.rows.append([*row, ", ".join(f"{value:.0e}" for value in curves["spectral"][geometry][-4:])])
    report.panels = [Panel(f"{init} start", drawn) for init, drawn in curves.items()]
    return report


EXPERIMENTS = balance, subspace_metric, large, trust_regions
