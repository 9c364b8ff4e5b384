"""The chain in time against dense Gaussian algebra."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.catalogue import generator, normal, relative_error
from torchlr.bayes import Dynamics, Mixture, Series, StateSpace, first_dynamics, refitted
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


def laws(width, memory=3.0):
    H, zeros = normal(width, 3), torch.zeros(width, dtype=torch.float64)
    memories = zeros.new_tensor([20.0, 4.0])
    return Dynamics(H, zeros.new_zeros(width, 3), zeros, zeros + 0.2, zeros + memory, memories, H[0] ** 0, zeros[:0])


def covariance(dynamics, first, second):
    """Between the values at two lists of (times, series)."""
    (s, i), (t, j), H = first, second, dynamics.H[:, :2]
    apart = (s[:, None] - t).abs()
    shared = (H[i][:, None] * H[j] * (-apart[..., None] / dynamics.factor_timescales).exp()).sum(2)
    return shared + (i[:, None] == j) * dynamics.noise[j] * (-apart / dynamics.timescales[j]).exp()


def drawn(dynamics, known):
    """A chain at uneven times, with its known cells and their covariance."""
    times = (0.6 + 2 * torch.rand(len(known), generator=generator(), dtype=torch.float64)).cumsum(0)
    rows, series = known.nonzero().T
    K = covariance(dynamics, cells := (times[rows], series), cells)
    values = torch.zeros(known.shape, dtype=torch.float64)
    values[known] = torch.linalg.cholesky(K) @ normal(len(K), seed=3) + dynamics.H[series, 2]
    return StateSpace(Series(values, known, times), dynamics), cells, K


def conditional(chain, cells, K, asked):
    dynamics, values = chain.dynamics, chain.series.values[chain.series.known]
    weights = torch.linalg.solve(K, crossed := covariance(dynamics, cells, asked))
    mean = dynamics.H[asked[1], 2] + (values - dynamics.H[cells[1], 2]) @ weights
    return mean, covariance(dynamics, asked, asked) - crossed.T @ weights


def test_without_gaps_the_likelihood_and_forecasts_are_exact():
    chain, cells, K = drawn(dynamics := laws(4), torch.ones(30, 4, dtype=torch.bool))
    law = torch.distributions.MultivariateNormal(dynamics.H[cells[1], 2], K)
    assert chain.posterior[1] == pytest.approx(float(law.log_prob(chain.series.values.flatten())))
    first, last = chain.series.times[[0, -1]]
    asked = torch.stack([first - 2, last + 1, last + 5, last + 500]), torch.arange(4)
    (mean, variance), (expected, spread) = chain.predicted(*asked, True), conditional(chain, cells, K, asked)
    assert torch.allclose(mean, expected) and torch.allclose(variance, spread.diagonal())


@pytest.mark.parametrize(("memory", "tolerance"), [(1e-3, 1e-9), (3.0, 0.2)])
def test_gaps_are_filled_as_by_the_dense_posterior(memory, tolerance):
    """Exactly if residuals have no memory. With it, starting them afresh after a gap loses a little."""
    known = normal(60, 6, seed=5) < 0.9
    chain, cells, K = drawn(laws(6, memory), known)
    rows, series = (~known).nonzero().T
    asked = chain.series.times[rows], series
    (mean, variance), (expected, spread) = chain.predicted(*asked, True), conditional(chain, cells, K, asked)
    assert ((mean - expected).square() / spread.diagonal()).mean().sqrt() < tolerance
    assert (variance / spread.diagonal()).log().abs().max() < tolerance


def test_draws_have_the_joint_law_of_the_dense_posterior():
    known = torch.ones(12, 3, dtype=torch.bool)
    known[4:8, 0] = False
    chain, cells, K = drawn(laws(3), known)
    times = chain.series.times
    asked = torch.cat([times[5:7], times[-1] + times.new_tensor([2, 3, 3])]), torch.tensor([0, 0, 1, 1, 2])
    draws, (mean, spread) = Mixture.alone(chain).draws(*asked, 600, generator()), conditional(chain, cells, K, asked)
    sizes = spread.diagonal().sqrt()
    assert ((draws.mean(0) - mean) / sizes).abs().max() < 0.25
    assert ((draws.T.cov() - spread) / sizes / sizes[:, None]).abs().max() < 0.2


def test_sweeps_find_the_memories_and_the_period():
    count, width, random = 3000, 20, generator()
    rho = (-1 / torch.tensor([30.0, 6.0, *[2.0] * width], dtype=torch.float64)).exp()
    states = torch.randn(count, 2 + width, generator=random, dtype=torch.float64)
    for t in range(1, count):
        states[t] = rho * states[t - 1] + (1 - rho**2).sqrt() * states[t]
    times = torch.arange(count, dtype=torch.float64)
    cycle = (2 * math.pi * times[:, None] / 7.3 + normal(width)).sin()
    known = torch.rand(count, width, generator=random) < 0.9
    series = Series((states[:, :2] @ normal(2, width) + cycle + 0.5 * states[:, 2:]) * known, known, times)
    dynamics = first_dynamics(series, 2, random)
    for _ in range(12):
        dynamics = refitted(series, dynamics, StateSpace(series, dynamics).posterior[0], adaptive=True)
    assert (1 / dynamics.frequencies).tolist() == pytest.approx([7.3], rel=1e-4)
    assert dynamics.rank == 2 and dynamics.factor_timescales.tolist() == pytest.approx([30, 6], rel=0.3)
    assert relative_error(dynamics.timescales, torch.full((width,), 2.0)) < 0.15
    assert relative_error(dynamics.noise, torch.full((width,), 0.25)) < 0.1


def test_factors_that_only_fit_noise_are_dropped():
    values = normal(400, 2).cumsum(0) @ normal(2, 80, seed=1) / 10 + normal(400, 80, seed=2)
    series = Series(values, values.isfinite(), torch.arange(400.0).double())
    dynamics = first_dynamics(series, 10, generator())
    for _ in range(8):
        dynamics = refitted(series, dynamics, StateSpace(series, dynamics).posterior[0], adaptive=True)
    assert dynamics.rank in (2, 3) and dynamics.factor_timescales[1] > 10
