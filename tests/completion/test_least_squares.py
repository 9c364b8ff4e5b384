"""Completion at a given regularization: the objective's derivatives, then recovery by every route."""

import itertools

import pytest
import torch
from torch.autograd.functional import vhp, vjp

from tests.catalogue import fixed_rank, generator, normal, over, relative_error
from torchlr import ManifoldParameter, Observations, complete, geometry, optim, sparse
from torchlr.datasets import low_rank_matrix
from torchlr.objectives import LeastSquares, _sampled_metric
from torchlr.optim import Status

GEOMETRIES = ["two_factor", "three_factor", "polar", "subspace", "embedded"]
EASY = low_rank_matrix(120, 90, 3, 6)


def plain(problem, rank=None, **options):
    return complete(problem.train, rank or problem.G.shape[1], regularization=0, **options)


@over(fixed_rank(7, 5, 2))
@pytest.mark.parametrize("biased", [False, True])
def test_derivatives_match_autograd_on_the_dense_loss(space, biased):
    weights, Y = normal(7, 5, seed=1).clamp_min(0), normal(7, 5, seed=2)
    rows, cols = weights.nonzero(as_tuple=True)
    entries = Observations(rows, cols, Y[rows, cols], (7, 5), weights[rows, cols])._entries()
    problem = LeastSquares(entries, space, ridge=0.3, bias_ridge=0.7, offset=0.5 if biased else None)

    def loss(x):
        point, biases = problem.split(x)
        X = space.dense(point) + (0.5 + biases[:7, None] + biases[7:] if biased else 0)
        two = isinstance(space, geometry.TwoFactor)
        penalty = point.square().sum() if two else 2 * torch.linalg.svdvals(space.factors(point)[1]).sum()
        return (weights * (X - Y) ** 2).sum() + 0.3 * penalty + (0.7 * biases.square().sum() if biased else 0)

    x, u = problem.geometry.random(generator(), torch.float64), normal(*problem.geometry.shape, seed=3)
    value, gradient = problem.evaluate(x)
    assert value == pytest.approx(float(loss(x)))
    assert relative_error(gradient, vjp(loss, x)[1]) < 1e-10
    assert relative_error(problem.hessian(x)(u), vhp(loss, x, u)[1]) < 1e-9
    if isinstance(space, geometry.TwoFactor):
        step = problem.exact_step(x, -gradient)
        assert loss(x - step * gradient) <= min(loss(x - step * t * gradient) for t in (0.3, 0.999, 1.001, 3))


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("optimizer", ["rcg", "rgd", "rlbfgs", "rtr", "rsgd"])
def test_every_geometry_with_every_optimizer_recovers(name, optimizer):
    model = plain(EASY, geometry=name, optimizer=optimizer, tol=1e-8)
    assert model.result.status is Status.CONVERGED and EASY.error(model) < 1e-6
    assert model.result.loss == pytest.approx(float(EASY.train.squared_error(*model.factors())), rel=1e-4)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_trust_regions_are_superlinear(name):
    history = plain(EASY, geometry=name, optimizer="rtr", tol=1e-12).result.history
    rates = [(after.loss / before.loss) ** 0.5 for before, after in itertools.pairwise(history)]
    assert len(history) < 25 and min(rates[-2:]) < 1e-3
    assert sum(record.metrics.get("hessian_products", 0) for record in history) < 250


@pytest.mark.parametrize("name", GEOMETRIES)
def test_trust_regions_from_a_random_start(name):
    problem = low_rank_matrix(1000, 1000, 5, 5, seed=8)
    result = plain(problem, geometry=name, optimizer="rtr", init="random", tol=1e-10, max_iter=40).result
    assert result.status is Status.CONVERGED


@pytest.mark.parametrize("init", ["spectral", "random", "lmafit", "submatrix", "annealed"])
@pytest.mark.parametrize("shape", [(40, 600), (600, 40)])
def test_every_start_recovers(init, shape):
    problem = low_rank_matrix(*shape, 2, 8)
    assert problem.error(plain(problem, init=init)) < 1e-9


@pytest.mark.parametrize("name", [None, *GEOMETRIES])
def test_a_full_matrix_is_soft_thresholded(name):
    A = normal(20, 15)
    U, s, Vh = torch.linalg.svd(A)
    model = complete(A, 3, regularization=1.5, biases=False, geometry=name, tol=1e-14)
    assert relative_error(model.dense(), U[:, :3] * (s[:3] - 1.5) @ Vh[:3]) < 1e-4


@pytest.mark.parametrize("name", [None, *GEOMETRIES])
def test_biases_are_recovered(name):
    truth = EASY.G @ EASY.H.T + 3 + normal(120, 1) + normal(90, seed=1)
    data = truth.masked_fill(normal(120, 90, seed=2) > 0, torch.nan)
    assert relative_error(complete(data, 3, regularization=0, biases=True, geometry=name).dense(), truth) < 1e-8


def test_a_weight_is_a_repeat_and_zero_weight_is_absence():
    data = low_rank_matrix(30, 20, 2, 4, noise=0.1).train
    times = torch.arange(len(data)) % 3
    weighted = Observations(data.rows, data.cols, data.values.where(times > 0, 1e9), data.shape, times)
    repeated = Observations(*(v.repeat_interleave(times) for v in (data.rows, data.cols, data.values)), data.shape)
    first, second = (complete(form, 2, regularization=0.5, tol=1e-14).dense() for form in (weighted, repeated))
    assert relative_error(first, second) < 1e-4


@pytest.mark.parametrize("name", [None, "embedded"])
def test_noise_is_reported_at_the_error_that_theory_gives(name):
    """At OS 3, the error is about ε / √(OS − 1) (Vandereycken's Table 2 has 0.72 ε)."""
    problem = low_rank_matrix(600, 600, 15, 3, noise=1e-4)
    model = plain(problem, geometry=name)
    assert model.result.status is Status.NOISE_LEVEL and model.result.iterations < 80
    assert problem.error(model) == pytest.approx(0.72e-4, rel=0.05)


@pytest.mark.parametrize(("oversampling", "condition_number"), [(1.5, 10), (1.7, 1e5), (3, 1e4)])
def test_scarce_and_ill_conditioned_samples(oversampling, condition_number):
    problem = low_rank_matrix(300, 300, 5, oversampling, condition_number=condition_number, min_entries=5)
    assert problem.error(plain(problem)) < 1e-8


@pytest.mark.parametrize("name", [None, *GEOMETRIES])
@pytest.mark.parametrize("limit", [None, 6])
def test_growth_stops_at_the_true_rank(name, limit):
    model = complete(EASY.train, limit, regularization=0, geometry=name, rank_strategy="grow")
    assert model.rank == 3 and EASY.error(model) < 1e-9


@pytest.mark.parametrize("held_out", [False, True])
def test_growth_does_not_fit_noise(held_out):
    problem = low_rank_matrix(120, 90, 3, 8, noise=0.2)
    validation = problem.test if held_out else None
    assert complete(problem.train, regularization=0, rank_strategy="grow", validation=validation).rank == 3


def test_lrgeomcg_from_a_random_start_matches_its_published_count():
    """Vandereycken's Table 1: 54.5 iterations to 1e-12 at n = 1000, rank 40, OS 3."""
    result = plain(low_rank_matrix(1000, 1000, 40, 3), geometry="embedded", init="random", tol=1e-12).result
    assert result.status is Status.CONVERGED and result.iterations == pytest.approx(54.5, rel=0.15)


def test_validation_keeps_the_best_iterate():
    problem = low_rank_matrix(80, 60, 2, 8, noise=0.5)
    model = plain(problem, 6, validation=problem.test)
    errors = [record.metrics["validation_error"] for record in model.result.history]
    assert model.result.status is Status.EARLY_STOPPED and min(errors) < errors[-1]
    assert problem.error(model) * problem.test.values.square().mean().sqrt() == pytest.approx(min(errors))


@pytest.mark.parametrize("name", [None, *GEOMETRIES])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(name, scale):
    data = Observations(EASY.train.rows, EASY.train.cols, EASY.train.values * scale, EASY.train.shape)
    scaled, model = (
        complete(data, 3, regularization=0, geometry=name, max_iter=8),
        plain(EASY, geometry=name, max_iter=8),
    )
    assert relative_error(scaled.dense() / scale, model.dense()) < 1e-4


def test_back_ends_and_sliced_blocks_agree(monkeypatch):
    expected = plain(EASY, max_iter=8).dense()
    with sparse.use_backend("torch"):
        assert relative_error(plain(EASY, max_iter=8).dense(), expected) < 1e-4
    full = plain(EASY, 8, max_iter=3).dense()
    monkeypatch.setattr(_sampled_metric, "_KEPT_BYTES", 1)
    assert relative_error(plain(EASY, 8, max_iter=3).dense(), full) < 1e-4


def test_the_closure_interface_completes_too():
    space = geometry.TwoFactor(120, 90, rank=3)
    W, bias = (ManifoldParameter(space.random(dtype=torch.float64), geometry=space), torch.nn.Parameter(torch.zeros(1)))
    optimizer = optim.RCG([W, bias])

    def closure():
        optimizer.zero_grad()
        loss = EASY.train.squared_error(*W.factors())
        loss.backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(5)]
    assert losses == sorted(losses, reverse=True)
    result = optim.minimize(lambda: EASY.train.squared_error(*W.factors()), [W], method="rtr", tol=1e-9, max_iter=100)
    assert result.converged and relative_error(W.dense(), EASY.G @ EASY.H.T) < 1e-7
