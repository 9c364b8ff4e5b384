"""The laws that every geometry obeys."""

import copy
import pickle

import pytest
import torch
from torch.autograd.functional import jacobian, jvp, vhp, vjp

from tests.catalogue import GEOMETRIES, generator, normal, over, relative_error, represented, smooth_cost
from torchlr import geometry as g

pytestmark = over(GEOMETRIES)


@pytest.fixture
def x(space):
    """A point that a step has taken away from any special form, such as a diagonal middle factor."""
    start = space.random(generator(3), torch.float64)
    return space.retract(start, 0.1 * space.tangent(start, normal(*space.shape, seed=4)))


def direction(space, x, seed):
    return space.project(x, normal(*space.shape, seed=seed))


def basis_images(function, space):
    basis = torch.eye(torch.Size(space.shape).numel(), dtype=torch.float64)
    return torch.stack([function(e.view(space.shape)).flatten() for e in basis], 1)


def test_points_belong(space, x):
    assert space.contains(x) and x.is_contiguous()
    assert space.contains(space.retract(x, direction(space, x, 1)))
    assert not space.contains(x * torch.nan)
    assert not space.contains(x[1:])
    assert torch.equal(space.pack(*space.factors(x)), x)


def test_from_dense_inverts_dense(space, x):
    assert relative_error(space.dense(space.from_dense(space.dense(x))), space.dense(x)) < 1e-12


def test_gradient_slope(space, x):
    assert g.check_gradient(space, smooth_cost(space), x) == pytest.approx(2, abs=0.1)


def test_hessian_slope(space, x):
    assert g.check_hessian(space, smooth_cost(space), x) == pytest.approx(3, abs=0.2)


def test_retraction_slope(space, x):
    assert g.check_retraction(space, x) > 1.9


def test_hessian_is_symmetric(space, x):
    cost, u, v = smooth_cost(space), direction(space, x, 1), direction(space, x, 2)
    egrad = vjp(cost, x)[1]
    Hu, Hv = (space.hessian(x, egrad, vhp(cost, x, w)[1], w) for w in (u, v))
    assert float(space.inner(x, Hu, v)) == pytest.approx(float(space.inner(x, u, Hv)), rel=1e-9)
    assert relative_error(space.project(x, Hu), Hu) < 1e-10


def test_projection_is_idempotent_with_rank_dim(space, x):
    P = basis_images(lambda u: space.project(x, u), space)
    assert relative_error(P @ P, P) < 1e-10
    assert torch.linalg.matrix_rank(P, rtol=1e-9) == space.dim


def test_projection_removes_exactly_the_vertical_space(space, x):
    """The vertical space is found independently: tangent vectors that leave the matrix unchanged."""
    left, values, _ = torch.linalg.svd(basis_images(lambda u: space.tangent(x, u), space))
    tangents = left[:, values > 1e-9]
    motion = jacobian(lambda y: represented(space, y).flatten(), x).flatten(1) @ tangents
    values, vectors = torch.linalg.eigh(motion.T @ motion)
    verticals = (tangents @ vectors[:, values < 1e-12 * values[-1]]).T
    assert len(verticals) == tangents.shape[1] - space.dim
    u = direction(space, x, 1)
    for vertical in verticals:
        assert abs(space.inner(x, u, vertical.view_as(x))) < 1e-9 * space.norm(x, u)
        assert space.project(x, vertical.view_as(x)).norm() < 1e-9


def test_gradient_of_any_cost_is_tangent_and_represents_its_derivative(space, x):
    egrad, u = normal(*space.shape, seed=7), space.tangent(x, normal(*space.shape, seed=8))
    grad = space.gradient(x, egrad)
    assert relative_error(space.tangent(x, grad), grad) < 1e-10
    assert float(space.inner(x, grad, u)) == pytest.approx(float((egrad * u).sum()), rel=1e-9)


def test_transport_is_horizontal_and_continuous(space, x):
    u, y = direction(space, x, 1), space.retract(x, 1e-6 * direction(space, x, 2))
    moved = space.transport(x, y, u)
    assert relative_error(space.project(y, moved), moved) < 1e-10
    assert relative_error(jvp(space.dense, y, moved)[1], jvp(space.dense, x, u)[1]) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_narrow_dtypes_under_autocast(space, x, dtype):
    egrad, eps = normal(*space.shape, seed=1), torch.finfo(dtype).eps
    expected = space.retract(x, -1e-3 * space.gradient(x, egrad))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        y = space.retract(x.to(dtype), -1e-3 * space.gradient(x.to(dtype), egrad.to(dtype)))
    assert y.dtype == dtype
    assert relative_error(space.dense(y.double()), space.dense(expected)) < 30 * eps
    assert space.contains(space.random(generator(), dtype))


def test_random_leaves_the_global_generator_alone(space):
    before = torch.get_rng_state()
    assert torch.equal(space.random(generator(2)), space.random(generator(2)))
    assert torch.equal(torch.get_rng_state(), before)


def test_copies_behave_alike(space, x):
    u = normal(*space.shape)
    for twin in (copy.deepcopy(space), pickle.loads(pickle.dumps(space))):
        assert torch.equal(twin.gradient(x, u), space.gradient(x, u))
