"""Every geometry obeys the laws of `torchlr.testing`, and one that breaks them is caught."""

import pytest
import torch

from tests.catalogue import GEOMETRIES, generator, over
from torchlr import geometry as g
from torchlr.testing import GeometryContract


@over(GEOMETRIES)
class TestGeometries(GeometryContract):
    pass


def test_a_wrong_projection_breaks_the_contract():
    class Careless(g.Sphere):
        def tangent(self, x, u):
            return u - 0.9 * x * (x * u).sum()

    with pytest.raises(AssertionError):
        x = (space := Careless(4)).random(generator(), torch.float64)
        GeometryContract().test_projection_is_idempotent_with_rank_dim(space, x)
