"""Exact recovery with nothing to tune: finding the rank, hard instances, and the phase diagram.

python benchmarks/recovery.py [rank] [hard] [speed] [phase] [--instances 10] [--first-seed 0] [--picture FILE]
"""

import argparse
from pathlib import Path

import numpy as np
from common import table, timed

import torchlr
from torchlr.datasets import low_rank_matrix

OVERSAMPLINGS = (1.1, 1.2, 1.3, 1.5, 1.7)
CONDITION_NUMBERS = (10, 1e5)


def finding_the_rank() -> str:
    rows = []
    for rank in (3, 10, 25):
        problem = low_rank_matrix(2000, 2000, rank, 4)
        train, test = problem.train, problem.test
        for scale in (1e-6, 1e6):
            model = torchlr.complete(torchlr.Observations(train.rows, train.cols, scale * train.values, train.shape))
            error = (model.predict(test.rows, test.cols) / scale - test.values).norm() / test.values.norm()
            rows.append([rank, f"{scale:.0e}", model.rank, f"{error:.0e}", model.result.iterations])
    return table(["true rank", "scale", "rank found", "held-out error", "iterations"], rows)


def hard_instances() -> str:
    rows = []
    for oversampling, condition_number in ((1.5, None), (3, 1e4)):
        problem = low_rank_matrix(5000, 5000, 10, oversampling, condition_number=condition_number)
        model = torchlr.complete(problem.train, 10, regularization=0)
        rows.append([oversampling, condition_number or 1, f"{problem.error(model):.0e}", model.result.iterations])
    return table(["OS", "κ", "held-out error", "iterations"], rows)


def speed() -> str:
    """What it costs not to give the rank, and to have a large condition number. The two calls take turns."""
    large = low_rank_matrix(32_000, 32_000, 5, 8)
    well, ill = (low_rank_matrix(5000, 5000, 10, 3, condition_number=kappa) for kappa in (1, 1e4))
    contests = {
        "32000², rank 5, OS 8: no arguments, over the rank given": [(large, None), (large, 5)],
        "5000², rank 10, OS 3: κ = 1e4, over κ = 1": [(ill, 10), (well, 10)],
    }

    def seconds(problem: torchlr.datasets.CompletionProblem, rank: int | None) -> float:
        data, options = problem.train, {"rank": rank, "regularization": 0} if rank else {}
        taken, model = timed(
            lambda: torchlr.complete(torchlr.Observations(data.rows, data.cols, data.values, data.shape), **options)
        )
        assert problem.error(model) < 1e-9
        return taken

    rows = []
    for name, calls in contests.items():
        hard, easy = np.median([[seconds(*call) for call in calls] for _ in range(9)], 0)
        rows.append([name, f"{hard:.2f}", f"{easy:.2f}", f"{hard / easy:.1f}"])
    return table(["", "seconds", "against", "ratio"], rows)


def _recovered(oversampling: float, condition_number: float, seed: int) -> bool:
    problem = low_rank_matrix(1000, 1000, 5, oversampling, condition_number=condition_number, min_entries=5, seed=seed)
    return problem.error(torchlr.complete(problem.train, 5, regularization=0)) < 1e-6


def phase_diagram(seeds: range, picture: Path | None) -> str:
    counts = [
        [sum(_recovered(oversampling, kappa, seed) for seed in seeds) for oversampling in OVERSAMPLINGS]
        for kappa in CONDITION_NUMBERS
    ]
    if picture is not None:
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
        for kappa, row, marker in zip(CONDITION_NUMBERS, counts, "os", strict=True):
            axes.plot(OVERSAMPLINGS, row, marker=marker, label=f"κ = {kappa:g}")
        axes.set(xlabel="entries per degree of freedom", ylabel=f"recovered, of {len(seeds)}", title="1000², rank 5")
        axes.legend()
        figure.savefig(picture, dpi=100)
    rows = [[f"{kappa:g}", *row] for kappa, row in zip(CONDITION_NUMBERS, counts, strict=True)]
    return table(["κ", *(f"OS {oversampling}" for oversampling in OVERSAMPLINGS)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["rank", "hard", "speed", "phase"])
    parser.add_argument("--instances", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    parts = {
        "rank": finding_the_rank,
        "hard": hard_instances,
        "speed": speed,
        "phase": lambda: phase_diagram(
            range(arguments.first_seed, arguments.first_seed + arguments.instances), arguments.picture
        ),
    }
    for name in arguments.parts:
        print(parts[name](), end="\n\n", flush=True)
