"""A batch is its points, each moving as it would alone."""

import pickle
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.catalogue import GEOMETRIES, generator, normal, over, relative_error, smooth_cost
from torchlr import ManifoldParameter, linalg, optim
from torchlr import geometry as g


@dataclass(frozen=True)
class Oblique(g.Geometry):
    """Written for one point only, as a user's geometry may be."""

    shape = (4, 3)
    dim = 8

    def from_dense(self, X):
        return X / X.norm(dim=1, keepdim=True)

    def tangent(self, x, u):
        return u - x * (x * u).sum(1, keepdim=True)

    def retract(self, x, u):
        return self.from_dense(x + u)

    def connection(self, x, egrad, u):
        return -(x * egrad).sum(1, keepdim=True) * u


@over([*GEOMETRIES, Oblique()])
def test_each_operation_is_that_of_each_point(space):
    # With a size of 3, the rank of most spaces here, a wrong axis broadcasts without an error.
    batch = g.Batch(space, 2, 3)
    x = batch.random(generator(), torch.float64)
    e, h = normal(*batch.shape, seed=1), normal(*batch.shape, seed=2)
    x = batch.retract(x, 0.1 * batch.tangent(x, h))
    u = batch.project(x, h)
    y = batch.retract(x, 0.1 * u)
    assert batch.contains(x) and batch.dim == 6 * space.dim and torch.equal(batch.pack(*batch.factors(x)), x)
    operations = {
        "gradient": lambda s, x, e, u, y: s.gradient(x, e),
        "project": lambda s, x, e, u, y: s.project(x, e),
        "hessian": lambda s, x, e, u, y: s.hessian(x, e, u, u),
        "retract": lambda s, x, e, u, y: s.dense(s.rescale(s.retract(x, u), 0.5)),
        "transport": lambda s, x, e, u, y: s.transport(x, y, u),
        "from_dense": lambda s, x, e, u, y: s.dense(s.from_dense(s.dense(x) + 0.1)),
    }
    points = list(zip(*(tensor.flatten(0, 1) for tensor in (x, e, u, y)), strict=True))
    for name, operation in operations.items():
        alone = torch.stack([operation(space, *point) for point in points])
        assert relative_error(operation(batch, x, e, u, y).flatten(0, 1), alone) < 1e-9, name
    assert float(batch.inner(x, u, u)) == pytest.approx(sum(float(space.inner(p, v, v)) for p, _, v, _ in points))


@over([g.Sphere(4), g.Stiefel(5, 2), g.Embedded(5, 4, 2), g.SPD(3), g.Tucker((3, 3, 2), 2), Oblique()])
def test_taylor_slopes(space):
    batch = g.Batch(space, 3)
    assert g.check_gradient(batch, smooth_cost(batch)) == pytest.approx(2, abs=0.1)
    assert g.check_hessian(batch, smooth_cost(batch)) == pytest.approx(3, abs=0.2)
    assert g.check_retraction(batch) > 1.9


@pytest.mark.parametrize("method", ["rcg", "rlbfgs", "rtr"])
def test_minimize_finds_the_leading_eigenvector_of_each_matrix(method):
    A, batch = normal(5, 4, 4) @ normal(5, 4, 4).mT, g.Batch(g.Sphere(4), 5)
    x = ManifoldParameter(batch.random(generator(1), torch.float64), batch)
    result = optim.minimize(lambda: -(x.unsqueeze(1) @ A @ x.unsqueeze(2)).sum(), [x], method)
    assert result.converged and -result.loss == pytest.approx(float(torch.linalg.eigvalsh(A)[:, -1].sum()))


@over([g.Sphere(3), g.Stiefel(4, 2), g.SPD(2), g.Polar(4, 3, 2), Oblique()])
def test_one_stray_point_is_noticed(space):
    batch = g.Batch(space, 500)
    x = batch.random(generator())
    x[7].view(-1)[1] += 0.01
    assert not batch.contains(x) and not batch.contains(x[8:])


@given(st.integers(1, 6), st.integers(0, 3), st.lists(st.sampled_from([0, 1e-9, 0.01, 0.1, 3]), min_size=1, max_size=4))
def test_polar_factors_near_and_far_are_those_of_the_svd(p, extra, steps):
    shape = len(steps), p + extra, p
    A = torch.linalg.qr(normal(*shape)).Q + torch.tensor(steps).view(-1, 1, 1) * normal(*shape, seed=1)
    U, _, Vh = torch.linalg.svd(A, full_matrices=False)
    assert relative_error(linalg.polar(A), U @ Vh) < 1e-13


def test_batches_nest_pickle_and_name_misuse():
    batch = g.Batch(g.Batch(g.Sphere(4), 3), 2)
    assert batch == g.Batch(g.Sphere(4), 2, 3) == pickle.loads(pickle.dumps(batch))
    assert repr(batch) == "Batch(Sphere(n=4), 2, 3)"
    with pytest.raises(TypeError, match="number of points"):
        g.Batch(g.Sphere(4))
    with pytest.raises(TypeError, match="must be a torchlr geometry"):
        g.Batch(3, g.Sphere(4))
    with pytest.raises(ValueError, match="at least 1"):
        g.Batch(g.Sphere(4), 0)
    with pytest.raises(ValueError, match="needs leading axes"):
        batch.from_dense(torch.ones(3, 2, 4))

    class Branching(g.Sphere):
        def tangent(self, x, u):
            return u if x[0] > 0 else -u

    with pytest.raises(TypeError, match="broadcasts = True"):
        g.Batch(Branching(2), 3).tangent(torch.ones(3, 2), torch.ones(3, 2))
