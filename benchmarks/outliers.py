"""The default fit when a share of the entries is moved by 20 to 100, beside the Gaussian likelihood alone.

python benchmarks/outliers.py
"""

import warnings

import torch
from common import table, timed

import torchlr


def measure(share: float) -> list[object]:
    problem = torchlr.datasets.low_rank_matrix(1000, 1000, 5, 8, noise=0.05 / 5**0.5)  # 0.05 in the values' units.
    data = problem.train
    chosen, size, side = torch.rand(3, len(data), generator=torch.Generator().manual_seed(1), dtype=data.values.dtype)
    moves = (chosen < share) * (20 + 80 * size) * (side - 0.5).sign()
    moved = torchlr.Observations(data.rows, data.cols, data.values + moves, data.shape)
    seconds, model = timed(lambda: torchlr.complete(moved))
    errors = (f"{problem.error(fit):.4f}" for fit in (model, torchlr.complete(moved, likelihood="gaussian")))
    return [f"{share:.0%}", *errors, int((moves != 0).sum()), len(model.outliers().rows), f"{seconds:.1f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["outliers", "error", "Gaussian error", "planted", "listed", "seconds"]
    print(table(header, [measure(share) for share in (0, 0.01, 0.05, 0.15)]))
