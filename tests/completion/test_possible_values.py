"""Predictions keep to the values that the data can take, and new rows and columns get their partners' means."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchlr
from torchlr import Observations, complete
from torchlr.bayes import LIKELIHOODS, Prediction

RANDOM = np.random.default_rng(0)
SIGNAL = RANDOM.normal(size=(120, 2)) @ RANDOM.normal(size=(2, 40))
HIDDEN = RANDOM.random(SIGNAL.shape) < 0.4
GAPS = np.nonzero(HIDDEN)


def gappy(values):
    return np.where(HIDDEN, np.nan, values)


def answers(model):
    rows, cols = np.arange(120)[:, None], np.arange(40)
    found = [model.dense(), model.predict(rows, cols), model.predict(rows, cols, True)[0], *model.interval(rows, cols)]
    return [*found, model.sample(rows, cols, 2), model.recommend(rows, 3)[1]]


KINDS = {
    "stars": (lambda random: (3 + SIGNAL + random.normal(0, 0.5, SIGNAL.shape)).round().clip(1, 5), 1, 5),
    "votes": (lambda random: SIGNAL + random.logistic(0, 0.5, SIGNAL.shape) > 0, 0, 1),
    "shares": (lambda random: 1 / (1 + np.exp(random.normal(2 * SIGNAL, 0.3))), 0, 1),
    "counts": (lambda random: random.poisson(np.exp(0.6 * SIGNAL)), 0, np.inf),
    "debts": (lambda random: -random.lognormal(0.5 * SIGNAL, 0.3), -np.inf, 0),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2)
@given(seed=st.integers(0, 99), likelihood=st.sampled_from(["auto", "gaussian"]))
def test_every_answer_is_a_possible_value(kind, seed, likelihood, tmp_path_factory):
    make, low, high = KINDS[kind]
    model = complete(gappy(make(np.random.default_rng(seed))), likelihood=likelihood, order=None)
    model.save(path := tmp_path_factory.mktemp("models") / "model")
    found = answers(model)
    assert all(low <= part.min() and part.max() <= high for part in found)
    torch.testing.assert_close(found[1:3], [found[0]] * 2)
    torch.testing.assert_close(answers(torchlr.load(path)), found)
    assert low <= model.to(torch.float32).dense().min()


def test_each_quantity_of_a_table_keeps_its_own_range():
    table = SIGNAL[:, :6] + 0.3 * np.random.default_rng(1).normal(size=(120, 6))
    table = np.c_[1000 * table[:, :2], 50 * table[:, 2:4].clip(0), table[:, 4:] > 0]
    filled = complete(np.where(HIDDEN[:, :6], np.nan, table), order=None).dense()
    assert filled[:, :2].min() < 0 <= filled[:, 2:].min() and filled[:, 4:].max() <= 1


def test_an_exact_fit_goes_beyond_the_values_seen():
    table = np.outer(np.r_[np.ones(9), 2], np.r_[np.ones(9), 2])
    table[-1, -1] = np.nan
    assert complete(table).predict(9, 9) == pytest.approx(4)


def test_a_folded_value_beyond_the_scale_shows_that_it_has_no_end():
    model = complete(gappy(KINDS["stars"][0](np.random.default_rng(0))))
    wider = model.fold_in(Observations([120] * 40, range(40), np.full(40, 7.0), (121, 40)))
    assert model.dense().max() == 5 < wider.predict(120, np.arange(40)).max() and wider.dense().min() >= 1


@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_counts_get_their_rates_their_dispersion_and_intervals_that_cover(dispersion):
    random, rates = np.random.default_rng(0), np.exp(1 + 0.4 * SIGNAL + np.linspace(-3, 2, 40))
    counts = random.poisson(rates * (random.gamma(1 / dispersion, dispersion, rates.shape) if dispersion else 1))
    model, plain = (complete(gappy(counts), likelihood=name) for name in ("auto", "gaussian"))
    assert model.likelihood == "poisson" and model._posterior.likelihood.dispersion == pytest.approx(
        dispersion, abs=0.1
    )
    ours, theirs = (np.std((each.dense().numpy() ** 0.5 - rates**0.5)[HIDDEN]) for each in (model, plain))
    assert ours < 0.7 * theirs and model.predict(*GAPS).sum() == pytest.approx(rates[HIDDEN].sum(), rel=0.1)
    low, high = (end.numpy() for end in model.interval(*GAPS))
    assert 0.89 < np.mean((low <= counts[HIDDEN]) & (counts[HIDDEN] <= high)) < 0.98
    draws = model.sample(*GAPS, 20)
    assert not draws.frac().any() and abs(draws.mean() / model.predict(*GAPS).mean() - 1) < 0.1
    folded = model.fold_in(gappy(counts)[100:]).dense()
    assert (folded[120:] / folded[100:120]).log().std() < 0.05


def test_a_fit_settles_where_whole_corners_of_a_table_are_zero():
    rates = 30 * np.exp(
        -((np.linspace(-3, 3, 25)[:, None] - np.linspace(-3, 3, 40)) ** 2) - np.linspace(-2, 2, 40) ** 2
    )
    model = complete(np.where(HIDDEN[:25], np.nan, np.random.default_rng(0).poisson(rates)), likelihood="poisson")
    assert model.result.iterations < 100 and np.abs(model.dense().numpy() - rates).mean() < 0.25 * rates.mean()


def test_probabilities_are_those_of_the_named_distributions():
    values, zero = torch.tensor([0.0, 1, 4, 9]).double(), torch.zeros(4).double()
    found = LIKELIHOODS["poisson"](dispersion=0.25).log_probability(Prediction(zero + 1, zero, zero), values, True)
    np.testing.assert_allclose(found, stats.nbinom.logpmf(values, 4, 4 / (4 + np.e)))
    found = LIKELIHOODS["gaussian"]().log_probability(Prediction(zero + 2, zero + 4, zero + 5), values, True)
    cdf = stats.norm(2, 3).cdf
    np.testing.assert_allclose(found.exp(), cdf(values + 0.5) - cdf(values - 0.5) * (values > 0).numpy(), rtol=1e-3)
    found = LIKELIHOODS["lognormal"]().log_probability(Prediction(zero, zero, zero + 4), values + 1, False)
    np.testing.assert_allclose(found.exp(), stats.lognorm(2).pdf(values + 1), rtol=1e-3)


def test_skewed_values_are_fitted_as_logarithms_only_where_that_predicts_better():
    random = np.random.default_rng(0)
    sums = random.lognormal(0, 0.7, (120, 3)) @ random.lognormal(0, 0.7, (3, 40)) + random.normal(0, 0.02, (120, 40))
    assert complete(gappy(random.lognormal(SIGNAL, 0.2))).likelihood == "lognormal"
    assert complete(gappy(sums)).likelihood == "gaussian"


@pytest.mark.filterwarnings("ignore:unknown ids")
@pytest.mark.parametrize("turned", [False, True])
def test_an_unseen_film_is_predicted_as_well_as_by_the_users_mean(turned):
    """Some users choose good films, and others poor ones."""
    random = np.random.default_rng(0)
    quality, taste = random.normal(size=400), random.normal(size=(150, 1))
    stars = quality + 0.5 * random.normal(size=(150, 1)) + 0.7 * random.normal(size=(150, 400))
    stars[random.random(stars.shape) > 0.3 * np.exp(-((quality - taste) ** 2))] = np.nan
    known, (users, films) = np.c_[stars[:, :300], np.full(150, np.nan)], np.nonzero(~np.isnan(stars[:, 300:]))
    model = complete(known.T if turned else known)
    found = (model.predict(300, users) if turned else model.predict(users, 300)).numpy()
    ours, means = (np.std(one - stars[users, 300 + films]) for one in (found, np.nanmean(known, 1)[users]))
    assert ours < 1.005 * means
    np.testing.assert_allclose((model.dense().T if turned else model.dense())[users, 300], found)


@pytest.mark.parametrize("likelihood", ["gaussian", "robust"])
def test_fold_in_uses_each_value_or_lists_it_as_an_outlier(likelihood):
    table = SIGNAL + 0.02 * np.random.default_rng(0).normal(size=SIGNAL.shape)
    model, row = complete(table[:100], likelihood=likelihood), table[100].copy()
    row[7], before = 500, len(model.outliers().rows)
    wider = model.fold_in(row[None])
    assert [part[0] for part in wider.outliers()[:3]] == [100, 7, 500] and len(wider.outliers().rows) == before + 1
    assert wider.predict(100, 7) == pytest.approx(table[100, 7], abs=0.1)
    alone = model.fold_in(Observations([100], [7], [500.0], (101, 40)))
    assert (alone.predict(100, 7) == pytest.approx(500, rel=0.01)) != (len(alone.outliers().rows) > before)
    assert likelihood == "robust" or len(alone.outliers().rows) == 0


@pytest.mark.parametrize(
    ("values", "usable", "impossible"),
    [(np.exp(SIGNAL), 0.01, 0.0), (np.exp(SIGNAL / 2).round(), 2.5, -1.0), (SIGNAL > 0, 0.5, 2.0)],
    ids=["lognormal", "poisson", "binary"],
)
def test_fold_in_lists_a_value_that_the_likelihood_cannot_have(values, usable, impossible, request):
    model = complete(gappy(values), 2, likelihood=request.node.callspec.id)
    wider = model.fold_in(Observations([120, 120, 121], [0, 1, 1], [usable, impossible, impossible], (122, 40)))
    assert sorted(wider.outliers().rows.tolist()) == [120, 121] and (wider.outliers().values == impossible).all()
    assert wider.dense().isfinite().all() and wider.predict(120, 0) != wider.predict(121, 0)


def test_a_fit_that_was_stopped_while_counts_were_tried_goes_on_and_serves_as_a_start(tmp_path):
    counts, path = gappy(np.random.default_rng(0).poisson(np.exp(0.6 * SIGNAL))), tmp_path / "checkpoint"
    whole = complete(counts)
    stop = next(record.iteration for record in whole.result.history if record.phase == "poisson sweeps") + 2
    assert not complete(counts, max_iter=stop, checkpoint=path).result.converged
    for model in (complete(counts, checkpoint=path), complete(counts, init=whole)):
        assert model.likelihood == "poisson" and (model.dense() / whole.dense()).log().std() < 0.05
