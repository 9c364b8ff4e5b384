"""Exact problems by alternating least squares, with and without the rank."""

import pytest
import torch

from torchlr import Observations, complete
from torchlr.datasets import low_rank_matrix


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("torchlr.completion.matrix._inputs._LARGE", 0)


@pytest.mark.parametrize("condition_number", [1e2, 1e4, 1e7])
def test_conditioning_hardly_adds_sweeps(condition_number):
    problems = [low_rank_matrix(400, 300, 6, 4, condition_number=kappa) for kappa in (1, condition_number)]
    well, ill = (complete(problem.train, 6, regularization=0) for problem in problems)
    assert ill.result.phases == ["least squares"] and problems[1].error(ill) < 1e-9
    assert ill.result.iterations <= 2 * well.result.iterations


def test_overrelaxed_sweeps_need_fewer_iterations_than_conjugate_gradients():
    data = low_rank_matrix(500, 500, 5, 4).train
    sweeps, steps = (complete(data, 5, regularization=0, optimizer=name).result for name in (None, "rcg"))
    assert sweeps.converged and sweeps.iterations < 0.7 * steps.iterations


def test_a_rank_that_is_too_high_still_recovers_the_matrix():
    problem = low_rank_matrix(300, 300, 3, 8)
    assert problem.error(complete(problem.train, 5, regularization=0)) < 1e-6


@pytest.mark.parametrize("rank", [None, 4])
@pytest.mark.parametrize(("dtype", "weighted"), [(torch.float32, False), (torch.float64, True)])
def test_exact_data_needs_no_variational_fit(large, dtype, rank, weighted):
    problem = low_rank_matrix(400, 300, 4, 8, dtype=dtype)
    data = problem.train
    weights = 1 + data.rows.to(dtype) % 3 if weighted else None
    model = complete(Observations(data.rows, data.cols, data.values, data.shape, weights), rank)
    assert model.result.phases == ["polish"] and model.result.converged and model.rank == 4
    assert problem.error(model) < (1e-5 if dtype == torch.float32 else 1e-9)


@pytest.mark.filterwarnings("ignore:geometry, metric and optimizer")
def test_the_look_for_an_exact_fit_leaves_that_of_noisy_data_as_it_was():
    data = low_rank_matrix(200, 150, 3, 8, noise=0.1).train
    assert torch.equal(complete(data).dense(), complete(data, optimizer="rcg").dense())


def test_an_exact_zero_in_single_precision_is_not_believed(large):
    table = torch.full((60, 50), 0.1, dtype=torch.float64).fill_diagonal_(torch.nan)
    assert (complete(table, 1, regularization=0).dense() - 0.1).abs().max() < 1e-10


def test_alternation_that_overshoots_is_not_followed(monkeypatch):
    monkeypatch.setattr("torchlr.completion.matrix._alternation._best_relaxation", lambda _: 10.0)
    problem = low_rank_matrix(60, 50, 2, 6)
    model = complete(problem.train, 2, regularization=0)
    assert problem.error(model) < 1e-9 and model.result.iterations < 40
