"""Seeded inputs, and how results are compared."""

import torch
from torch import Tensor

from ..geometry import Geometry, Grassmann
from ..linalg import real_coordinates


def generator(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def normal(*shape: int, seed: int = 0, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.randn(shape, generator=generator(seed), dtype=dtype, device="cpu")


def relative_error(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).detach().norm() / expected.detach().norm())


def represented(space: Geometry, x: Tensor) -> Tensor:
    """What a point stands for, whichever representative it is."""
    return x @ x.mH if isinstance(space, Grassmann) else space.dense(x)


def smooth_cost(X: Tensor, seed: int = 1) -> Tensor:
    """A cost with no special structure."""
    X = real_coordinates(X) if X.is_complex() else X
    target, weights = normal(*X.shape, seed=seed).to(X), normal(*X.shape, seed=seed + 1).abs().to(X) + 0.5
    return (weights * (X - target) ** 2).sum() + X.sin().sum()
