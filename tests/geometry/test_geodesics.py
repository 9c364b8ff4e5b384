"""`exp`, `log` and `distance`, against what defines them and against SciPy."""

import contextlib
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.catalogue import COMPLEX, GEOMETRIES, MASS, distinct, generator, normal, over, relative_error, represented
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g
from torchlr.linalg import dot

WITH_LOG = [
    *(g.SPD(3, metric) for metric in ("affine", "log_euclidean", "flat")),
    *(g.Grassmann(6, 2), g.Grassmann(6, 4, MASS), g.Orthogonal(4), g.Orthogonal(3), g.Stiefel(6, 6, MASS)),
    *(g.Sphere(4), g.Positive(3), g.Euclidean(2, 3), g.PSDFlat(5, 2), g.Batch(g.SPD(2), 2), g.Simplex(4)),
]


def start(space, seed=0, length=0.4):
    x = space.random(generator(seed), torch.float64)
    u = space.project(x, normal(*space.shape, seed=seed + 1))
    return x, u * length / space.norm(x, u)


@over([*WITH_LOG, g.Stiefel(6, 3), g.Stiefel(6, 2, MASS.to_sparse())])
def test_exp_has_the_velocity_and_the_acceleration_of_a_geodesic(space):
    (x, u), h, e = start(space), 1e-4, normal(*space.shape, seed=5)
    assert relative_error((space.exp(x, h * u) - space.exp(x, -h * u)) / (2 * h), u) < 1e-7
    before, y, after = (space.exp(x, t * u) for t in (1 - h, 1, 1 + h))
    velocity, acceleration = (after - before) / (2 * h), (after - 2 * y + before) / h**2
    expected = (space.connection(y, e, velocity) * velocity).sum()
    assert space.contains(y) and float((e * acceleration).sum()) == pytest.approx(float(expected), abs=1e-5)


@over(WITH_LOG)
@pytest.mark.parametrize("length", [1e-6, 0.4])
def test_log_inverts_exp(space, length):
    x, u = start(space, length=length)
    y = space.exp(x, u)
    assert relative_error(space.log(x, y), u) < 1e-7
    assert float(space.distance(y, x)) == pytest.approx(length, rel=1e-7)


@given(st.sampled_from(WITH_LOG), st.integers(0, 99))
def test_far_points_are_joined_and_obey_the_triangle_inequality(space, seed):
    points = g.Batch(space, 3).random(generator(seed), torch.float64)
    if isinstance(space, g.Stiefel) and space.n == space.p:
        points[..., 0] *= torch.linalg.det(points).sign().unsqueeze(1)
    x, y, _ = points
    assert relative_error(represented(space, space.exp(x, space.log(x, y))), represented(space, y)) < 1e-9
    table = space.distance(points.unsqueeze(1), points)
    assert float(table[0, 1]) == pytest.approx(float(space.distance(x, y))) and relative_error(table.T, table) < 1e-7
    assert table[0, 2] <= table[0, 1] + table[1, 2] + 1e-9


@over([space for space in WITH_LOG if space.dim_if_complex])
def test_complex_points_are_joined(space):
    x, y = g.Batch(space, 2).random(generator(), torch.complex128)
    assert relative_error(represented(space, space.exp(x, space.log(x, y))), represented(space, y)) < 1e-9


def assert_derivative(function, at, direction):
    """Autograd's derivative along one direction, against central differences."""
    weights = normal(*(image := function(at)).shape, seed=3, dtype=image.dtype)
    gradient = torch.autograd.functional.vjp(function, at, weights)[1]
    change = (function(at + 1e-6 * direction) - function(at - 1e-6 * direction)) / 2e-6
    assert float(dot(gradient, direction)) == pytest.approx(float(dot(weights, change)), rel=1e-6, abs=1e-7)


def degenerate(space, dtype):
    """A point whose singular values or eigenvalues are all equal, and two tangent vectors."""
    x = space.random(generator(), dtype)
    if isinstance(space, g.FixedRank | g.SPD | g.PSDFlat | g.PSDPolar):
        x = space.from_dense(torch.eye(*space.dense(x).shape, dtype=dtype))
    return x, *(space.tangent(x, normal(*space.shape, seed=seed, dtype=dtype)) for seed in (1, 2))


@pytest.mark.parametrize("length", [0, 0.3])
@pytest.mark.parametrize(
    ("space", "dtype"),
    [(s, torch.float64) for s in GEOMETRIES] + [(s, torch.complex128) for s in distinct(COMPLEX)],
    ids=str,
)
def test_steps_and_geodesics_have_gradients_at_equal_eigenvalues_and_at_zero(space, dtype, length):
    x, u, v = degenerate(space, dtype)

    def moved(step):
        """The point, as a function of a vector that need not be tangent."""
        return space.retract(x, space.tangent(x, step))

    assert_derivative(lambda step: represented(space, moved(step)), length * u, v)
    assert_derivative(lambda start: represented(space, space.retract(start, length * u)), x, v)
    with contextlib.suppress(NotImplementedError):
        assert_derivative(lambda step: space.exp(x, step), length * u, v)
        assert_derivative(lambda start: space.exp(start, length * u), x, v)
        y = space.exp(x, length * space.project(x, u) / (1 + space.norm(x, u)))
        assert_derivative(lambda end: space.log(x, end), y, space.tangent(y, v))
        assert_derivative(lambda start: space.log(start, y), x, v)
        assert_derivative(lambda start: space.distance(start, y) ** 2, x, v)


@over([g.SPD(3), g.SPD(3, "log_euclidean"), g.SPD(3, "flat"), g.Embedded(5, 4, 2), g.Stiefel(4, 2)])
def test_a_step_has_second_derivatives(space):
    x, u = start(space)

    def stepped(t):
        return space.dense(space.retract(x + t[0] * u, t[1] * u))

    assert torch.autograd.gradgradcheck(stepped, torch.tensor([0.0, 1.0], dtype=x.dtype, requires_grad=True))


def test_the_nearest_rotation_is_kabschs_and_is_differentiable():
    noisy, space = normal(6, 3, 3), g.Batch(g.Rotations(3), 6)
    expected = [Rotation.align_vectors(X.T, torch.eye(3))[0].as_matrix() for X in noisy]
    assert (noisy.det() < 0).any() and relative_error(space.from_dense(noisy), torch.tensor(np.stack(expected))) < 1e-12
    W = ManifoldParameter(space.random(generator(), noisy.dtype), space)
    assert optim.minimize(lambda: (W - noisy).square().sum(), [W], "rtr").converged
    assert relative_error(W, space.from_dense(noisy)) < 1e-6 and not space.contains(-W)
    for X in (noisy, W.detach()):
        assert_derivative(space.from_dense, X, normal(6, 3, 3, seed=1))


def test_distances_match_scipy():
    x, y = g.Batch(g.Grassmann(7, 3), 2).random(generator(), torch.float64)
    assert float(g.Grassmann(7, 3).distance(x, y)) == pytest.approx(math.hypot(*scipy.linalg.subspace_angles(x, y)))
    x, y = g.Batch(g.SPD(4), 2).random(generator(), torch.float64)
    exponents = map(math.log, scipy.linalg.eigvalsh(x, y))
    assert float(g.SPD(4).distance(x, y)) == pytest.approx(math.hypot(*exponents))
    bures = (x + y).trace() - 2 * scipy.linalg.sqrtm((x @ y).numpy()).trace()
    assert float(g.SPD(4, "flat").distance(x, y)) ** 2 == pytest.approx(float(bures))


@over(WITH_LOG)
def test_a_squared_distance_is_a_smooth_cost(space):
    x, u = start(space, seed=2)
    y = space.exp(x, u)
    assert g.check_gradient(space, lambda z: space.distance(z, y) ** 2, x) > 1.9
    assert g.check_gradient(space, lambda z: space.distance(x, z) ** 2, y) > 1.9
    gradient = torch.autograd.functional.vjp(lambda z: space.distance(z, x) ** 2, x)[1]
    assert gradient.norm() < 1e-7


@pytest.mark.parametrize("method", ["rcg", "rtr"])
@pytest.mark.parametrize("metric", ["affine", "log_euclidean"])
def test_a_karcher_mean_from_equal_eigenvalues(metric, method):
    space, data = g.SPD(3, metric), normal(5, 3).exp()
    mean = ManifoldParameter(torch.eye(3, dtype=torch.float64), space)
    assert optim.minimize(lambda: space.distance(mean, data.diag_embed()).square().sum(), [mean], method).converged
    assert relative_error(mean, data.log().mean(0).exp().diag()) < 1e-6


@pytest.mark.parametrize(
    ("space", "opposite", "length"),
    [
        (g.Sphere(4), torch.neg, math.pi),
        (g.Orthogonal(4), torch.neg, 2 * math.pi),
        (g.Orthogonal(3), lambda x: x * torch.tensor([-1, 1, -1]), 2**0.5 * math.pi),
        (g.Grassmann(4, 2), lambda x: torch.linalg.svd(x).U[:, 2:], math.pi / 2**0.5),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_where_many_geodesics_are_shortest_log_gives_one(space, opposite, length, dtype):
    y = opposite(x := space.random(generator(), dtype))
    assert float(space.distance(x, y)) == pytest.approx(length, rel=1e-5)
    assert relative_error(represented(space, space.exp(x, space.log(x, y))), represented(space, y)) < 1e-5


def test_what_has_no_closed_form_or_no_path_is_refused():
    for space in (g.Stiefel(4, 2), g.TwoFactor(4, 3, 2)):
        with pytest.raises(NotImplementedError, match="closed form"):
            space.distance(space.random(), space.random())
    with pytest.raises(ValueError, match="determinants differ"):
        g.Orthogonal(3).log(torch.eye(3), -torch.eye(3))
