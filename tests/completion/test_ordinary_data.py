"""The default fit on data as it comes: repeated, contaminated, oddly scaled, scarce or empty of structure."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import binary_cross_entropy

import torchlr
from tests.catalogue import generator, normal, relative_error
from torchlr import Observations, complete
from torchlr.datasets import low_rank_matrix
from torchlr.optim import Status

seeds = st.integers(0, 999)
briefly = settings(max_examples=3)


def table(seed=0, n=80, m=50, noise=0.2):
    """A truth of rank 2, and its noisy values with half of them hidden."""
    truth = normal(n, 2, seed=seed) @ normal(2, m, seed=seed + 1)
    return truth, (truth + noise * normal(n, m, seed=seed + 2)).masked_fill(normal(n, m, seed=seed + 3) > 0, torch.nan)


def triples(data):
    rows, cols = (~data.isnan()).nonzero(as_tuple=True)
    return rows, cols, data[rows, cols]


@briefly
@given(seeds)
def test_the_order_of_entries_and_a_repeated_file_do_not_matter(seed):
    parts = triples(table(seed)[1])
    expected, order = (
        complete(parts).predict(parts[0], parts[1], True),
        torch.randperm(len(parts[0]), generator=generator(seed)),
    )
    for form in ([part[order] for part in parts], [part.repeat(3) for part in parts]):
        assert max(map(relative_error, complete(tuple(form)).predict(parts[0], parts[1], True), expected)) < 1e-9


@briefly
@given(seeds, st.floats(-9, 9), st.floats(-1e3, 1e3))
def test_units_do_not_matter(seed, decades, offset):
    data, scale = table(seed)[1], 10**decades
    assert relative_error(complete((data + offset) * scale).dense() / scale - offset, complete(data).dense()) < 1e-5


@briefly
@given(seeds, st.floats(-1e6, 1e6), st.floats(-6, 6))
def test_transposition_a_constant_column_and_one_odd_column_hardly_matter(seed, constant, decades):
    truth, data = table(seed)
    expected, odd = complete(data).dense(), data.clone()
    odd[:, 0] *= 10**decades
    for found in (
        complete(data.T).dense().T,
        complete(data.flip(0, 1)).dense().flip(0, 1),
        complete(torch.cat([data, data[:, :1] * 0 + constant], 1)).dense()[:, :-1],
        complete(odd).dense(),
    ):
        assert (found - expected)[:, 1:].norm() < 0.5 * (expected - truth).norm()


def test_a_weight_is_a_repeat_and_copies_do_not_pass_for_exact_data():
    truth, data = table(noise=0.5)
    parts, times = triples(data), 1 + 20 * (normal(int((~data.isnan()).sum()), seed=9) > 0.5)
    weighted = complete(Observations(*parts, data.shape, times)).dense()
    assert relative_error(complete(tuple(part.repeat_interleave(times) for part in parts)).dense(), weighted) < 1e-9
    assert relative_error(weighted, truth) < 1.03 * relative_error(complete(data).dense(), truth)


def test_weights_that_are_true_precisions_are_used():
    truth, data = table(noise=0)
    rows, cols, values = triples(data)
    spreads = torch.where(normal(len(rows), seed=8) > 0, 0.05, 0.5)
    noisy = values + spreads * normal(len(rows), seed=9)
    errors = [
        relative_error(complete(Observations(rows, cols, noisy, data.shape, w)).dense(), truth)
        for w in (spreads**-2, None)
    ]
    assert errors[0] < 0.3 * errors[1]


def test_repeated_measurements_leave_a_new_one_its_own_scatter():
    rows, cols, values = (part.repeat(4) for part in triples(table(noise=0)[1]))
    model = complete((rows, cols, values + 0.4 * normal(len(rows), seed=9)))
    assert float(model.predict(rows, cols, return_std=True)[1].mean()) == pytest.approx(0.4, rel=0.1)


@pytest.mark.parametrize(
    ("share", "kind"), [(0.002, "both signs"), (0.15, "both signs"), (0.05, "one sign"), (0.15, "a marker")]
)
def test_outliers_are_found_and_do_no_harm(share, kind, tmp_path):
    problem = low_rank_matrix(200, 150, 3, 10, noise=0.03)
    data, draws = problem.train, torch.rand(2, len(problem.train), generator=generator(5), dtype=torch.float64)
    moved, sign = draws[0] < share, normal(len(data)).sign() if kind == "both signs" else 1
    values = data.values.where(~moved, -9999.0 if kind == "a marker" else data.values + sign * (20 + 80 * draws[1]))
    clean, model = complete(data), complete(Observations(data.rows, data.cols, values, data.shape))
    assert (clean.likelihood, model.likelihood) == ("gaussian", "robust") and len(clean.outliers().rows) == 0
    assert problem.error(model) < 1.25 * problem.error(clean)

    model.save(tmp_path / "model")
    found = torchlr.load(tmp_path / "model").outliers()
    planted, listed = (
        {*zip(r.tolist(), c.tolist(), strict=True)} for r, c in [(data.rows[moved], data.cols[moved]), found[:2]]
    )
    assert planted <= listed and len(listed - planted) < 5
    assert (found.values - found.expected).abs()[0] > 0.5 * (found.values - found.expected).abs().max()


def test_an_outlier_in_a_new_row_is_passed_over():
    truth, data = table(noise=0.05)
    data[70:, 0] = 1e6
    for likelihood in ("gaussian", "robust"):
        model = complete(data[:70], likelihood=likelihood, order=None)
        assert relative_error(model.fold_in(data[70:]).dense(), truth) < 0.05


def test_the_binary_likelihood_gives_calibrated_probabilities():
    chances = (2 * normal(200, 2) @ normal(2, 100, seed=1)).sigmoid()
    data = torch.bernoulli(chances, generator=generator(2)).masked_fill(normal(200, 100, seed=3) > 0, torch.nan)
    model, plain = complete(data[:180], likelihood="auto").fold_in(data[180:]), complete(data, likelihood="gaussian")
    assert 0 < model.dense().min() < model.dense().max() < 1 and model.likelihood == "binary"
    losses = [binary_cross_entropy(m.dense().clamp(1e-3, 1 - 1e-3), chances) for m in (model, plain)]
    assert model.rank == 2 and losses[0] < losses[1]
    for part in model.dense().flatten().argsort().tensor_split(10):
        assert abs((model.dense() - chances).flatten()[part].mean()) < 0.05
    assert float(model.sample(0, torch.arange(100), 400).mean()) == pytest.approx(
        float(model.dense()[0].mean()), abs=0.02
    )


def test_the_log_normal_likelihood_predicts_in_the_values_units():
    truth, data = table(noise=0.2)
    model, hidden = complete(data.exp(), order=None), data.isnan()
    assert (model.dense().log() - truth).std() < 0.1 and model.likelihood == "lognormal"
    (low, high), new = (
        model.interval(*hidden.nonzero(as_tuple=True)),
        (truth + 0.2 * normal(80, 50, seed=7)).exp()[hidden],
    )
    assert low.min() > 0 and ((low < new) & (new < high)).double().mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "binary"}, "0 or 1"),
        ({"likelihood": "lognormal"}, "positive"),
        ({"likelihood": "poisson"}, "from 0 up"),
        ({"likelihood": "gamma"}, "unknown likelihood"),
        ({"likelihood": "robust", "regularization": 1}, "needs regularization='auto'"),
    ],
)
def test_a_likelihood_that_cannot_apply_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        complete(table()[1], **options)


def test_draws_have_the_predicted_moments_and_vary_together_within_a_row():
    model = complete(table()[1]).fold_in(([80], [0], [0.5]))
    rows, cols = torch.tensor([[80], [3]]), torch.arange(1, 30)
    draws, (mean, deviation) = model.sample(rows, cols, 2000), model.predict(rows, cols, return_std=True)
    assert ((draws.mean(0) - mean) / deviation).abs().max() < 0.1 and relative_error(draws.std(0), deviation) < 0.05
    # A row that is hardly known leaves its cells with nearly all their variance in two directions.
    assert torch.linalg.eigvalsh(draws[:, 0].T.cov())[-2:].sum() > 0.8 * deviation[0].square().sum()
    assert torch.equal(model.sample(0, 0, 3), model.sample(0, 0, 3)) and model.sample([], [], 2).shape == (2, 0)


def test_intervals_hold_when_units_drop_out_for_good():
    t, covered = torch.arange(40), []
    for seed in range(4):
        level, trend, wave = normal(3, 50, 1, seed=seed)
        panel = 10 + 2 * level + (1 + trend / 2) * t / 10 + wave * (t / 3).sin() + 0.2 * normal(50, 40, seed=9 + seed)
        gaps = (t >= torch.randint(10, 35, (50, 1), generator=generator(seed))) & (torch.arange(50) < 35)[:, None]
        low, high = complete(panel.masked_fill(gaps, torch.nan)).interval(*gaps.nonzero(as_tuple=True), level=0.95)
        covered.append(((low < panel[gaps]) & (panel[gaps] < high)).double().mean())
    assert 0.88 < np.mean(covered) < 0.99


def popular_films():
    """Films that are rated more often are better."""
    popularity = torch.linspace(0.02, 0.9, 100, dtype=torch.float64)
    stars = (
        4 * popularity
        + 0.5 * normal(300, 1)
        + normal(300, 2, seed=1) @ normal(2, 100, seed=2) / 3
        + 0.5 * normal(300, 100, seed=3)
    )
    return stars.where(torch.rand(300, 100, generator=generator(4)) < popularity, torch.nan)


@pytest.mark.filterwarnings("ignore:unknown ids")
def test_empty_and_unknown_columns_get_the_level_of_a_typical_column():
    stars = popular_films()
    empty = complete(torch.cat([stars, torch.full((300, 1), torch.nan)], 1), order=None).dense()[:, -1]
    unknown = complete(triples(stars), order=None).predict(torch.arange(300), 999)
    for level in (empty.mean(), unknown.mean()):
        assert stars.nanmean(0).mean() < level < stars.nanmean()


def test_folding_in_by_batches_equals_one_batch():
    rows, cols, values = triples(popular_films())
    new = cols % 5 == 0
    model, order = complete((rows[~new], cols[~new], values[~new])), new.nonzero()[:, 0]
    grown = model
    for part in order[torch.randperm(len(order))].tensor_split(30):
        grown = grown.fold_in((rows[part], cols[part], values[part]))
    whole = model.fold_in((rows[new], cols[new], values[new]))
    assert max(map(relative_error, *(m.predict(rows, cols, True) for m in (grown, whole)))) < 1e-6


@pytest.mark.parametrize("options", [{}, {"likelihood": "robust"}, {"rank": 2, "regularization": 0}])
def test_the_fit_knows_its_own_error(options):
    truth, data = table(n=200, m=100, noise=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = complete(data, **options)
    line = next(line for line in model.summary().splitlines() if line.startswith("error")).split()
    actual = (model.dense() - truth - 0.5 * normal(200, 100, seed=7))[data.isnan()].std()
    assert float(line[1]) == pytest.approx(float(actual), rel=0.04)
    assert float(line[-1]) == pytest.approx(float(data[~data.isnan()].std()), rel=0.04)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("layout", "noise"), [("tall", 0.02), ("wide", 0.3), ("wide, with no copy by columns", 0.02)])
def test_it_knows_its_error_where_a_row_has_as_many_unknowns_as_entries(layout, noise, monkeypatch):
    if "no copy" in layout:
        monkeypatch.setattr("torchlr.sparse._entries._MOST_COPIED", 0)
    values = normal(1500, 4) @ normal(4, 6, seed=1) + noise * normal(1500, 6, seed=2)
    values = values / values.std(0) if layout == "tall" else (values / values.std(0)).T
    data = values.masked_fill(normal(*values.shape, seed=3) > 0.8, torch.nan)
    model = complete(data, likelihood="gaussian")
    line = next(line for line in model.summary().splitlines() if line.startswith("error")).split()
    assert float(line[1]) == pytest.approx(float((model.dense() - values)[data.isnan()].std()), rel=0.1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table(noise=30)[1], {}, "no low-rank structure"),
        (table(noise=2)[1], {"rank": 8, "regularization": 0}, "overfits|wrong between"),
        (table()[1] * 0 + 1, {}, "all values are equal"),
        (table(n=200, m=200)[1].masked_fill(normal(200, 200, seed=8) > -1.9, torch.nan), {}, "too few"),
    ],
)
def test_a_fit_that_has_learned_nothing_says_why(data, options, message):
    with pytest.warns(UserWarning, match=message):
        complete(data, **options)


@pytest.mark.parametrize(("width", "seed"), [(12, 0), (16, 1)])
def test_a_poor_local_minimum_does_not_pass_for_noise(width, seed):
    truth, places = normal(200, 3, seed=seed) @ normal(3, 200, seed=5), torch.arange(200)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = complete(truth.where((places[:, None] - places).abs() < width, torch.nan), 3, regularization=0)
    assert model.result.converged == (relative_error(model.dense(), truth) < 1e-6)
    assert len(caught) == (model.result.status is Status.LOCAL_MINIMUM)


def test_scarce_noisy_data_keeps_what_the_least_squares_trial_found():
    problem = low_rank_matrix(60, 60, 2, 1.8, noise=0.05, min_entries=3)
    assert problem.error(complete(problem.train, 2)) < 0.3


@pytest.mark.parametrize("oversampling", [2.2, 3.0])
def test_a_scarce_sample_of_rank_one_is_not_taken_for_noise(oversampling):
    problem = low_rank_matrix(300, 300, 1, oversampling, noise=0.05, seed=1)
    assert problem.error(complete(problem.train)) < 0.35
