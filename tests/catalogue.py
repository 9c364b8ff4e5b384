"""Every geometry and metric, small enough for dense references. A new geometry joins every suite here."""

import pytest
import torch

from torchlr import geometry as g
from torchlr.testing import _samples
from torchlr.testing._samples import generator, normal, relative_error, represented

__all__ = ["generator", "normal", "relative_error", "represented"]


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
    g.Rotations(3),
    g.Simplex(5),
    g.Sphere(5),
    g.Positive(5),
    g.Euclidean(3, 4),
]
_SKEW = normal(6, 6, seed=6) / 10
COMPLEX = [
    *(space for space in GEOMETRIES if space.dim_if_complex and space != g.PSDPolar(6, 3, 1.0)),
    g.Unitary(3),
    g.Grassmann(6, 2, torch.complex(MASS, _SKEW - _SKEW.T)),
]


def distinct(geometries):
    """The first of each kind and metric: enough for an optimizer's tests, since the contract tries the variants."""
    kinds = {(type(space), getattr(space, "metric", None)): space for space in reversed(geometries)}
    return list(kinds.values())[::-1]


def over(geometries):
    return pytest.mark.parametrize("space", geometries, ids=repr)


def smooth_cost(space, seed=1):
    return lambda x: _samples.smooth_cost(represented(space, x), seed)
