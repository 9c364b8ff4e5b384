"""Every geometry and metric, small enough for dense references. A new geometry joins every suite here."""

import pytest
import torch

from torchlr import geometry as g


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def relative_error(actual, expected):
    return float((actual - expected).detach().norm() / expected.detach().norm())


MASS = normal(6, 6, seed=5) @ normal(6, 6, seed=5).T / 6 + torch.eye(6)


def fixed_rank(n, m, rank):
    return [
        *(g.TwoFactor(n, m, rank, metric) for metric in ("tuned", "natural", "euclidean")),
        *(g.ThreeFactor(n, m, rank, metric) for metric in ("tuned", "natural")),
        *(g.SubspaceProjection(n, m, rank, metric) for metric in ("natural", "euclidean")),
        g.Polar(n, m, rank),
        g.Embedded(n, m, rank),
    ]


GEOMETRIES = [
    *fixed_rank(7, 5, 3),
    *(
        g.Tucker(shape, ranks, metric)
        for shape, ranks in [((5, 4, 3), (3, 2, 2)), ((3, 4, 2, 3), (2, 3, 2, 1))]
        for metric in ("tuned", "embedded")
    ),
    g.PSDFlat(6, 3),
    *(g.PSDPolar(6, 3, weight) for weight in (0.5, 0.2, 0.0, 1.0)),
    *(g.SPD(4, metric) for metric in ("affine", "log_euclidean", "flat")),
    *(
        kind(6, 3, B, retraction)
        for kind in (g.Stiefel, g.Grassmann)
        for B in (None, MASS)
        for retraction in ("polar", "qr")
    ),
    g.Stiefel(6, 2, MASS.to_sparse()),
    g.Orthogonal(4),
    g.Sphere(5),
    g.Positive(5),
    g.Euclidean(3, 4),
]


def over(geometries):
    return pytest.mark.parametrize("space", geometries, ids=repr)


def represented(space, x):
    """What a point stands for, whichever representative it is."""
    return x @ x.T if isinstance(space, g.Grassmann) else space.dense(x)


def smooth_cost(space, seed=1):
    """A cost of the represented matrix with no special structure."""
    shape = represented(space, space.random(generator(), torch.float64)).shape
    target, weights = normal(*shape, seed=seed), normal(*shape, seed=seed + 1).abs() + 0.5

    def cost(x):
        X = represented(space, x)
        return (weights.to(x) * (X - target.to(x)) ** 2).sum() + X.sin().sum()

    return cost
