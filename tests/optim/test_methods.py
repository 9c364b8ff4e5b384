"""Every method on every geometry, judged against dense solvers and known rates."""

import itertools

import pytest
import torch
from torch import nn

from tests.catalogue import GEOMETRIES, MASS, distinct, fixed_rank, generator, normal, over, relative_error, represented
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g

METHODS = ["rcg", "rgd", "rlbfgs", "rtr"]
KINDS = distinct(GEOMETRIES)


def nearby_target(space):
    """A start, and the squared distance to a matrix that can be reached from it."""
    x = space.random(generator(), torch.float64)
    target = represented(space, space.retract(x, 0.1 * space.project(x, normal(*space.shape, seed=1))))
    W = ManifoldParameter(x, space)
    return W, lambda: (represented(space, W) - target).square().sum()


@pytest.mark.parametrize(
    ("space", "method"),
    [
        *itertools.product(KINDS, ["rcg", "rlbfgs", "rtr"]),
        *zip((space for space in GEOMETRIES if space not in KINDS), itertools.cycle(["rcg", "rlbfgs", "rtr"])),
    ],
    ids=str,
)
def test_minimize_on_every_geometry_beside_a_plain_parameter(space, method):
    W, distance = nearby_target(space)
    bias = nn.Parameter(torch.zeros(3, dtype=torch.float64))
    result = optim.minimize(lambda: distance() + (bias - 1).square().sum(), [W, bias], method, tol=1e-7)
    assert result.status is optim.Status.CONVERGED
    assert result.loss < 1e-9 * result.history[0].loss
    assert space.contains(W)


@pytest.mark.parametrize(
    ("space", "make"),
    [
        *((space, lambda p: optim.RSGD(p, 3e-3, 0.9)) for space in KINDS),
        *zip(KINDS, itertools.cycle([optim.RCG, optim.RLBFGS, optim.RTR])),  # `minimize` tries every pair.
    ],
)
def test_step_on_every_geometry(space, make):
    W, distance = nearby_target(space)
    optimizer, first = make([W]), distance().item()

    def closure():
        optimizer.zero_grad()
        loss = distance()
        loss.backward()
        return loss

    for _ in range(60 if isinstance(optimizer, optim.RSGD) else 6):
        optimizer.step(closure)
    assert distance() < 0.5 * first
    assert space.contains(W)


@over(fixed_rank(9, 7, 2))
def test_trust_regions_find_the_truncated_svd_superlinearly(space):
    A = normal(9, 7, seed=2)
    W = ManifoldParameter(space.random(generator(), torch.float64), space)
    result = optim.minimize(lambda: (W.dense() - A).square().sum(), [W], "rtr", tol=1e-12)
    assert relative_error(W.dense(), space.dense(space.from_dense(A))) < 1e-9
    norms = [record.gradient_norm for record in result.history]
    assert min(after / before for before, after in itertools.pairwise(norms)) < 1e-3
    assert sum(record.metrics.get("hessian_products", 0) for record in result.history) < 400


@pytest.mark.parametrize("line_search", ["wolfe", "armijo"])
@pytest.mark.parametrize(
    "beta", ["polak_ribiere", "fletcher_reeves", "hestenes_stiefel", "dai_yuan", "hager_zhang", "none"]
)
def test_beta_rules_find_generalized_eigenvalues(beta, line_search):
    A, space = torch.arange(1.0, 7).double().diag(), g.Grassmann(6, 2, MASS)
    X = ManifoldParameter(space.random(generator(), torch.float64), space)
    result = optim.minimize(lambda: (X.T @ A @ X).trace(), [X], beta=beta, line_search=line_search, tol=1e-10)
    expected = torch.linalg.eigvals(MASS.inverse() @ A).real.sort().values[:2].sum()
    assert result.converged and result.loss == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize("method", ["rcg", "rlbfgs", "rtr"])
@pytest.mark.parametrize("metric", ["tuned", "euclidean"])
def test_a_penalty_on_the_factors_gives_soft_thresholding(method, metric):
    A, space = normal(8, 6, seed=3), g.TwoFactor(8, 6, 2, metric)
    W = ManifoldParameter(space.random(generator(), torch.float64), space)
    result = optim.minimize(lambda: (W.dense() - A).square().sum() + W.square().sum(), [W], method, tol=1e-10)
    U, s, Vh = torch.linalg.svd(A)
    assert result.converged
    assert relative_error(W.dense(), U[:, :2] * (s[:2] - 1) @ Vh[:2]) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_preconditioner_solves_a_stiff_quadratic_at_once(method):
    stiffness = torch.logspace(0, 6, 50, dtype=torch.float64)
    x = nn.Parameter(normal(50))
    result = optim.minimize(lambda: (stiffness * x**2).sum(), [x], method, preconditioner=lambda u: u / stiffness)
    assert result.converged and result.iterations <= 6


@pytest.mark.parametrize("method", METHODS)
def test_the_units_of_the_loss_do_not_matter(method):
    counts = []
    for scale in (2.0**-40, 1.0, 2.0**40):
        W, distance = nearby_target(g.ThreeFactor(7, 5, 3))
        counts.append(optim.minimize(lambda: scale * distance(), [W], method).iterations)  # noqa: B023
    assert counts[0] == counts[1] == counts[2]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unreachable_tolerance_ends_at_the_precision_limit(method, dtype):
    A, space = normal(9, 7, seed=2).to(dtype), g.TwoFactor(9, 7, 2)
    W = ManifoldParameter(space.random(generator(1), dtype), space)
    result = optim.minimize(lambda: (W.dense() - A).square().sum(), [W], method, tol=0)
    assert result.status is optim.Status.PRECISION_LIMIT
    assert relative_error(W.dense(), space.dense(space.from_dense(A))) < 3e3 * torch.finfo(dtype).eps


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_gradient_is_not_called_converged(method):
    x = nn.Parameter(normal(4))
    result = optim.minimize(lambda: 2 * x.detach().square().sum() - x.square().sum(), [x], method)
    assert result.status is optim.Status.NO_DESCENT and not result.converged


@pytest.mark.parametrize("method", METHODS)
def test_starting_at_the_optimum(method):
    x = nn.Parameter(torch.zeros(3))
    result = optim.minimize(lambda: x.square().sum(), [x], method)
    assert result.converged and result.iterations == 0 and not x.any()


def test_trust_regions_without_double_backward_or_a_connection():
    class Bare(g.Sphere):
        connection = g.Geometry.connection

    A = torch.arange(1.0, 7).double()
    for space, exact in ((Bare(6), True), (g.Sphere(6), False)):
        x = ManifoldParameter(space.random(generator(), torch.float64), space)
        result = optim.minimize(lambda: (A * x**2).sum(), [x], "rtr", exact_hessian=exact)  # noqa: B023
        assert result.iterations < 12 and result.loss == pytest.approx(1, abs=1e-12)


def test_an_objective_with_an_exact_step_is_linear_cg():
    class Quadratic(optim.Objective):
        geometry = g.Euclidean(6)

        def evaluate(self, x):
            return float(x @ MASS @ x / 2 - x.sum()), MASS @ x - 1

        def exact_step(self, x, direction):
            return float((1 - MASS @ x) @ direction / (direction @ MASS @ direction))

    x = torch.zeros(6, dtype=torch.float64)
    assert optim.minimize(Quadratic(), x, tol=1e-10).iterations == 6
    assert relative_error(x, MASS.inverse().sum(1)) < 1e-10
