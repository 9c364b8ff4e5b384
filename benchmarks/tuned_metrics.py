"""Eigenspaces beside SciPy and torch, Lyapunov equations beside pyMOR, and Figures 3.5 and 3.6 of Mishra 2014.

python benchmarks/tuned_metrics.py eigenspaces --data DIR
python benchmarks/tuned_metrics.py lyapunov
python benchmarks/tuned_metrics.py figures
"""

import argparse
import resource
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
import torch
from common import table, timed
from scipy.sparse.linalg import eigsh, lobpcg, splu

from torchlr import solvers


def rod(n: int) -> Any:
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).tocsc()


def grid(n: int) -> Any:
    return sparse.kronsum(rod(n), rod(n)).tocsc()


def smallest_five(name: str, A: Any) -> list[str]:
    """Seconds, and the largest relative difference from shift-and-invert `eigsh`."""
    start = np.random.default_rng(0).standard_normal((A.shape[0], 8))
    stored = A.tocoo()
    tensor = torch.sparse_coo_tensor(np.stack([stored.row, stored.col]), stored.data, A.shape).to_sparse_csr()
    expected = np.sort(eigsh(A, 5, sigma=0)[0])

    def preconditioned_lobpcg() -> np.ndarray:
        lu = splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return lobpcg(A, start.copy(), M=lu.solve, largest=False, tol=1e-5 * expected[0], maxiter=100)[0]

    contenders = [
        lambda: solvers.eigenspace(A, 5).values.numpy(),
        lambda: eigsh(A, 5, sigma=0)[0],
        preconditioned_lobpcg,
        lambda: lobpcg(A, start.copy(), largest=False, tol=1e-5 * expected[0], maxiter=200)[0],
        lambda: torch.lobpcg(tensor, 5, X=torch.tensor(start), largest=False, niter=200)[0].numpy(),
    ]
    cells = []
    for place, contender in enumerate(contenders):
        seconds, values = timed(contender, 3 if place < 3 else 1)
        cells.append(f"{seconds:.3f} s, {abs(np.sort(values)[:5] / expected - 1).max():.0e}")
    return [name, *cells]


def eigenspaces(data: Path) -> None:
    matrices = {name: scipy.io.mmread(data / f"mtx/{name}.mtx").tocsc() for name in ("494_bus", "bcsstk13")}
    rows = [smallest_five(name, A) for name, A in {**matrices, "300 x 300 grid": grid(300)}.items()]
    print(table(["", "eigenspace", "eigsh", "lobpcg with LU", "lobpcg", "torch.lobpcg"], rows))


def residual(A: Any, F: np.ndarray, Y: np.ndarray) -> float:
    R, r = np.linalg.qr(np.hstack([A @ Y, Y, F]), mode="r"), Y.shape[1]
    half = R[:, :r] @ R[:, r : 2 * r].T
    return float(np.linalg.norm(half + half.T - R[:, 2 * r :] @ R[:, 2 * r :].T) / np.linalg.norm(F.T @ F))


def low_rank_adi(A: Any, F: np.ndarray) -> np.ndarray:
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})
    operator = NumpyMatrixOperator(-A)
    equation = LyapunovEquation(operator, None, operator.source.from_numpy(F))
    return ADILyapunovSolver(adi_tol=1e-6).solve(equation).to_numpy()


def lyapunov() -> None:
    heater = np.zeros((200, 200))
    heater[20:60, 40:100] = 1
    problems = {
        "Penzl, n = 500": (rod(500), np.eye(500)[:, -1:]),
        "plate, n = 40000": (grid(200) * 201**2, heater.reshape(-1, 1)),
    }
    rows = []
    for name, solve in {"lyapunov": lambda A, F: solvers.lyapunov(A, F).factor.numpy(), "ADI": low_rank_adi}.items():
        solve(rod(20), np.ones((20, 1)))
        for problem, (A, F) in problems.items():
            seconds, Y = timed(lambda: solve(A, F), 3)  # noqa: B023
            rows.append([problem, name, f"{seconds:.2f}", Y.shape[1], f"{residual(A, F, Y):.1e}"])
        print(f"peak memory after {name}: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    print(table(["problem", "solver", "seconds", "rank", "residual"], sorted(rows)))


def figures() -> None:
    """Ten runs of steepest descent in each metric, saved as tuned_metrics.png."""
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    manton, rows = sparse.diags(np.linspace(10, 11, 500)), []
    for metric, colour in (("euclidean", "tab:red"), ("tuned", "tab:blue")):
        curves: dict[Any, list[list[float]]] = {left: [], right: []}
        for seed in range(10):
            options = {"metric": metric, "optimizer": "rgd", "max_iter": 500, "seed": seed}
            bases: list[torch.Tensor] = []
            solvers.eigenspace(manton, 5, tol=1e-10, callbacks=[lambda s, b=bases: b.append(s.points[0][1])], **options)
            curves[left].append([np.linalg.norm(scipy.linalg.subspace_angles(X, np.eye(500, 5))) for X in bases])
            history = solvers.lyapunov(rod(500), np.eye(500)[-1], rank=5, init="random", **options).result.history
            curves[right].append([record.metrics["residual"] for record in history])
        for name, axis in (("3.5", left), ("3.6", right)):
            for seed, curve in enumerate(curves[axis]):
                axis.semilogy(curve, colour, linewidth=0.8, label=None if seed else metric)
            steps, ends = [len(curve) - 1 for curve in curves[axis]], [curve[-1] for curve in curves[axis]]
            rows.append([name, metric, f"{min(steps)} to {max(steps)}", f"{min(ends):.1e} to {max(ends):.1e}"])
    left.set(title="Five smallest eigenvalues", xlabel="iteration", ylabel="distance to the solution")
    right.set(title="Lyapunov equation at rank 5", xlabel="iteration", ylabel="relative residual")
    left.legend()
    figure.savefig("tuned_metrics.png", dpi=80)
    print(table(["figure", "metric", "iterations", "final value"], sorted(rows)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["eigenspaces", "lyapunov", "figures"])
    parser.add_argument("--data", type=Path, help="the folder that holds mtx/")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.part != "eigenspaces":
        {"lyapunov": lyapunov, "figures": figures}[arguments.part]()
    elif arguments.data is None:
        parser.error("eigenspaces needs --data")
    else:
        eigenspaces(arguments.data)
