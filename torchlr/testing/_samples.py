"""Seeded inputs, and how results are compared."""

import torch
from torch import Tensor

from ..geometry import Geometry, Grassmann


def generator(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64, device="cpu")


def relative_error(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).detach().norm() / expected.detach().norm())


def represented(space: Geometry, x: Tensor) -> Tensor:
    """What a point stands for, whichever representative it is."""
    return x @ x.T if isinstance(space, Grassmann) else space.dense(x)


def smooth_cost(X: Tensor, seed: int = 1) -> Tensor:
    """A cost with no special structure."""
    target, weights = normal(*X.shape, seed=seed).to(X), normal(*X.shape, seed=seed + 1).abs().to(X) + 0.5
    return (weights * (X - target) ** 2).sum() + X.sin().sum()
