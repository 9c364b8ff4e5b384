"""Mishra, Meyer, Bonnabel and Sepulchre, Fixed-rank matrix factorizations and Riemannian low-rank
optimization, 2014, section 6. The paper caps descent at 200 iterations and trust regions at 100."""

import torch

from torchlr.datasets import low_rank_matrix
from torchlr.geometry import TwoFactor

from .report import Panel, Report, Setting
from .runs import solve, solve_from, summary

# With the paper's metrics.
GEOMETRIES = {
    "G Hᵀ": {"geometry": "two_factor", "metric": "natural"},
    "U B Vᵀ": {"geometry": "polar"},
    "U Yᵀ": {"geometry": "subspace", "metric": "natural"},
    "embedded": {"geometry": "embedded"},
}


def _instances(setting: Setting, size: int, oversampling: float = 8, count: int = 5):
    n = setting.size(size)
    return ((seed, low_rank_matrix(n, n, 5, oversampling, seed=seed)) for seed in setting.seeds(count))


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
        report.panels.append(
            Panel(f"‖H‖ = {ratio} ‖G‖", {name: runs[0].residuals for name, runs in traces.items()})
        )
    return report


def subspace_metric(setting: Setting) -> Report:
    """Figure 7: descent on U Yᵀ with and without scale invariance; 4000², rank 5, OS 8, five instances."""
    traces = {"natural": [], "euclidean": []}
    for seed, problem in _instances(setting, 4000):
        for metric, runs in traces.items():
            runs.append(
                solve(
                    problem, 5, geometry="subspace", metric=metric, optimizer="rgd", max_iter=200, seed=seed
                )
            )
    panel = Panel("U Yᵀ", {metric: runs[0].residuals for metric, runs in traces.items()})
    return Report(
        ["metric", "iterations"], [[metric, summary(runs)] for metric, runs in traces.items()], [panel]
    )


def large(setting: Setting) -> Report:
    """Figures 4, 6, 8 and 9: descent and trust regions; 32000², rank 5, OS 8, two instances."""
    methods = {"steepest descent": ("rgd", 200), "trust regions": ("rtr", 100)}
    traces = {(name, method): [] for name in GEOMETRIES for method in methods}
    for seed, problem in _instances(setting, 32_000, count=2):
        for (name, method), runs in traces.items():
            optimizer, limit = methods[method]
            runs.append(solve(problem, 5, optimizer=optimizer, max_iter=limit, seed=seed, **GEOMETRIES[name]))
    rows = [[name, *(summary(traces[name, method]) for method in methods)] for name in GEOMETRIES]
    panels = [
        Panel(method, {name: traces[name, method][0].residuals for name in GEOMETRIES}) for method in methods
    ]
    return Report(["iterations", *methods], rows, panels)


def trust_regions(setting: Setting) -> Report:
    """Trust regions on all five geometries, with their default metrics; 1000², rank 5, OS 5, five instances."""
    report = Report(
        ["geometry", "most iterations, spectral start", "random start", "last residuals, first instance"]
    )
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
