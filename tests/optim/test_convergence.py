"""`minimize` says that it has converged only where no worthwhile decrease remains, however far it started."""

import random

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn

import torchlr
from tests import catalogue
from tests.catalogue import generator, normal, over, represented
from tests.nn.zoo import GEOMETRIES
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g

every_method = pytest.mark.parametrize("method", ["rcg", "rlbfgs", "rtr"])


@every_method
@pytest.mark.parametrize("scales", [(12, 3e4, 2e5), (1e-4, 1e-6, 1e-2), (1e-2, 1, 12, 3e4, 2e5, 1e3)])
def test_a_covariance_in_raw_units_is_found_from_the_identity(method, scales):
    C, largest = (normal(500, len(scales)) * torch.tensor(scales)).T.cov(), []
    W = ManifoldParameter(torch.eye(len(C), dtype=C.dtype), g.SPD(len(C)))
    watch = [lambda _: largest.append(float(W.max()))]
    result = optim.minimize(lambda: W.logdet() + torch.linalg.solve(W, C).trace(), [W], method, callbacks=watch)
    assert result.converged and (W.diag() / C.diag()).tolist() == pytest.approx([1] * len(C), rel=1e-4)
    assert max(largest) < 1e4 * max(C.max(), 1)


@every_method
@settings(max_examples=12)
@given(st.floats(-8, 8), st.floats(0, 8), st.sampled_from([0.0, 1.0, -3.0]))
def test_neither_the_start_nor_the_units_move_the_answer(method, units, distance, least):
    x = nn.Parameter(10**distance * torch.tensor([2.0, -0.3], dtype=torch.float64))
    result = optim.minimize(lambda: 10**units * (((x - 1) ** 4 + (x - 1) ** 2).sum() + least), [x], method)
    assert result.status is optim.Status.CONVERGED and x.tolist() == pytest.approx([1, 1], abs=1e-5)


@every_method
@pytest.mark.parametrize(
    ("loss", "start", "end"),
    [
        (lambda x: 1e12 * x[0] ** 2 + (x[1] - 1) ** 2, [1, 0], [0, 1]),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [1e3, 1], [1, 1]),
        (lambda x: (x - 1).cosh().sum() - 2, [50, 3], [1, 1]),
        (lambda x: (x**4).sum(), [1, 2], [0, 0]),
    ],
    ids=["stiff", "rosenbrock", "cancelling", "flat at the origin"],
)
def test_one_steep_direction_does_not_hide_the_others(method, loss, start, end):
    x = nn.Parameter(torch.tensor(start, dtype=torch.float64))
    assert optim.minimize(lambda: loss(x), [x], method).status is optim.Status.CONVERGED
    assert x.tolist() == pytest.approx(end, abs=1e-5)


@every_method
def test_a_loss_without_a_minimum_ends_before_it_underflows(method):
    x = nn.Parameter(torch.zeros(2, dtype=torch.float64))
    result = optim.minimize(lambda: nn.functional.softplus(-x).sum(), [x], method)
    assert result.converged and 0 <= result.loss < 1e-100


@over(catalogue.distinct(catalogue.GEOMETRIES))
@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 999))
def test_no_scale_of_the_data_gives_a_false_convergence(space, seed):
    """The distance to a noisy point is homogeneous, so a run from that point at scale one gives every minimum."""
    draw = random.Random(f"{space}{seed}")
    scale, power = 10 ** draw.choice([-8, 8, draw.uniform(-8, 8)]), draw.choice([1, 2])
    start = space.random(generator(seed), torch.float64)
    near = space.retract(start, 0.3 * space.project(start, normal(*space.shape, seed=seed)))
    A = (A := represented(space, near)) + 0.1 * A.std() * normal(*A.shape, seed=seed + 1)
    is_bounded = space.rescale(start, 2.0) is start

    def run(x, scale, method):
        W, own = ManifoldParameter(x.clone(), space), scale if is_bounded else 1
        return optim.minimize(
            lambda: (own * represented(space, W) - scale * A).norm() ** power, [W], method, max_iter=70
        )

    result = run(start, scale, draw.choice(["rcg", "rlbfgs", "rtr"]))
    if result.converged:
        assert result.loss / scale**power <= run(near, 1, "rtr").loss * (1 + 1e-4) + 1e-6**power


@pytest.mark.parametrize(
    ("space", "method", "seed"),
    [(g.PSDPolar(7, 3), "rcg", 1), (g.Polar(7, 7, 3), "rcg", 0), (g.TwoFactor(7, 7, 3, "euclidean"), "rlbfgs", 0)],
)
def test_a_run_that_collapses_to_the_edge_starts_again_from_inside(space, method, seed):
    values, Q = (
        1e-8 * torch.tensor([8.0, 7, 6, 2, 1, 1, 1]).double(),
        g.Orthogonal(7).random(generator(), torch.float64),
    )
    W, bias = ManifoldParameter(space.random(generator(seed), Q.dtype), space), nn.Parameter(torch.zeros(()).double())
    result = optim.minimize(lambda: (W.dense() - Q * values @ Q.T).norm() + 1e-8 * bias**2, [W, bias], method)
    assert result.converged and result.loss == pytest.approx(7**0.5 * 1e-8, rel=1e-6)


@pytest.mark.parametrize(
    ("space", "scale", "method", "dtype"),
    [
        (g.SubspaceProjection(6, 6, 2, "euclidean"), 1e8, "rcg", torch.float64),
        (g.ThreeFactor(6, 6, 2, "natural"), 1e8, "rtr", torch.float32),
        (g.PSDPolar(6, 2), 1e-4, "rlbfgs", torch.float32),
    ],
    ids=["a stiff factor hides the other", "squares overflow", "singular to rounding"],
)
def test_getting_stuck_is_no_convergence(space, scale, method, dtype):
    values = scale * torch.tensor([7.9, 7, 6, 5, 4, 3], dtype=dtype)
    for seed in range(3):
        W = ManifoldParameter(space.random(generator(seed), dtype), space)
        result = optim.minimize(lambda: (W.dense() - values.diag()).square().sum(), [W], method, max_iter=90)  # noqa: B023
        assert not result.converged or result.loss == pytest.approx(86 * scale**2, rel=1e-3)


@every_method
def test_a_minimum_on_the_edge_is_one(method):
    """The nearest probability vector to this one has a zero."""
    x = ManifoldParameter(torch.ones(3).double() / 3, g.Simplex(3))
    assert optim.minimize(lambda: (x - torch.tensor([0.9, 0.5, -1])).square().sum(), [x], method).converged
    assert x.tolist() == pytest.approx([0.7, 0.3, 0], abs=1e-5)


@every_method
@pytest.mark.parametrize(
    ("space", "loss"),
    [(g.TwoFactor(2, 3, 2), torch.trace), (g.SPD(2), lambda X: -X.trace()), (g.Positive(2), lambda x: x.log().sum())],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_loss_that_falls_without_end_is_unbounded(method, space, loss, dtype):
    W = ManifoldParameter(space.random(generator(), dtype), space)
    assert optim.minimize(lambda: loss(W.dense()), [W], method).status is optim.Status.UNBOUNDED and W.isfinite().all()


@pytest.mark.parametrize("narrow", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", [*GEOMETRIES, "orthogonal"])
def test_a_widened_layer_is_put_back_on_its_manifold(name, narrow):
    layer = (
        torchlr.nn.OrthogonalLinear(8, 6) if name == "orthogonal" else torchlr.nn.LowRankLinear(8, 6, 2, geometry=name)
    )
    layer.to(narrow).double()

    def loss():
        return (layer(normal(9, 8)) - 1).square().sum()

    before, result = loss().item(), optim.minimize(loss, layer.parameters(), max_iter=3)
    assert result.history[0].loss == pytest.approx(before, rel=torch.finfo(narrow).eps * 10)
    assert result.loss < before and layer.point.geometry.contains(layer.point)


def test_a_start_that_rounding_does_not_explain_is_refused():
    space = g.Stiefel(5, 2)
    W = ManifoldParameter(1.01 * space.random().double(), space)
    with pytest.raises(ValueError, match="not a point of"):
        optim.minimize(W.sum, [W])


def test_a_run_stays_in_its_half_of_the_orthogonal_group():
    space = g.Orthogonal(4)
    A, start = space.random(dtype=torch.float64), space.random(dtype=torch.float64)
    losses = []
    for sign in (1, -1):
        Q = ManifoldParameter(start * torch.tensor([sign, 1, 1, 1]), space)
        losses.append(optim.minimize(lambda: (Q - A).square().sum(), [Q]).loss)  # noqa: B023
    assert sorted(losses) == pytest.approx([0, 4], abs=1e-9)
