"""The model of series against dense Gaussian algebra."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.catalogue import generator, normal, relative_error
from torchlr.bayes import Dynamics, Mixture, Series, StateSpace, calibration, candidates, first_dynamics, refitted
from torchlr.bayes.series._kriging import fitted_variances, kriged
from torchlr.linalg import pack, sym, unpack
from torchlr.sparse import solve_chain, use_backend


@pytest.mark.parametrize("backend", ["native", "torch"])
@given(count=st.integers(1, 12), size=st.integers(1, 19), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_the_pass_along_time_inverts_a_block_tridiagonal_matrix(backend, count, size, dtype):
    links, right = sym(normal(count, size, size)), normal(count, size, seed=1)
    diagonal = sym(normal(count, size, size, seed=2)) + 8 * size**0.5 * torch.eye(size)
    whole = torch.block_diag(*diagonal).view(count, size, count, size)
    for t in range(1, count):
        whole[t, :, t - 1] = whole[t - 1, :, t] = links[t]
    matrix, places = whole.view(count * size, -1), torch.arange(count)
    inverse = matrix.inverse().reshape(whole.shape)
    with use_backend(backend):
        x, P, C, log_det = solve_chain(*(part.to(dtype).clone() for part in (pack(diagonal), pack(links), right)))
    assert torch.allclose(x.double().flatten(), torch.linalg.solve(matrix, right.flatten()), atol=1e-5)
    assert torch.allclose(unpack(P).double(), inverse[places, :, places], atol=1e-6)
    assert torch.allclose(unpack(C[1:]).double(), sym(inverse[places[1:], :, places[:-1]]), atol=1e-6)
    assert float(log_det) == pytest.approx(float(matrix.logdet()), rel=1e-5)


def made_up(width, timescale=3.0):
    H, zeros = normal(width, 3), torch.zeros(width, dtype=torch.float64)
    timescales = zeros.new_tensor([20.0, 4.0])
    return Dynamics(
        H, zeros.new_zeros(width, 3), zeros, zeros + 0.2, zeros + timescale, timescales, H[0] ** 0, zeros[:0]
    )


def covariance(dynamics, first, second):
    """Between the values at two lists of (times, series)."""
    (s, i), (t, j), H = first, second, dynamics.H[:, :2]
    apart = (s[:, None] - t).abs()
    shared = (H[i][:, None] * H[j] * (-apart[..., None] / dynamics.factor_timescales).exp()).sum(2)
    return shared + (i[:, None] == j) * dynamics.noise[j] * (-apart / dynamics.timescales[j]).exp()


def drawn(dynamics, known):
    """A model at uneven times, with its known cells and their covariance."""
    times = (0.6 + 2 * torch.rand(len(known), generator=generator(), dtype=torch.float64)).cumsum(0)
    rows, series = known.nonzero().T
    K = covariance(dynamics, cells := (times[rows], series), cells)
    values = torch.zeros(known.shape, dtype=torch.float64)
    values[known] = torch.linalg.cholesky(K) @ normal(len(K), seed=3) + dynamics.H[series, 2]
    return StateSpace(Series(values, known, times), dynamics), cells, K


def conditional(model, cells, K, asked):
    dynamics, values = model.dynamics, model.series.values[model.series.known]
    weights = torch.linalg.solve(K, crossed := covariance(dynamics, cells, asked))
    mean = dynamics.H[asked[1], 2] + (values - dynamics.H[cells[1], 2]) @ weights
    return mean, covariance(dynamics, asked, asked) - crossed.T @ weights


def test_without_gaps_the_likelihood_and_forecasts_are_exact():
    model, cells, K = drawn(dynamics := made_up(4), torch.ones(30, 4, dtype=torch.bool))
    law = torch.distributions.MultivariateNormal(dynamics.H[cells[1], 2], K)
    assert model.posterior[1] == pytest.approx(float(law.log_prob(model.series.values.flatten())))
    first, last = model.series.times[[0, -1]]
    asked = torch.stack([first - 2, last + 1, last + 5, last + 500]), torch.arange(4)
    (mean, variance), (expected, spread) = model.predicted(*asked, True), conditional(model, cells, K, asked)
    assert torch.allclose(mean, expected) and torch.allclose(variance, spread.diagonal())


@pytest.mark.parametrize(("timescale", "tolerance"), [(1e-3, 1e-9), (3.0, 0.2)])
def test_gaps_are_filled_as_by_the_dense_posterior(timescale, tolerance):
    """Exactly if residuals are white. Otherwise starting them afresh after a gap loses a little."""
    known = normal(60, 6, seed=5) < 0.9
    model, cells, K = drawn(made_up(6, timescale), known)
    rows, series = (~known).nonzero().T
    asked = model.series.times[rows], series
    (mean, variance), (expected, spread) = model.predicted(*asked, True), conditional(model, cells, K, asked)
    assert ((mean - expected).square() / spread.diagonal()).mean().sqrt() < tolerance
    assert (variance / spread.diagonal()).log().abs().max() < tolerance


def test_draws_have_the_joint_distribution_of_the_dense_posterior():
    known = torch.ones(12, 3, dtype=torch.bool)
    known[4:8, 0] = False
    model, cells, K = drawn(made_up(3), known)
    times = model.series.times
    asked = torch.cat([times[5:7], times[-1] + times.new_tensor([2, 3, 3])]), torch.tensor([0, 0, 1, 1, 2])
    draws = Mixture.alone(model).draws(*asked, 600, generator(), torch.zeros(3))
    mean, spread = conditional(model, cells, K, asked)
    sizes = spread.diagonal().sqrt()
    assert ((draws.mean(0) - mean) / sizes).abs().max() < 0.25
    assert ((draws.T.cov() - spread) / sizes / sizes[:, None]).abs().max() < 0.2


def test_sweeps_find_the_timescales_and_the_period():
    count, width, random = 3000, 20, generator()
    rho = (-1 / torch.tensor([30.0, 6.0, *[2.0] * width], dtype=torch.float64)).exp()
    states = torch.randn(count, 2 + width, generator=random, dtype=torch.float64)
    for t in range(1, count):
        states[t] = rho * states[t - 1] + (1 - rho**2).sqrt() * states[t]
    times = torch.arange(count, dtype=torch.float64)
    cycle = (2 * math.pi * times[:, None] / 7.3 + normal(width)).sin()
    known = torch.rand(count, width, generator=random) < 0.9
    series = Series((states[:, :2] @ normal(2, width) + cycle + 0.5 * states[:, 2:]) * known, known, times)
    dynamics = first_dynamics(series, 2)
    for _ in range(12):
        dynamics = refitted(series, dynamics, StateSpace(series, dynamics).posterior[0], adaptive=True)
    assert (1 / dynamics.frequencies).tolist() == pytest.approx([7.3], rel=1e-4)
    assert dynamics.rank == 2 and dynamics.factor_timescales.tolist() == pytest.approx([30, 6], rel=0.3)
    assert relative_error(dynamics.timescales, torch.full((width,), 2.0)) < 0.15
    assert relative_error(dynamics.noise, torch.full((width,), 0.25)) < 0.1


def test_factors_that_only_fit_noise_are_dropped():
    values = normal(400, 2).cumsum(0) @ normal(2, 80, seed=1) / 10 + normal(400, 80, seed=2)
    series = Series(values, values.isfinite(), torch.arange(400.0).double())
    dynamics = first_dynamics(series, 10)
    for _ in range(8):
        dynamics = refitted(series, dynamics, StateSpace(series, dynamics).posterior[0], adaptive=True)
    assert dynamics.rank in (2, 3) and dynamics.factor_timescales[1] > 10


def test_kriging_is_the_dense_posterior_where_all_values_are_neighbours():
    times, variances = torch.tensor([0.0, 1.5, 3, 8, 9, 12], dtype=torch.float64), normal(1, 7).exp()
    lags = ((every := torch.cat([times, times.new_tensor([5.0])]))[:, None] - every).abs()
    slopes = [(1 + lags / scale) * (-lags / scale).exp() for scale in (3, 16, 512)]
    K = torch.stack([(-lags / 2).exp(), torch.eye(7), (-lags / 512).exp(), *slopes, lags**0], 2) @ variances[0]
    series = Series.full(normal(6, 1), times)
    rows, weights, variance = kriged(series, every[6:], torch.tensor([0]), times.new_tensor([2.0]), variances, 0.5)
    expected = torch.linalg.solve(K[:6, :6], K[6, :6])
    assert torch.allclose((weights * series.values[rows, 0]).sum(), expected @ series.values[:, 0])
    assert torch.allclose(variance, K[6, 6] - expected @ K[6, :6])


def test_each_series_finds_its_own_components():
    """Noise, a random walk and a noisy line are forecast by their mean, their last value and their trend."""
    times, noise = torch.arange(300.0).double(), normal(300, 3)
    series = Series.full(torch.stack([noise[:, 0], noise[:, 1].cumsum(0), times / 2 + noise[:, 2]], 1), times)
    timescales, columns = times.new_ones(3), torch.arange(3)
    variances = fitted_variances(series, timescales, 1e-10)
    rows, weights, variance = kriged(series, times.new_full((3,), 309), columns, timescales, variances, 0.5)
    errors = (weights * series.values[rows, columns[:, None]]).sum(1) - times.new_tensor([0, noise[:, 1].sum(), 154.5])
    assert (errors.abs() < times.new_tensor([0.4, 1.5, 1.5])).all()
    assert (variance / times.new_tensor([1, 10, 2])).log().abs().max() < 1  # Components of no use shrink slowly.


def test_the_trivial_baseline_is_a_special_case():
    values, known = normal(30, 1).cumsum(0) + 0.3 * normal(30, 40, seed=1).cumsum(0), torch.ones(30, 40).bool()
    known[22:, 0] = False
    series = Series(values * known, known, torch.arange(30.0).double())
    model = StateSpace(series, first_dynamics(series, 1))
    (baseline,), others = candidates(model, [False, False, True, False]), values[:, 1:].mean(1)
    found = baseline.predicted(series.times[22:], torch.zeros(8, dtype=torch.long), False)[0]
    assert torch.allclose(found, values[21, 0] + others[22:] - others[21], atol=0.02)


def test_weights_leave_the_baselines_only_on_evidence_and_intervals_are_calibrated():
    errors = normal(1, 2000) + torch.tensor([[0.0], [2], [2], [2]]) * normal(1, 2000, seed=1)
    cells = errors, torch.full_like(errors, 0.25), torch.arange(2000) // 100, torch.arange(2000) // 5, errors[0] ** 0
    weights, inflation = calibration(*cells)
    assert weights[0] == 1 and inflation == pytest.approx(4, rel=0.1)
    assert calibration(*(part[..., :5] for part in cells))[0][2:].sum() > 0.75


def test_weights_go_by_the_squared_error_and_not_by_how_often_a_candidate_is_exact():
    """The last value gets a rare yes or no exactly right most of the time, but has twice the mean's squared error."""
    values = (normal(2001) > 1).double()
    errors = torch.stack([values.mean() - values[1:]] * 2 + [values[:-1] - values[1:]] * 2)
    weights, _ = calibration(errors, 0.1 * errors**0, torch.zeros(2000).long(), torch.arange(2000), errors[0] ** 0)
    assert weights[:2].sum() > 0.9
