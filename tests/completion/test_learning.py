"""`complete` with nothing to tune."""

from unittest import mock

import numpy as np
import pytest
import torch

from tests.catalogue import generator, normal, relative_error
from torchlr import Observations, complete, load, sparse
from torchlr.bayes._posterior import Evidence, FactorPosterior
from torchlr.datasets import low_rank_matrix
from torchlr.linalg import pack, unpack
from torchlr.optim import Status

NOISY = low_rank_matrix(200, 150, 4, 5, noise=0.3)


def test_evidence_is_the_expected_squared_error():
    """Checked against sigma points, which average a quadratic exactly."""
    Y, weights, z = normal(4, 5), normal(4, 5, seed=1).abs(), normal(4, 3, seed=2)
    means, roots, noise = normal(5, 3, seed=3), normal(5, 3, 3, seed=4), normal(5, seed=5).abs()
    rows, cols = torch.ones(4, 5).nonzero(as_tuple=True)
    entries = Observations(rows, cols, Y.flatten(), (4, 5), weights.flatten())._entries()
    other = FactorPosterior(means, pack(roots @ roots.mT), noise, means[:, :0], prior=None)
    evidence = Evidence.gather(entries, other, biased=True)
    quadratic = (z[:, None] @ unpack(evidence.blocks) @ z[..., None]).flatten()
    points = [means + sign * 3**0.5 * roots[..., k] for k in range(3) for sign in (1, -1)]
    errors = [(weights / noise * (z[:, :2] @ v[:, :2].T + z[:, 2:] + v[:, 2] - Y) ** 2).sum(1) for v in points]
    assert relative_error(quadratic - 2 * (evidence.linear * z).sum(1) + evidence.constant, sum(errors) / 6) < 1e-12


@pytest.mark.parametrize(("rank", "scale"), [(1, 1e-6), (3, 1e6), (10, 1e-6), (25, 1e6)])
def test_exact_data_has_its_rank_found(rank, scale):
    problem = low_rank_matrix(300, 280, rank, 4 if rank > 1 else 8)
    data = problem.train
    model = complete(Observations(data.rows, data.cols, data.values * scale, data.shape))
    assert model.rank == rank and model.result.status is Status.CONVERGED
    assert relative_error(model.dense(), scale * problem.G @ problem.H.T) < 1e-9


@pytest.mark.parametrize("rank", [None, 5])
@pytest.mark.parametrize(("oversampling", "condition_number"), [(1.5, None), (2, 100), (4, 1e5)])
def test_hard_exact_data(rank, oversampling, condition_number):
    problem = low_rank_matrix(300, 300, 5, oversampling, condition_number=condition_number, min_entries=5)
    model = complete(problem.train, rank)
    assert model.rank == 5 and problem.error(model) < 1e-8


@pytest.mark.parametrize("rank", [None, 2, 6])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
def test_exact_data_with_offsets(rank, dtype, tol):
    truth = (normal(60, 2) @ normal(2, 50, seed=1) + 10 + normal(60, 1, seed=2) + normal(50, seed=3)).to(dtype)
    model = complete(truth.masked_fill(normal(60, 50, seed=4) > 0, torch.nan), rank)
    assert model.rank == (rank or 4) and relative_error(model.dense(), truth) < tol


def test_noisy_data_beats_every_ridge_and_has_its_rank_found():
    model = complete(NOISY.train)
    tuned = min(NOISY.error(complete(NOISY.train, 4, regularization=ridge)) for ridge in (0.03, 0.1, 0.3, 1, 3))
    assert model.rank == 4 and NOISY.error(model) < tuned
    assert model.result.loss == pytest.approx(float(NOISY.train.squared_error(*model.factors())))
    assert complete(NOISY.train, regularization=0).rank == complete(NOISY.train, rank_strategy="grow").rank == 4


@pytest.mark.parametrize("options", [{}, {"rank": 4, "regularization": 0.3}, {"rank": 4, "regularization": 0}])
def test_intervals_cover_new_measurements(options):
    test, spread = NOISY.test, 0.3 * NOISY.train.values.square().mean().sqrt() / 1.09**0.5
    mean, std = complete(NOISY.train, **options).predict(test.rows, test.cols, return_std=True)
    covered = (test.values + spread * normal(len(test)) - mean).abs() < 1.645 * std
    assert 0.87 < covered.double().mean() < 0.93


def test_pure_noise_is_not_fitted():
    data = normal(100, 80).masked_fill(normal(100, 80, seed=1) > 0, torch.nan)
    assert complete(data).dense().std() < 0.15


def sensor_table():
    """Standardized readings, where they are hidden, and each sensor's scale and centre."""
    base = normal(400, 2) @ normal(2, 10, seed=1) + 0.1 * normal(400, 10, seed=2)
    return (
        base,
        normal(400, 10, seed=3) > 0.8,
        torch.logspace(-4, 5, 10).double(),
        torch.linspace(-50, 1000, 10).double(),
    )


@pytest.mark.parametrize("turned", [torch.clone, torch.t])
def test_sensors_on_very_different_scales_do_not_drown_each_other(turned, tmp_path):
    base, hidden, scales, centres = sensor_table()
    table = turned((base * scales + centres).masked_fill(hidden, torch.nan))
    model = complete(table, order=None)
    errors = (turned(model.dense()) - centres) / scales - base
    assert ((errors**2 * hidden).sum(0) / hidden.sum(0)).sqrt().max() < 0.25

    model.save(tmp_path / "model")
    places = torch.meshgrid(*map(torch.arange, table.shape), indexing="ij")
    means, deviations = load(tmp_path / "model").predict(*places, return_std=True)
    assert torch.allclose(means, model.dense())
    assert 0.8 < (errors * scales / turned(deviations))[hidden].std() < 1.2
    assert complete(table, init=model, max_iter=1).result.history[0].loss == pytest.approx(model.result.loss, rel=0.1)


@pytest.mark.parametrize("turned", [torch.clone, torch.t])
def test_new_sensors_and_new_readings_fold_in_on_their_own_scales(turned):
    base, hidden, scales, centres = sensor_table()
    table = (base * scales + centres).masked_fill(hidden, torch.nan)
    model = complete(turned(table[:300, 1:]), order=None).fold_in(turned(table[300:, 1:])).fold_in(turned(table[:, :1]))
    errors = (turned(model.dense()).roll(1, 1) - centres) / scales - base
    assert errors[hidden].square().mean().sqrt() < 0.2


@pytest.mark.parametrize("turned", [torch.clone, torch.t])
def test_exact_sensor_tables_are_recovered(turned):
    truth = turned(normal(200, 2) @ normal(2, 20, seed=1) * torch.logspace(-2, 2, 20).double())
    model = complete(truth.masked_fill(normal(*truth.shape, seed=2) > 0.5, torch.nan))
    assert model.rank == 2 and relative_error(model.dense(), truth) < 1e-8


def test_samples_of_very_different_sizes_keep_their_proportions():
    sizes = (1.5 * normal(1000, 1)).exp()
    shares = 5 + normal(1000, 2, seed=1) @ normal(2, 20, seed=2) + 0.1 * normal(1000, 20, seed=3)
    hidden = normal(1000, 20, seed=4) > 0.3
    filled = complete((sizes * shares).masked_fill(hidden, torch.nan)).dense()
    assert (filled / sizes - shares)[hidden].square().mean().sqrt() < 0.2


def test_a_few_quiet_moments_do_not_give_every_moment_its_own_scale():
    """One busy station, seen or not, would decide each moment's scale."""
    truth = (normal(40, 1).exp() * (2 + normal(1, 600, seed=1).tanh())).index_fill(1, torch.arange(20), 0.0)
    truth[0] *= 30
    hidden = normal(40, 600, seed=2) > 0
    noisy = truth + 0.02 * (truth + 0.01) * normal(40, 600, seed=3)
    assert relative_error(complete(noisy.masked_fill(hidden, torch.nan)).dense()[hidden], truth[hidden]) < 0.02


def clustered_pattern(name):
    rows, cols = torch.arange(200)[:, None], torch.arange(200)
    chance = {
        "band": 0.7 * ((rows - cols).abs() < 25),
        "first rows and columns": 1.0 * ((rows < 15) | (cols < 15)),
        "outages": 1.0 * ((rows - torch.randint(200, (200,), generator=generator())) % 200 < 50),
        "two blocks": torch.where((rows < 100) == (cols < 100), 0.4, 0.01),
    }[name]
    return torch.rand(200, 200, generator=generator(1)) < chance


@pytest.mark.parametrize(
    ("pattern", "rank", "noise"),
    [
        ("band", None, 0),
        ("band", 3, 0.05),
        ("first rows and columns", None, 0),
        ("outages", 3, 0),
        ("two blocks", None, 0),
    ],
)
def test_loosely_linked_blocks_of_entries_share_their_components(pattern, rank, noise):
    truth = normal(200, 3) @ normal(3, 200, seed=1)
    model = complete((truth + noise * normal(200, 200, seed=2)).where(clustered_pattern(pattern), torch.nan), rank)
    assert model.rank == 3 and relative_error(model.dense(), truth) < 1e-8 + 2 * noise


@pytest.mark.parametrize(("rank", "dtype", "tol"), [(3, torch.float32, 1e-4), (None, torch.float64, 1e-8)])
def test_weak_components_are_shared_too(rank, dtype, tol):
    truth = normal(200, 3) * torch.tensor([1, 0.1, 0.01]) @ normal(3, 200, seed=1)
    model = complete(truth.where(clustered_pattern("outages"), torch.nan).to(dtype), rank)
    assert model.result.converged and relative_error(model.dense(), truth) < tol


@pytest.mark.parametrize("seed", [2, 3])
def test_what_the_biases_leave_on_a_band_does_not_become_a_component(seed):
    truth, places = normal(200, 3, seed=2 * seed) @ normal(3, 200, seed=2 * seed + 1), torch.arange(200)
    known = torch.rand(200, 200, generator=generator(1 + seed)) < 0.7 * ((places[:, None] - places).abs() < 25)
    model = complete(truth.where(known, torch.nan))
    assert model.rank == 3 and relative_error(model.dense(), truth) < 1e-8


def test_validation_does_not_stop_a_fit_whose_noise_is_still_held():
    truth = normal(200, 3) @ normal(3, 200, seed=1)
    model = complete(truth.where(clustered_pattern("outages"), torch.nan), validation=0.1)
    assert relative_error(model.dense(), truth) < 1e-8


@pytest.mark.parametrize(
    "options", [{"max_iter": 2}, {"validation": 0.1, "max_iter": 30}, {"callbacks": [lambda snapshot: True]}]
)
def test_spare_components_never_reach_the_model(options):
    model = complete(
        (normal(200, 5) @ normal(5, 200, seed=1)).where(clustered_pattern("band"), torch.nan), 2, **options
    )
    assert model.rank == 2 and model.predict(0, 0, return_std=True)[1] > 0


def test_the_pattern_of_entries_informs_the_prior():
    """Two groups each rate mostly their own columns, and one group rates higher."""
    random, group = generator(), torch.arange(600) % 2
    rows = torch.arange(600).repeat(4)
    cols = 2 * torch.randint(50, rows.shape, generator=random) + group[rows]
    cols[:600] = torch.randint(100, (600,), generator=random)
    model = complete(Observations(rows, cols, group[rows] + normal(2400), (600, 100)))
    assert (model.dense().mean(1) - group).square().mean().sqrt() < 0.25


def test_units_seeds_and_back_ends():
    data, before = NOISY.train, torch.get_rng_state()
    expected = complete(data).dense()
    assert torch.equal(complete(data).dense(), expected) and torch.equal(before, torch.get_rng_state())
    moved = complete(Observations(data.rows, data.cols, 1e5 * data.values + 3e5, data.shape)).dense()
    assert relative_error((moved - 3e5) / 1e5, expected) < 1e-6
    with sparse.use_backend("torch"):
        assert relative_error(complete(data).dense(), expected) < 1e-6


@pytest.mark.filterwarnings("ignore:the data cannot determine")
@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, np.float64),
        ({}, np.float32),
        ({"rank": 1, "biases": False}, np.float64),
        ({"rank": 1, "regularization": 0}, np.float32),
        ({"regularization": 1}, np.float64),
    ],
)
@pytest.mark.parametrize(
    "matrix",
    [[[2.0]], [[1, np.nan, 3]], [[1], [np.nan], [3]], np.zeros((5, 4)), np.full((5, 4), 7), np.diag([1, 2, 3.0]),
     np.where(np.eye(6), 4, np.nan), [[1, 2, np.nan], [np.nan] * 3, [2, 4, np.nan]]],
)  # fmt: skip
def test_degenerate_matrices_give_finite_results(matrix, options, dtype):
    matrix = np.array(matrix, dtype)
    mean, std = complete(matrix, **options).predict(*np.indices(matrix.shape), return_std=True)
    assert mean.isfinite().all() and std.isfinite().all()
    if np.nanstd(matrix) == 0 and not np.isnan(matrix).any() and not options.get("regularization"):
        assert mean.numpy() == pytest.approx(matrix, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"rank": 4, "regularization": 0.1}, {"regularization": 0, "rank_strategy": "grow"}]
)
def test_an_interrupt_keeps_the_best_model_so_far(options):
    def interrupt(snapshot):
        if snapshot.iteration == 4:
            raise KeyboardInterrupt

    model = complete(NOISY.train, callbacks=[interrupt], **options)
    assert model.result.status is Status.INTERRUPTED and model.result.loss < model.result.history[0].loss
    assert model.predict(0, 0, return_std=True)[1] > 0


@pytest.mark.parametrize("options", [{}, {"rank": 4, "regularization": 0.3}, {"rank": 4, "regularization": 0}])
def test_a_warm_start_begins_where_the_model_ended(options):
    first = complete(NOISY.train, **options)
    second = complete(NOISY.train, init=first, **options)
    assert second.result.history[0].loss == pytest.approx(first.result.loss, rel=0.01)
    assert second.result.iterations < first.result.iterations


def test_validation_and_options_that_learning_cannot_use():
    history = complete(NOISY.train, validation=0.1).result.history
    assert history[-1].metrics["validation_error"] < history[0].metrics["validation_error"]
    with pytest.warns(UserWarning, match="were not used"):
        complete(NOISY.train, geometry="polar")


@pytest.mark.parametrize("options", [{}, {"rank": 4, "regularization": 0.3}, {"rank": 4, "regularization": 0}])
def test_the_paths_for_large_problems_give_the_same_model(options, monkeypatch):
    expected = complete(NOISY.train, **options).dense()
    monkeypatch.setattr("torchlr.sparse._entries._MOST_COPIED", 0)
    monkeypatch.setattr("torchlr.completion.matrix._inputs._LARGE", 0)
    assert relative_error(complete(NOISY.train, **options).dense(), expected) < 1e-4


def test_mixed_precision_still_ends_in_full_precision(monkeypatch):
    monkeypatch.setattr("torchlr.completion.matrix._inputs._LARGE", 0)
    problem = low_rank_matrix(200, 150, 4, 3, condition_number=100, min_entries=4)
    assert problem.error(complete(problem.train, 4, regularization=0)) < 1e-9
    stars = torch.randint(3, (80, 2)).double() @ torch.randint(3, (2, 70)).double()
    model = complete(stars.masked_fill(normal(80, 70) > 0, torch.nan))
    assert model.rank == 2 and relative_error(model.dense(), stars) < 1e-9


def test_constant_columns_do_not_upset_the_noise_of_the_others():
    truth = torch.cat([normal(500, 3) @ normal(3, 20, seed=1), torch.zeros(500, 4)], 1)
    noisy = truth + 0.3 * normal(500, 24, seed=2) * (truth != 0)
    for dtype in (torch.float32, torch.float64):
        model = complete(noisy.masked_fill(normal(500, 24, seed=3) > 0.5, torch.nan).to(dtype), order=None)
        assert relative_error(model.dense(), truth) < 0.12


@pytest.mark.parametrize("size", [1e2, 1e3, 1e4])
def test_one_huge_row_gets_no_component_of_its_own(size):
    truth = normal(150, 3) @ normal(3, 100, seed=1)
    truth[0] *= size
    model = complete(truth.masked_fill(normal(150, 100, seed=2) > -0.3, torch.nan))
    assert model.rank == 3 and relative_error(model.dense(), truth) < 1e-6


def test_an_interrupt_between_two_ranks_keeps_the_lower(monkeypatch):
    monkeypatch.setattr("torchlr.completion.matrix._starts.grown", mock.Mock(side_effect=KeyboardInterrupt))
    model = complete(NOISY.train, regularization=0, rank_strategy="grow")
    assert model.result.status is Status.INTERRUPTED and model.rank == 1
    assert model.result.loss == pytest.approx(float(NOISY.train.squared_error(*model.factors())))


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-8])
def test_the_default_fit_stops_at_its_tolerance(tol):
    problem = low_rank_matrix(120, 90, 3, 5)
    model = complete(problem.train, tol=tol)
    residual = (model.result.loss / problem.train.values.square().sum()) ** 0.5
    assert model.result.status is Status.CONVERGED and model.rank == 3 and tol / 100 < residual <= tol


def test_on_noisy_data_a_smaller_tolerance_takes_more_sweeps():
    loose, default, tight = (complete(NOISY.train, tol=tol).result for tol in (0.9, None, 1e-14))
    assert loose.iterations < default.iterations < tight.iterations and tight.converged


def test_a_warm_start_from_an_unfinished_fit_still_shares_components():
    truth = normal(200, 3) @ normal(3, 200, seed=1)
    data = truth.where(clustered_pattern("band"), torch.nan)
    assert relative_error(complete(data, 3, init=complete(data, 3, max_iter=5)).dense(), truth) < 1e-8
