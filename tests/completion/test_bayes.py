"""The model's equations, against a dense sweep that is written straight from docs/model.md."""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Gamma, MultivariateNormal, kl_divergence

from tests.catalogue import generator, normal, relative_error
from torchlr import Observations, complete, sparse
from torchlr.bayes import LIKELIHOODS, Variational, fit_moments, mask_embedding
from torchlr.linalg import unpack
from torchlr.objectives import Estimate

# Counts take steps of Fisher scoring, which need not raise the bound.
every_likelihood = pytest.mark.parametrize("name", [name for name in LIKELIHOODS if name != "poisson"])


def problem(name, seed, n=30, m=26, weighted=False):
    """Noisy entries with a few outliers, or ones and zeros, and a fit of them that has just started."""
    Y = normal(n, 2, seed=seed) @ normal(2, m, seed=seed + 1) + 0.3 * normal(n, m, seed=seed + 2)
    Y = (Y > 0).double() if name == "binary" else Y + 9 * (normal(n, m, seed=seed + 3) > 2)
    rows, cols = (normal(n, m, seed=seed + 4) > -0.5).nonzero(as_tuple=True)
    weights = 1 + (rows + cols) % 3 if weighted else None
    data = Observations(rows, cols, Y[rows, cols], (n, m), weights)._entries()
    start = Estimate(normal(n, 3, seed=seed + 5), normal(m, 3, seed=seed + 6), normal(n + m, seed=seed + 7))
    return Variational.around(data, LIKELIHOODS[name](shared=0.5), start, mask_embedding(data, generator())[0])


def dense(entries, terms):
    return torch.zeros(entries.shape).double().index_put_((entries.pattern.rows(), entries.pattern.columns), terms)


def expected_squares(Y, own, other):
    """E (y − g·h − a − b)² at every cell, from the means and covariances of (g, a) and of (h, b)."""
    (z, A), (v, B) = own, other
    x, u = (torch.cat([w[:, :-1], torch.ones(len(w), 1)], 1) for w in (v, z))
    variance = torch.einsum("ja,iab,jb->ij", x, A, x) + torch.einsum("ia,jab,ib->ij", u, B, u)
    variance += torch.einsum("iab,jab->ij", A[:, :-1, :-1], B[:, :-1, :-1])
    return (Y - z @ x.T - v[:, -1]) ** 2 + variance


def row_posteriors(Y, W, other, prior_means, prior_covariance):
    """Each row's mean and covariance, one at a time. W holds the precision of every entry, and 0 elsewhere."""
    v, B = other
    x, inside = torch.cat([v[:, :-1], torch.ones(len(v), 1)], 1), torch.tensor([1.0] * (v.shape[1] - 1) + [0])
    means, covariances = [], []
    for y, w, mean in zip(Y, W, prior_means, strict=True):
        spread = torch.einsum("j,jab->ab", w, B)
        precision = prior_covariance.inverse() + (x.T * w) @ x + spread * inside * inside[:, None]
        pull = prior_covariance.inverse() @ mean + x.T @ (w * (y - v[:, -1])) - spread[:, -1] * inside
        covariances.append(precision.inverse())
        means.append(covariances[-1] @ pull)
    return torch.stack(means), torch.stack(covariances)


def gaussians(side):
    return side.means, unpack(side.covariances)


@every_likelihood
@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_sweep_and_its_bound_match_the_dense_equations(name, backend):
    if backend == "native" and sparse.backend() != "native":
        pytest.skip("the native kernels were not compiled")
    with sparse.use_backend(backend):
        fit = problem(name, 0, weighted=True)
        fit.sweep()
        old, working = list(fit.sides), fit.working
        prior_means = [own.prior_means(side) for own, side in zip(fit._fits, old, strict=True)]
        fit.sweep()
    entries, (rows, cols) = working.entries, fit.sides
    Y, W = dense(entries, entries.values), dense(entries, entries.weights)

    precisions = W / old[0].noise[:, None] / old[1].noise
    found = row_posteriors(Y, precisions, gaussians(old[1]), prior_means[0], old[0].prior.covariance)
    assert max(map(relative_error, gaussians(rows), found)) < 1e-9
    precisions = (W / rows.noise[:, None] / old[1].noise).T
    found = row_posteriors(Y.T, precisions, gaussians(rows), prior_means[1], old[1].prior.covariance)
    assert max(map(relative_error, gaussians(cols), found)) < 1e-9

    squares = expected_squares(Y, gaussians(rows), gaussians(cols))
    bound = working.constant - (W / rows.noise[:, None] / cols.noise * squares).sum() / 2
    counts = dense(entries, torch.ones_like(entries.values) if working.counts is None else working.counts)
    for axis, (side, own) in enumerate(zip(fit.sides, fit._fits, strict=True)):
        prior = MultivariateNormal(own.prior_means(side), side.prior.covariance)
        bound -= kl_divergence(MultivariateNormal(*gaussians(side)), prior).sum()
        # Each row of slopes has the posterior N(slopes, kept Σ), and the prior N(0, Σ kept / (1 − kept)).
        plain = own.coordinates.T @ (side.means - side.means.mean(0))
        for slopes, kept in zip(side.prior.slopes, side.prior.slopes[:, 0] / plain[:, 0], strict=True):
            if kept > 0:
                posterior = MultivariateNormal(slopes, kept * side.prior.covariance)
                wide = MultivariateNormal(0 * slopes, kept / (1 - kept) * side.prior.covariance)
                bound -= kl_divergence(posterior, wide) + kept * len(slopes) / 2
        if fit.likelihood.has_noise:
            shapes = 12 + counts.sum(1 - axis) / 2
            posterior = Gamma(shapes, shapes * side.noise)
            other = fit.sides[1 - axis].noise if axis else old[1].noise
            before = squares if axis else expected_squares(Y, gaussians(rows), gaussians(old[1]))
            errors = (W * before / (other[:, None] if axis else other)).sum(1 - axis)
            rate = posterior.rate - errors / 2
            assert relative_error(rate, rate.mean().expand_as(rate)) < 1e-9
            bound += counts.sum(1 - axis) @ (shapes.digamma() - posterior.rate.log()) / 2
            bound -= kl_divergence(posterior, Gamma(shapes.new_tensor(12), rate.mean())).sum()
    assert fit.bound == pytest.approx(float(bound), rel=1e-9)

    mean, variance, *_ = fit_moments(entries, fit.sides, biased=True)
    assert (
        relative_error(dense(entries, (entries.values - mean) ** 2 + variance), squares * dense(entries, 1 + 0 * mean))
        < 1e-9
    )


@every_likelihood
@settings(max_examples=5)
@given(st.integers(0, 999), st.integers(5, 60), st.integers(5, 60), st.booleans(), st.sampled_from([1.0, 1.5]))
def test_no_sweep_lowers_the_bound(name, seed, n, m, weighted, relaxation):
    fit, bounds = problem(name, seed, n, m, weighted), []
    for _ in range(12):
        fit.sweep(relaxation)
        bounds.append(fit.bound)
    assert all(after >= before - 1e-9 * abs(before) for before, after in itertools.pairwise(bounds))


@pytest.mark.parametrize("name", ["gaussian", "robust", "binary"])
def test_the_bound_lies_below_the_log_likelihood_of_draws_from_the_posterior(name):
    """What stands in for the likelihood in a sweep is below its expectation, and for the Gaussian equal to it."""
    fit = problem(name, 1)
    for _ in range(8):
        fit.sweep()
    moments, y, share = fit.moments(), fit.data.values, fit.likelihood.outlying
    entries, counts, constant = fit.working
    squares = entries.weighted(moments.precision * ((entries.values - moments.mean) ** 2 + moments.variance))
    has_noise = fit.likelihood.has_noise
    log_precision = moments.precision.log() + moments.log_gap
    stand_in = constant + ((1 if counts is None else counts) * has_noise * log_precision - squares).sum() / 2
    f = moments.mean + moments.variance.sqrt() * normal(4000, len(y), seed=9)
    logs = (log_precision - moments.precision * (y - f) ** 2 - math.log(2 * math.pi)) / 2
    if name == "robust":
        logs = ((1 - share) * logs.exp() + share / math.pi / (1 + y**2)).log()
    if name == "binary":
        logs = torch.nn.functional.logsigmoid((2 * y - 1) * f)
    expected = float(logs.mean(0).sum())
    assert expected - (1 if name == "gaussian" else 0.2 * abs(expected)) < stand_in < expected + 1


@every_likelihood
def test_the_history_reports_the_bound(name):
    Y = normal(60, 2) @ normal(2, 40, seed=1) + 0.3 * normal(60, 40, seed=2)
    Y = {"binary": (Y > 0).double(), "lognormal": Y.exp()}.get(name, Y)
    bounds = [record.metrics["bound"] for record in complete(Y, 2, likelihood=name).result.history[1:]]
    assert len(bounds) > 2 and bounds == sorted(bounds)
