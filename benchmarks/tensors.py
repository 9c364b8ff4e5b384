"""Tucker completion: recovery, a 10000³ tensor, and real data beside TensorLy's masked Tucker.

python benchmarks/tensors.py recovery
python benchmarks/tensors.py large
python benchmarks/tensors.py pines --data DIR
python benchmarks/tensors.py chosen --data DIR
python benchmarks/tensors.py gaps --data DIR
"""

import argparse
import resource
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from common import table, timed

from torchlr import complete_tensor


def synthetic(shape: tuple[int, ...], ranks: tuple[int, ...], count: int, kind: str, noise: float = 0) -> list[Any]:
    """One row of a table: a random Tucker tensor, fitted on `count` entries and tested on 10,000 others."""
    random = np.random.default_rng(0)
    draw = random.standard_normal if kind == "Gaussian" else random.random
    core, factors = draw(ranks), [draw(sides) for sides in zip(shape, ranks, strict=True)]
    indices = np.stack(np.unravel_index(random.choice(np.prod(shape), count + 10_000, replace=False), shape), 1)
    pieces = []
    for block in np.array_split(indices, len(indices) // 10_000):
        piece = np.broadcast_to(core, (len(block), *ranks))
        for factor, index in zip(factors, block.T, strict=True):
            piece = np.einsum("ea...,ea->e...", piece, factor[index])
        pieces.append(piece)
    values = np.concatenate(pieces)
    noisy = values[:count] + noise * np.sqrt(np.mean(values**2)) * random.standard_normal(count)
    seconds, model = timed(lambda: complete_tensor((indices[:count], noisy, shape), ranks))
    error = relative_error(model.predict(indices[count:]).numpy(), values[count:])
    return [shape, ranks, kind, count, noise, f"{error:.1e}", model.result.iterations, f"{seconds:.1f}"]


def relative_error(actual: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def indian_pines(data: Path) -> np.ndarray:
    """Baumgardner, Biehl and Landgrebe, CC BY 3.0."""
    return np.load(data / "tensors/indian_pines.npz")["cube"].astype(float)


def beside_tensorly(cube: np.ndarray, ranks: tuple[int, ...]) -> list[list[Any]]:
    import tensorly
    from tensorly.decomposition import tucker

    seen = np.random.default_rng(0).random(cube.shape) < 0.1
    # Filling the gaps with the mean, not with zeros, gives TensorLy its better start.
    filled = np.where(seen, cube, cube[seen].mean())
    contenders = {
        "torchlr": lambda: complete_tensor(np.where(seen, cube, np.nan), ranks).dense().numpy(),
        "TensorLy, 100 iterations": lambda: tensorly.tucker_to_tensor(
            tucker(filled, list(ranks), mask=seen, n_iter_max=100, tol=0, random_state=0)
        ),
    }
    rows = []
    for name, fit in contenders.items():
        seconds, restored = timed(fit)
        rows.append([name, f"{relative_error(restored[~seen], cube[~seen]):.4f}", f"{seconds:.1f}"])
    return rows


def chosen_ranks(name: str, cube: np.ndarray, fraction: float) -> list[Any]:
    seen = np.random.default_rng(0).random(cube.shape) < fraction
    seconds, model = timed(lambda: complete_tensor(np.where(seen, cube, np.nan)))
    error = relative_error(model.dense().numpy()[~seen], cube[~seen])
    return [name, fraction, model.ranks, f"{error:.4f}", f"{seconds:.1f}"]


def traffic(data: Path, name: str) -> np.ndarray:
    """Hangzhou: doi:10.5281/zenodo.3145403. New York: the Taxi and Limousine Commission, through transdim."""
    return scipy.io.loadmat(data / f"tensors/{name}.mat")["tensor"].astype(float)


def mean_over(known: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Means along `axes`, or the mean of everything where those have no entry."""
    counts = (~np.isnan(known)).sum(axes, keepdims=True)
    return np.where(counts, np.nansum(known, axes, keepdims=True) / np.maximum(counts, 1), np.nanmean(known))


def with_gaps(name: str, cube: np.ndarray, mask_shape: tuple[int, ...], seed: int) -> list[Any]:
    """30% of a mask is hidden, and zeros are gaps too. The baseline is the mean along the second mode."""
    hidden = np.broadcast_to(np.random.default_rng(seed).random(mask_shape) < 0.3, cube.shape)
    known, tested = np.where(hidden | (cube == 0), np.nan, cube), hidden & (cube != 0)
    seconds, model = timed(lambda: complete_tensor(known))
    mean, std = (part.numpy() for part in model.predict(np.argwhere(tested), return_std=True))
    baseline = np.broadcast_to(mean_over(known, (1,)), cube.shape)[tested]
    errors = (f"{np.sqrt(np.mean((guess - cube[tested]) ** 2)):.1f}" for guess in (mean, baseline))
    return [name, seed, *errors, f"{np.mean(abs(mean - cube[tested]) < 1.645 * std):.3f}", f"{seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["recovery", "large", "pines", "chosen", "gaps"])
    parser.add_argument("--data", type=Path, help="the folder that holds tensors/")
    arguments = parser.parse_args()
    if arguments.part in ("pines", "chosen", "gaps") and arguments.data is None:
        parser.error(f"{arguments.part} needs --data")
    header = ["shape", "ranks", "factors", "entries", "noise", "test error", "iterations", "seconds"]
    if arguments.part == "recovery":
        rows = [synthetic((100,) * 3, (4, 5, 6), 20_000, "Gaussian", noise) for noise in (0, 1e-4, 1e-1)]
        print(table(header, [*rows, synthetic((40,) * 4, (3, 4, 5, 3), 25_600, "Gaussian")]))
    elif arguments.part == "large":
        print(table(header, [synthetic((10_000,) * 3, (5, 5, 5), 1_500_000, "uniform")]))
        print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    elif arguments.part == "pines":
        print(table(["", "held-out error", "seconds"], beside_tensorly(indian_pines(arguments.data), (30, 30, 8))))
    elif arguments.part == "gaps":
        taxis, metro = traffic(arguments.data, "nyc-taxi"), traffic(arguments.data, "hangzhou")
        rows = [with_gaps("New York taxis, fibres", taxis, (30, 30, 1), seed) for seed in range(5)]
        rows += [with_gaps("Hangzhou metro, cells", metro, metro.shape, seed) for seed in range(5)]
        print(table(["data", "mask", "RMSE", "baseline's RMSE", "90% coverage", "seconds"], rows))
    else:
        metro = traffic(arguments.data, "hangzhou")
        rows = [chosen_ranks("Hangzhou metro", metro, fraction) for fraction in (0.1, 0.5)]
        rows.append(chosen_ranks("Indian Pines", indian_pines(arguments.data), 0.1))
        print(table(["data", "observed", "ranks", "held-out error", "seconds"], rows))


if __name__ == "__main__":
    main()
