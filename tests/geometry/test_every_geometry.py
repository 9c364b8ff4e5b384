"""Every geometry passes the contract of `torchlr.testing`, and one that breaks it is caught."""

import pytest
import torch

from tests.catalogue import COMPLEX, GEOMETRIES, MASS, distinct, generator, over
from torchlr import ManifoldParameter
from torchlr import geometry as g
from torchlr.testing import GeometryContract


@over(GEOMETRIES)
class TestGeometries(GeometryContract):
    pass


@over([*distinct(COMPLEX), g.Stiefel(6, 3, MASS, "qr"), COMPLEX[-1]])
class TestComplexGeometries(GeometryContract):
    @pytest.fixture
    def dtype(self):
        return torch.complex128


@over([g.Tucker((3, 3, 3), 2), g.Positive(3), g.Simplex(3), g.Rotations(3), g.Batch(g.Rotations(3), 2)])
def test_what_stays_real_says_so(space):
    x = space.random().to(torch.complex64)
    for use in (lambda: space.random(dtype=x.dtype), lambda: space.retract(x, x), lambda: ManifoldParameter(x, space)):
        with pytest.raises(TypeError, match="is a real manifold"):
            use()


def test_a_wrong_projection_breaks_the_contract():
    class Careless(g.Sphere):
        def tangent(self, x, u):
            return u - 0.9 * x * (x * u).sum()

    with pytest.raises(AssertionError):
        x = (space := Careless(4)).random(generator(), torch.float64)
        GeometryContract().test_projection_is_idempotent_with_rank_dim(space, x)
