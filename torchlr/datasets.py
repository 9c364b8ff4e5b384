"""The random completion problems of the papers, made without forming the matrix."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import check_integer, check_number, check_rank
from ._memory import require_memory
from .data import Observations
from .linalg import orthonormal
from .sparse import pair_products

__all__ = ["CompletionProblem", "low_rank_matrix"]


@dataclass(frozen=True)
class CompletionProblem:
    """Samples of the matrix G Hᵀ: `train`, with any noise, and exact `test` entries that it does not hold."""

    train: Observations
    test: Observations
    G: Tensor
    H: Tensor

    def error(self, model: Any) -> float:
        """The relative error of a fitted model on the test entries."""
        predicted = model.predict(self.test.rows, self.test.cols).to(self.test.values)
        return float((predicted - self.test.values).norm() / self.test.values.norm())


def low_rank_matrix(
    n: int,
    m: int,
    rank: int,
    oversampling: float = 3.0,
    *,
    condition_number: float | None = None,
    noise: float = 0.0,
    min_entries: int = 0,
    test_size: int = 10_000,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
) -> CompletionProblem:
    """A random `n` x `m` matrix of one `rank`, sampled uniformly without repeats, in random order.

    Args:
        oversampling: training entries per degree of freedom, of which there are (n + m − rank) · rank.
        condition_number: makes the singular values fall geometrically by this factor in all. By default the
            factors are standard Gaussian.
        noise: the norm of Gaussian noise on the training entries, relative to theirs.
        min_entries: the fewest training entries in any row or column.
        test_size: how many test entries to draw, if that many are left.
        dtype: if it is complex, so are the factors and the noise, and the matrix is G Hᴴ.
    """
    rank = check_rank(rank, check_integer("n", n), check_integer("m", m))
    count = round(check_number("oversampling", oversampling, positive=True) * (n + m - rank) * rank)
    if not 0 < count < n * m:
        raise ValueError(f"oversampling {oversampling} asks for {count} of the {n * m} entries; some must be left")
    if check_integer("min_entries", min_entries, 0) * max(n, m) > count:
        raise ValueError(f"{count} entries cannot give min_entries={min_entries} to every row and column")
    require_memory(64.0 * count, f"a problem with {count} entries")
    random = np.random.default_rng(check_integer("seed", seed, 0))

    def normal(*shape: int) -> Tensor:
        numbers = torch.from_numpy(random.standard_normal((*shape, 1 + dtype.is_complex)))
        return torch.view_as_complex(numbers / 2**0.5) if dtype.is_complex else numbers.squeeze(-1)

    G, H = normal(n, rank), normal(m, rank)
    if condition_number is not None:
        if check_number("condition_number", condition_number) < 1:
            raise ValueError(f"condition_number must be at least 1, got {condition_number}")
        spectrum = torch.logspace(0, -math.log10(condition_number), rank, dtype=torch.float64, device="cpu")
        G, H = orthonormal(G) * spectrum * math.sqrt(n * m), orthonormal(H)

    cells = _distinct_cells(random, n * m, min(count + check_integer("test_size", test_size), n * m))
    if min_entries:
        cells = _with_minimum(random, cells, count, (n, m), min_entries)
    rows, cols = (torch.from_numpy(index) for index in np.divmod(cells, m))
    values = pair_products(rows, cols, G, H)
    if check_number("noise", noise):
        error = normal(count)
        values[:count] += error * (noise * values[:count].norm() / error.norm())
    train, test = (
        Observations(rows[part], cols[part], values[part].to(dtype), (n, m))
        for part in (slice(count), slice(count, None))
    )
    return CompletionProblem(train, test, G.to(dtype), H.to(dtype))


def _distinct_cells(random: np.random.Generator, total: int, count: int) -> np.ndarray:
    if total <= 4 * count:
        return random.permutation(total)[:count]
    cells = np.empty(0, np.int64)
    while len(cells) < count:
        cells = np.sort(np.concatenate([cells, random.integers(total, size=count - len(cells))]))
        cells = cells[np.diff(cells, prepend=-1) > 0]
    return random.permutation(cells)


def _with_minimum(
    random: np.random.Generator, cells: np.ndarray, count: int, shape: tuple[int, int], minimum: int
) -> np.ndarray:
    """Move training entries from rows or columns that can spare them to those that are short."""
    pairs = np.stack(np.divmod(cells[:count], shape[1]))
    taken = set(cells[:count].tolist())
    for axis, side in enumerate(shape):
        counts, attempts = np.bincount(pairs[axis], minlength=side), 0
        for short in np.flatnonzero(counts < minimum):
            while counts[short] < minimum:
                if (attempts := attempts + 1) > 1000 * count:
                    raise ValueError(f"found no way to give min_entries={minimum} to every row and column")
                entry = random.integers(count)
                moved = pairs[:, entry].copy()
                donor, moved[axis] = moved[axis], short
                if counts[donor] > minimum and (cell := int(moved[0] * shape[1] + moved[1])) not in taken:
                    taken.add(cell)
                    pairs[:, entry] = moved
                    counts[donor] -= 1
                    counts[short] += 1
    train = pairs[0] * shape[1] + pairs[1]
    return np.concatenate([train, cells[count:][~np.isin(cells[count:], train)]])
