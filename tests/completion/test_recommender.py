import copy
import functools
import pickle
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import ndcg_score

import torchlr
from torchlr.completion._lists import Relevant, top
from torchlr.completion.ranking._feedback import Feedback
from torchlr.completion.ranking._pools import Pools
from torchlr.completion.ranking._scores import Readout, Settings, Targets, damping_of
from torchlr.completion.ranking._sweeps import Sweeps, solve_rows
from torchlr.completion.ranking._trial import POPULARITIES, HoldOut, Trial, likely_best, ndcg, spherical
from torchlr.sparse import Entries, use_backend

FIXED = {"rank": 8, "regularization": 0.1, "confidence": 0.0, "popularity": 0.0, "prior": 0.01}


def tastes(n=400, m=60, seed=0):
    """Each row has one of four tastes. Returns the true chances, and the cells chosen for training and for a test."""
    random = np.random.default_rng(seed)
    chances = np.where(np.arange(n)[:, None] % 4 == np.arange(m) % 4, 0.7, 0.03) * random.uniform(0.3, 1, m)
    chosen, is_test = random.random((n, m)) < chances, random.random((n, m)) < 0.2
    return chances, chosen & ~is_test, chosen & is_test


CHANCES, TRAIN, TEST = tastes()
ROWS, COLS = np.nonzero(TRAIN)
STARS = np.random.default_rng(1).integers(1, 6, len(ROWS)).astype(float)


@pytest.fixture(scope="module")
def model():
    return torchlr.recommender((ROWS, COLS))


@pytest.fixture(scope="module", params=["clicks", "ratings", "counts", "confident"])
def each_kind(request):
    values = {"ratings": STARS, "counts": 10**STARS}.get(request.param, np.ones(len(ROWS)))
    options = FIXED | {"confidence": 4.0 * (request.param == "confident")}
    return torchlr.recommender(
        (ROWS, COLS, values), feedback=request.param.replace("confident", "auto"), **options
    ), values


def scores(model):
    G, H = model.factors()
    return (G @ H.T).numpy()


def entries_of(dense):
    rows, cols = np.nonzero(dense)
    return Entries.from_triples(*map(torch.tensor, (rows, cols, dense[rows, cols])), dense.shape)


def dense_ndcg(table, k=10):
    judged = TEST.any(1)
    return ndcg_score(TEST[judged], np.where(TRAIN, -1e9, table)[judged], k=k)


@pytest.mark.parametrize("backend", ["native", "torch"])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 5), st.sampled_from([0.0, 0.5, 30.0]), st.integers(0, 99))
def test_rows_solve_the_dense_normal_equations(backend, n, m, rank, confidence, seed):
    random = np.random.default_rng(seed)
    Y, H = random.random((n, m)) * (random.random((n, m)) < 0.4), random.normal(size=(m, rank))
    weights = 1 + confidence * (Y > 0)
    expected = [
        np.linalg.solve(H.T * w @ H + 0.3 * np.eye(rank), H.T @ (w * y)) for w, y in zip(weights, Y, strict=True)
    ]
    with use_backend(backend):
        np.testing.assert_allclose(solve_rows(entries_of(Y), torch.tensor(H), 0.3, confidence), expected, atol=1e-8)


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("confidence", [0.0, 2.0])
@pytest.mark.parametrize("n", [0, 3])
def test_rows_that_meet_no_column_are_zero(backend, confidence, n):
    with use_backend(backend):
        G = solve_rows(entries_of(np.zeros((n, 5))), torch.ones(5, 2, dtype=torch.float64), 0.3, confidence)
    assert G.shape == (n, 2) and not G.any()


def with_lone_entries(Y):
    """Adds 200 rows and 200 columns, of which most have one entry and the others none."""
    (n, m), random, added = Y.shape, np.random.default_rng(0), np.arange(180)
    Y = np.pad(Y, (0, 200))
    Y[n + added, random.integers(m, size=180)], Y[random.integers(n + 50, size=180), m + added] = random.random(
        (2, 180)
    )
    return Y


@pytest.mark.parametrize("backend", ["native", "torch"])
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([0.0, 0.03, 0.1]), st.integers(0, 99))
def test_pools_hold_the_whole_matrix_in_orthonormal_bases(backend, n, m, density, seed):
    random = np.random.default_rng(seed)
    Y = random.random((n, m)) * (random.random((n, m)) < density)
    Y[0, 0] = 1
    with use_backend(backend):
        pools = Pools(entries_of(Y))
        P, Q = (pools.spread(torch.eye(size).double(), axis) for axis, size in enumerate(pools.entries.shape))
        np.testing.assert_allclose(P @ pools.entries.multiply(pools.entries.values, Q.T.contiguous()), Y, atol=1e-12)
        for axis, basis in enumerate((P, Q)):
            np.testing.assert_allclose(pools.gathered(basis, axis), np.eye(basis.shape[1]), atol=1e-12)
        table = torch.tensor(random.standard_normal((3, Q.shape[1])))
        np.testing.assert_allclose(pools.spread_across(table), table @ Q.T, atol=1e-12)


def test_lone_entries_make_one_pool_for_each_row_or_column_that_they_meet():
    Y = np.zeros((50, 40))
    Y[:2, :2], Y[0, 2:20], Y[1, 20:30], Y[2:45, 1] = 1, 2, 3, 4
    assert Pools(entries_of(Y)).entries.shape == (3, 4)


@pytest.mark.parametrize("Y", [TRAIN * 1.0, with_lone_entries(TRAIN * 1.0)], ids=["plain", "pooled"])
@pytest.mark.parametrize("confidence", [0.0, 5.0])
def test_sweeps_lower_the_dense_loss_to_a_stationary_point(confidence, Y):
    sweeps = Sweeps(entries_of(Y))
    factors, loss = sweeps.start(4, torch.Generator().manual_seed(0)), np.inf
    for _ in range(40):
        factors, before = sweeps.step(factors, confidence), loss
        loss = sweeps.loss(factors, confidence)
        assert loss <= before * (1 + 1e-12)
    G, H = (part.numpy() for part in factors[:2])
    misfit, ridge = (1 + confidence * (Y > 0)) * (G @ H.T - Y), sweeps.ridge(confidence)
    assert loss == pytest.approx((misfit * (G @ H.T - Y)).sum() + ridge * ((G**2).sum() + (H**2).sum()))
    assert max(np.abs(misfit @ H + ridge * G).max(), np.abs(misfit.T @ G + ridge * H).max()) < 1e-4
    if not confidence:  # The minimum is the SVD, with the ridge taken from each singular value.
        np.testing.assert_allclose(factors.strengths, np.linalg.svd(Y)[1][:4] - ridge, rtol=1e-6)


def test_at_full_rank_the_scores_are_those_of_ease():
    X, ridge = TRAIN * 1.0, 30.0
    inverse = np.linalg.inv(X.T @ X + ridge * np.eye(60))
    expected, (U, s, Vt) = X @ (np.eye(60) - inverse / inverse.diagonal()), np.linalg.svd(X, full_matrices=False)
    G, H, s = map(torch.tensor, (U * np.sqrt(s), Vt.T * np.sqrt(s), s))
    columns = Readout(H, torch.ones(60), entries_of(X), 0.0, 0.0).columns(s**2 / (s**2 + ridge), 0.0)
    found = columns.scores(G, G.new_zeros(()))
    np.testing.assert_allclose(found[~TRAIN], expected[~TRAIN], atol=1e-8)


def test_the_untuned_lists_are_nearly_those_of_the_true_chances(model):
    assert model.result.phases == ["search", "confidence", "final"] and model.result.converged
    assert dense_ndcg(scores(model)) > 0.93 * dense_ndcg(CHANCES) > 2 * dense_ndcg(TRAIN.sum(0))
    assert "for popularity" in model.summary() and f"{len(ROWS)} clicks" in model.summary()


def test_few_columns_at_full_rank_do_not_teach_it_the_identity():
    assert dense_ndcg(scores(torchlr.recommender((ROWS, COLS), rank=60))) > 0.9 * dense_ndcg(CHANCES)


def test_columns_that_one_row_alone_has_chosen_do_not_take_up_the_rank():
    own = np.arange(20_000)
    rows, cols = np.concatenate([ROWS, 400 + own % 4]), np.concatenate([COLS, 60 + own])
    plain, with_collectors = (torchlr.recommender(data, **FIXED | {"rank": 4}) for data in ((ROWS, COLS), (rows, cols)))
    assert dense_ndcg(scores(with_collectors)[:400, :60]) > 0.95 * dense_ndcg(scores(plain))


def test_without_structure_it_falls_back_on_popularity_and_says_so():
    chosen = np.random.default_rng(0).random((1500, 40)) < np.geomspace(0.5, 0.02, 40)
    with pytest.warns(UserWarning, match="no better than the most popular"):
        ids, _ = torchlr.recommender(np.nonzero(chosen)).recommend(np.flatnonzero(~chosen[:, :3].any(1)), 1)
    assert (ids < 3).float().mean() > 0.95


@functools.cache
def long_tailed(entries_in_a_row, tastes, boost, rows=3000, draw=0, **options):
    """What a fit chooses on made-up clicks, and the hits that its lists can expect over those of popularity."""
    chances = np.where(np.arange(rows)[:, None] % tastes == np.arange(900) % tastes, boost, 1) / np.arange(20, 920)
    chances *= entries_in_a_row / chances.sum(1, keepdims=True)
    chosen = np.random.default_rng(draw).random(chances.shape) < chances
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = torchlr.recommender(scipy.sparse.coo_array(chosen * 1.0), rank=64, **options)
    tables = np.where(chosen, -np.inf, [scores(model), np.broadcast_to(chosen.sum(0), chosen.shape)])
    hits = [np.take_along_axis(chances, torch.tensor(table).topk(10).indices.numpy(), 1).sum() for table in tables]
    return model.settings, hits[0] / hits[1]


def test_scarce_data_is_regularized_more_and_lists_no_worse_than_popularity():
    (heavy, scarce_gain), (light, rich_gain) = long_tailed(3, 30, 6), long_tailed(20, 10, 20)
    assert heavy["regularization"] > 4 * light["regularization"] and heavy["confidence"] > 2 * light["confidence"]
    assert scarce_gain > 0.98 and rich_gain > 2


@pytest.mark.parametrize("draw", range(4))
def test_a_few_lucky_hits_do_not_drown_the_prior(draw):
    assert long_tailed(6, 30, 3, rows=400, draw=draw)[1] > 0.97


def test_the_prior_does_not_drown_the_tastes_however_strongly_they_are_damped():
    assert long_tailed(20, 10, 20, regularization=100)[1] > 2


def relevant(hidden):
    return Relevant.of(*torch.tensor(hidden).nonzero().T, hidden.shape[1])


def test_the_spherical_score_is_its_dense_formula():
    hidden = TEST[TEST.any(1)]
    table = np.random.default_rng(0).normal(size=hidden.shape)
    own, ideal = (((s / np.linalg.norm(s, 3, 1, True)) ** 2 * hidden).sum(1) for s in (table.clip(0), 1.0 * hidden))
    np.testing.assert_allclose(spherical(torch.tensor(table), relevant(hidden)), own / ideal)


@pytest.mark.parametrize(("rank", "numbers"), [(3, 1 << 22), (8, 5000)])
@pytest.mark.parametrize("Y", [TRAIN * 1.0, with_lone_entries(TRAIN * 1.0)], ids=["plain", "pooled"])
def test_a_trial_judges_the_lists_that_its_settings_would_serve(Y, rank, numbers):
    cells, generator = entries_of(Y), torch.Generator().manual_seed(0)
    held = HoldOut.of(cells, feedback := Feedback.of(cells, "counts"), generator)
    targets = Targets(held.training, feedback, False)
    factors, rivals = targets.sweeps.start(8, generator), [Settings(rank, 0.5, 2.0, own, 0.2) for own in POPULARITIES]
    with mock.patch("torchlr._memory._CHUNK_NUMBERS", numbers):
        found = Trial(held, targets, factors, 2.0).gains(ndcg, *rivals)
    readout = Readout(factors.H, targets.weights, targets.cells, targets.sweeps.ridge(2.0), 2.0)
    seen = held.training.multiply(None, torch.eye(Y.shape[1], dtype=torch.float64)) > 0
    for own, gains in zip(rivals, found, strict=True):
        columns = readout.columns(damping_of(factors, own), own.popularity)
        table = columns.scores(factors.G / targets.row_weights[:, None], torch.tensor(0.2))
        table, hidden = table.masked_fill(seen, -1e9)[held.rows], (torch.tensor(Y > 0) & ~seen)[held.rows]
        assert float(gains.mean()) == pytest.approx(ndcg_score(hidden, table, k=20))


def test_the_spherical_score_is_highest_at_the_true_share_of_the_prior():
    random, priors = np.random.default_rng(0), [0.25, 0.5, 1.0, 2.0, 4.0]
    own, shares = 0.05 * (random.random((20_000, 60)) < 0.3), np.geomspace(0.1, 0.005, 60)
    hidden = random.random(own.shape) < 0.1 * (own + shares)
    own, wanted = own[hidden.any(1)], relevant(hidden[hidden.any(1)])
    assert max(priors, key=lambda prior: spherical(torch.tensor(own + prior * shares), wanted).mean()) == 1


def test_without_regularization_there_is_no_confidence_to_try():
    assert torchlr.recommender((ROWS, COLS), regularization=0).result.phases == ["search", "final"]


def test_confidence_finds_the_tastes_in_scarce_data():
    assert long_tailed(4, 6, 20)[1] > 1.1 * long_tailed(4, 6, 20, confidence=0)[1]


def test_confidence_stops_before_popular_columns_score_high_for_every_row():
    assert long_tailed(10, 5, 5)[1] > 1.03 * long_tailed(10, 5, 5, confidence=40)[1]


def test_the_regularization_is_chosen_anew_for_the_confident_fit():
    (chosen, gain), (without, _) = long_tailed(20, 10, 20), long_tailed(20, 10, 20, confidence=0)
    assert chosen["confidence"] > 0 and chosen["regularization"] != without["regularization"]
    fixed = {"confidence": chosen["confidence"], "popularity": chosen["popularity"]}
    assert gain > 0.99 * max(long_tailed(20, 10, 20, regularization=rung, **fixed)[1] for rung in (0.1, 0.4, 1.6))


@pytest.mark.parametrize("confidence", [0, 16])
def test_a_high_regularization_leaves_the_lists_to_the_prior_at_any_confidence(confidence):
    assert long_tailed(3, 1, 1, regularization=20, confidence=confidence, popularity=-0.1, prior=0.03)[1] > 0.98


def test_confidence_is_dropped_where_it_loses_the_small_circles():
    random, chosen = np.random.default_rng(0), np.zeros((1500, 700), bool)
    chosen[:900, :300] = random.random((900, 300)) < np.geomspace(0.6, 0.05, 300)
    chosen[900:, 300:] = (np.arange(600)[:, None] // 3 == np.arange(400) // 2) & (random.random((600, 400)) < 0.9)
    model = torchlr.recommender(np.nonzero(chosen))
    assert "confidence" in model.result.phases and model.settings["confidence"] == 0


def test_the_noise_is_half_the_edge_of_a_random_spectrum_however_many_columns_are_nearly_empty():
    Y = 1.0 * (np.random.default_rng(0).random((900, 400)) < 0.05)
    strongest, edge = np.linalg.svd(Y, compute_uv=False)[:2]
    for table in (Y, np.hstack([Y, 0.01 * np.eye(900)])):
        assert Sweeps(entries_of(table)).noise_level == pytest.approx(edge / 2 / strongest, rel=0.06)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 12), st.sampled_from([0.0, 0.3, 1.0]), st.sampled_from([0.0, 16.0, 1e4]))
def test_the_ridge_spares_the_strongest_component(n, m, density, confidence):
    Y = np.eye(n, m) + (np.random.default_rng(n).random((n, m)) < density)
    assert Sweeps(entries_of(Y)).ridge(confidence) < (1 + confidence) * np.linalg.norm(Y, 2)


def test_a_rung_counts_by_the_likelihood_that_it_is_as_good_as_the_best():
    best = torch.tensor([1.0, 3.0, 1.0, 3.0])
    # Its shortfalls have the mean 1 and the standard error 1 / √3.
    unsure = best - torch.tensor([0.0, 2.0, 0.0, 2.0])
    expected = np.exp(np.average(np.log([1e4, 1, 7, 4]), weights=[np.exp(-1.5), 1, 0, 1]))
    found = likely_best([1e4, 1, 7, 4], torch.stack([unsure, best, best - 1, best]))
    assert found == pytest.approx(expected, abs=0.05)


def test_the_hold_out_finds_enough_rows_to_judge_where_rows_are_short(monkeypatch):
    monkeypatch.setattr("torchlr.completion.ranking._trial._CELLS", 0)
    cells = entries_of(1.0 * (np.argsort(np.random.default_rng(0).random((8000, 30))) < 3)).to(torch.float32)
    held = HoldOut.of(cells, Feedback.of(cells, "clicks"), torch.Generator().manual_seed(0))
    shortened = (held.training.row_sums(None) < 3).nonzero().squeeze(1)
    assert len(held.rows) == 1000 and held.rows.sort().values.equal(shortened)


def test_ratings_count_less_where_a_column_has_few_of_them_however_often_they_are_listed():
    def spread(columns, copies):
        rows, stars = torch.arange(2000).repeat(copies), torch.arange(2000.0).repeat(copies) % 5
        entries = Entries.from_triples(rows, rows % columns, stars, (2000, columns))
        feedback = Feedback.of(entries, "ratings")
        return float(feedback.targets(feedback.cells(entries)).std())

    assert spread(10, 1) > 0.3 and spread(1000, 1) < 0.06 and spread(1000, 3) == pytest.approx(spread(1000, 1), 1e-3)


def test_one_stray_rating_does_not_hide_what_the_others_say():
    stars = np.where(COLS % 8 < 4, 5.0, 2.0)
    stars[0] = 55
    ids, _ = torchlr.recommender((ROWS, COLS, stars), feedback="ratings", **FIXED).recommend(np.arange(400), 2)
    assert (ids % 8 < 4).float().mean() > 0.85


def test_of_two_columns_that_are_chosen_alike_the_better_liked_comes_first():
    stars = np.where(COLS % 8 < 4, 5.0, 2.0)
    ids, _ = torchlr.recommender((ROWS, COLS, stars), **FIXED).recommend(np.arange(400), 2)
    plain, _ = torchlr.recommender((ROWS, COLS), **FIXED).recommend(np.arange(400), 2)
    assert (ids % 8 < 4).float().mean() > 0.85 > 0.65 > (plain % 8 < 4).float().mean()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.full(len(ROWS), 3), "clicks"),
        (STARS, "ratings"),
        (STARS - 3, "ratings"),
        (np.random.default_rng(0).geometric(0.5, len(ROWS)), "counts"),
    ],
)
def test_the_kind_of_feedback_is_told_from_the_values(values, expected):
    assert torchlr.recommender((ROWS, COLS, values), **FIXED).feedback == expected


def test_every_form_of_the_same_clicks_gives_one_model(tmp_path):
    order, frame = np.random.default_rng(0).permutation(len(ROWS)), pd.DataFrame({"who": ROWS, "what": COLS})
    frame.to_csv(tmp_path / "clicks.csv", index=False)
    forms = [
        (ROWS[order], COLS[order]),
        frame,
        TRAIN,
        scipy.sparse.csr_array(TRAIN),
        (ROWS, COLS, np.full(len(ROWS), 7)),
    ]
    expected = scores(torchlr.recommender((ROWS, COLS), rank=8))
    logged = frame.assign(timestamp=1_600_000_000 + np.arange(len(frame)), page="home")
    named = logged.rename(columns={"who": "user", "what": "item"}).iloc[:, ::-1]
    for form in [*forms, tmp_path / "clicks.csv", logged, named, pyarrow.table(frame)]:
        np.testing.assert_allclose(scores(torchlr.recommender(form, rank=8)), expected, atol=1e-5)


def test_repeated_pairs_are_counts_and_their_unit_does_not_matter():
    times = STARS.astype(int)
    repeated = torchlr.recommender((ROWS.repeat(times), COLS.repeat(times)), **FIXED)
    counted = torchlr.recommender((ROWS, COLS, 60 * STARS), feedback="counts", **FIXED)
    assert repeated.feedback == "counts"
    np.testing.assert_allclose(scores(repeated), scores(counted), atol=1e-4)


def test_the_chosen_settings_skip_the_search_and_each_can_be_fixed(model):
    again = torchlr.recommender((ROWS, COLS), **model.settings)
    assert again.result.phases == ["final"] and again.settings == model.settings
    assert dense_ndcg(scores(again)) == pytest.approx(dense_ndcg(scores(model)), rel=0.03)
    for name, value in {"rank": 5, "regularization": 0.07, "confidence": 3, "popularity": -0.4, "prior": 0}.items():
        assert torchlr.recommender((ROWS, COLS), **{name: value}).settings[name] == value


def test_lists_are_the_best_unseen_candidates(model):
    allowed = np.isin(np.arange(60), range(0, 60, 2)) & (np.arange(60) != 4)
    table = np.where(TRAIN | ~allowed, -np.inf, scores(model))
    ids, found = model.recommend(np.arange(400), 30, candidates=range(0, 60, 2), exclude={4, 999})
    np.testing.assert_allclose(found, -np.sort(-table)[:, :30], atol=1e-5)
    assert (ids[:, -1] == -1).all() and (ids[:, 0].numpy() == table.argmax(1)).all()
    np.testing.assert_allclose(model.predict(np.arange(400)[:, None], np.arange(60)), scores(model), atol=1e-5)
    assert model.recommend([], 3)[0].shape == (0, 3) and model.recommend(7, 3)[0].shape == (3,)


def test_unknown_rows_get_the_most_popular_columns(model):
    popular = np.sort(TRAIN.mean(0))[::-1][:5]
    with pytest.warns(UserWarning, match="unknown ids"):
        np.testing.assert_allclose(model.recommend(9999, 5)[1], popular, rtol=1e-5)
    with pytest.warns(UserWarning, match="1 in cols"):
        np.testing.assert_allclose(model.recommend_for([9999], 5)[1], popular, rtol=1e-5)
    np.testing.assert_allclose(model.recommend_for([], 5)[1], popular, rtol=1e-5)
    with pytest.raises(TypeError, match="known ids are numbers"):
        model.recommend_for(["3"])


def test_a_basket_a_folded_row_and_a_known_row_agree(each_kind):
    model, values = each_kind
    cols, own, before = COLS[ROWS == 3], values[ROWS == 3], scores(model)
    expected = model.recommend_for(cols, 20, values=own)[1]
    at_once = model.fold_in((np.full(len(cols), 1000), cols, own))
    by_halves = model.fold_in(([1000], cols[:1], own[:1])).fold_in((np.full(len(cols) - 1, 1000), cols[1:], own[1:]))
    for found in (at_once.recommend(1000, 20), by_halves.recommend(1000, 20), model.recommend(3, 20)):
        np.testing.assert_allclose(found[1], expected, atol=2e-3)
    assert (scores(model) == before).all() and np.allclose(scores(at_once)[:400], before)


def test_a_new_column_goes_to_the_rows_that_are_like_its_own(each_kind):
    model, values = each_kind
    fans, value = np.arange(0, 400, 8), np.median(values)
    wider = model.fold_in((fans, np.full(50, 100), np.full(50, value)))
    others = wider.predict(np.arange(400), 100).numpy()
    assert others[4::8].mean() > 5 * np.abs(others[1::2]).mean() and (wider.similar(100, 5)[0] % 4 == 0).all()


FOLDED = COLS >= 48


def folded_scores(model):
    """Of the columns that came after the fit, for the rows that have not chosen them."""
    return model.predict(np.arange(400)[:, None], np.arange(48, 60)).numpy()[~TRAIN[:, 48:]]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(2, 12), st.integers(0, 99), st.sampled_from([0.0, 4.0]), st.sampled_from([8, 48]))
def test_many_batches_teach_a_new_column_as_one_does(batches, seed, confidence, rank):
    model = torchlr.recommender((ROWS[~FOLDED], COLS[~FOLDED]), **FIXED | {"confidence": confidence, "rank": rank})
    at_once = model.fold_in((ROWS[FOLDED], COLS[FOLDED])).factors()[1]
    for part in np.array_split(np.random.default_rng(seed).permutation(np.flatnonzero(FOLDED)), batches):
        model = pickle.loads(pickle.dumps(model.fold_in((ROWS[part], COLS[part]))))
    found = model.factors()[1][model.col_ids.argsort()]
    assert (found - at_once).norm() < 0.07 * at_once[48:].norm()


def test_folded_columns_are_listed_as_after_a_new_fit():
    model = torchlr.recommender((ROWS[~FOLDED], COLS[~FOLDED]), **FIXED)
    for part in np.array_split(np.flatnonzero(FOLDED), 5):
        model = model.fold_in((ROWS[part], COLS[part]))
    found = model.predict(np.arange(400)[:, None], np.arange(60)).numpy()
    assert dense_ndcg(found) > 0.95 * dense_ndcg(scores(torchlr.recommender((ROWS, COLS), **FIXED)))


def test_a_column_that_was_empty_in_the_fit_learns_as_a_new_one_does():
    early = np.where(np.arange(60) < 48, TRAIN, False)
    found, expected = (
        folded_scores(torchlr.recommender(data, **FIXED, tol=1e-6).fold_in((ROWS[FOLDED], COLS[FOLDED])))
        for data in (early, early[:, :48])
    )
    assert np.linalg.norm(found - expected) < 0.2 * np.linalg.norm(expected)


def test_a_fold_in_changes_only_its_own_rows_and_folded_columns():
    model = torchlr.recommender((ROWS[~FOLDED], COLS[~FOLDED]), **FIXED).fold_in((ROWS[FOLDED], COLS[FOLDED]))
    before, row = scores(model), np.flatnonzero(~TRAIN[:, 50] & ~TRAIN[:, 3])[0]
    changed = ~np.isclose(scores(model.fold_in(([row, row], [3, 50]))), before, atol=1e-6)
    assert np.flatnonzero(np.delete(changed, row, 0).any(0)).tolist() == [50] and (scores(model) == before).all()
    assert (scores(model.fold_in(([row], [50], [0.0]))) == before).all()


def test_similar_columns_share_a_taste(model):
    ids, cosines = model.similar(np.arange(60), 5, exclude=[0])
    own = torch.arange(60).unsqueeze(1)
    assert (ids % 4 == own % 4).all() and (ids != own).all() and (ids != 0).all() and (cosines <= 1.001).all()
    with pytest.warns(UserWarning, match="unknown"):
        assert (model.similar(9999, 2)[0] == -1).all()


def long_tail_of_tastes(seed=0):
    """The true chances of 3000 rows, which mix six tastes, for 600 columns of which most are rare; and one draw."""
    random = np.random.default_rng(seed)
    mixes, appeals = random.dirichlet(np.full(6, 0.2), 3000), random.dirichlet(np.full(6, 0.2), 600)
    chances = mixes @ appeals.T * np.geomspace(0.8, 0.002, 600)
    return chances, random.random(chances.shape) < chances


@pytest.mark.parametrize("options", [{}, {"confidence": 0, "popularity": -1}, {"confidence": 0, "popularity": 1}])
def test_similar_columns_are_nearer_in_truth_than_those_of_the_data_s_own_cosines(options):
    chances, chosen = long_tail_of_tastes()
    true, own = (X.T @ X / np.sqrt(np.outer(X.sum(0), X.sum(0)) + 1e-9) - np.eye(600) for X in (chances, 1.0 * chosen))
    asked = np.flatnonzero(chosen.sum(0) >= 5)
    found = torchlr.recommender(chosen * 1.0, 16, **options).similar(asked)[0].numpy()
    ours, plain, best = (
        np.take_along_axis(true[asked], ids, 1).mean()
        for ids in (found, *(np.argsort(-table[asked])[:, :10] for table in (own, true)))
    )
    assert ours > 0.85 * best > plain


def test_cosines_are_symmetric_and_at_most_one_with_folded_columns_too(each_kind):
    model, values = each_kind
    wider = model.fold_in(([0, 4, 8, 1], [60, 60, 60, 61], np.full(4, np.median(values))))
    ids, cosines = wider.similar(np.arange(62), 61)
    table = torch.zeros(62, 62).scatter_(1, ids, cosines)
    assert torch.allclose(table, table.T, atol=1e-6) and 0.3 < table.abs().max() <= 1


def test_text_ids_survive_saving_pickling_and_moving(tmp_path):
    model = torchlr.recommender(([f"u{row}" for row in ROWS], [f"c{col}" for col in COLS], STARS), rank=8, confidence=2)
    expected = model.recommend_for(["c1", "c5"], 4)
    model.save(tmp_path / "model")
    for other in (torchlr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert other.summary() == model.summary() and (scores(other) == scores(model)).all()
    ids, found = model.to(torch.float64).recommend_for(["c1", "c5"], 4)
    assert (ids == expected[0]).all() and found.dtype == torch.float64 and b"ranking" not in pickle.dumps(model)


def test_the_stored_sample_still_serves():
    model = torchlr.load(Path(__file__).parents[1] / "stored/recommender-2.safetensors")
    assert sorted(model.recommend_for(["a", "b"], 1)[0]) == ["c"] and model.fold_in(([50], ["d"])).shape == (13, 6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (2, 2), (30, 3)])
def test_tiny_and_full_matrices_give_finite_scores(shape):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for options in ({}, {"confidence": 3}, {"regularization": 0}):
            assert np.isfinite(scores(torchlr.recommender(np.ones(shape), **options))).all()


@pytest.mark.filterwarnings("ignore:the lists are no better")
@pytest.mark.parametrize("pattern", [np.eye(90), np.eye(3).repeat(30, 0), np.eye(30).repeat(3, 1)])
def test_a_rank_above_the_number_of_pools_gives_finite_scores(pattern):
    assert np.isfinite(scores(torchlr.recommender(np.nonzero(pattern)))).all()


def test_empty_rows_and_columns_count_as_unknown():
    model = torchlr.recommender(np.pad(TRAIN, (0, 2)), **FIXED)
    assert np.isfinite(scores(model)).all() and (scores(model)[:, 60:] == 0).all()
    assert model.recommend(401, 1)[0] == TRAIN.sum(0).argmax() and (model.similar(0, 61)[0][-2:] == -1).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((ROWS, COLS), {"rank": 61}, "rank 61 is impossible"),
        ((ROWS, COLS), {"feedback": "likes"}, "unknown feedback"),
        ((ROWS, COLS), {"confidence": -1}, "confidence must be"),
        ((ROWS, COLS), {"prior": 1e39}, "prior is too large"),
        ((ROWS, COLS), {"regularization": 1e80}, "regularization is too large"),
        ((ROWS, COLS), {"popularity": np.nan}, "popularity must be"),
        ((ROWS, COLS[1:]), {}, "same length"),
        ((ROWS, COLS, -STARS), {}, "means a dislike"),
        ((ROWS, COLS, 0 * STARS), {}, "every value is zero"),
        (torchlr.Observations(ROWS, COLS, STARS, weights=STARS), {}, "no weights"),
    ],
)
def test_bad_input_is_refused_by_name(data, options, message):
    with pytest.raises(ValueError, match=message):
        torchlr.recommender(data, **options)


def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    torchlr.recommender((ROWS, COLS), max_iter=1, checkpoint=tmp_path / "fit")
    for fit in (torchlr.recommender, torchlr.complete):
        with pytest.raises(ValueError, match="not a checkpoint of this data"):
            fit((ROWS, COLS, STARS), checkpoint=tmp_path / "fit")


@pytest.mark.parametrize("k", [1, 10, 100])
def test_evaluate_agrees_with_scikit_learn(model, k):
    found, judged = torchlr.evaluate(model, np.nonzero(TEST), k), TEST.any(1)
    top = np.argsort(-np.where(TRAIN, -np.inf, scores(model)))[judged, :k]
    assert found["ndcg"] == pytest.approx(dense_ndcg(scores(model), k)) and found["rows"] == judged.sum()
    assert found["popularity_ndcg"] == pytest.approx(dense_ndcg(TRAIN.sum(0), k), abs=0.01)
    assert found["recall"] == pytest.approx(
        np.mean(np.take_along_axis(TEST[judged], top, 1).sum(1) / TEST[judged].sum(1))
    )
    assert found["catalogue"] == len(np.unique(top)) / 60


def test_evaluate_counts_good_ratings_and_columns_that_no_list_can_hold():
    model = torchlr.recommender((ROWS, COLS, STARS), **FIXED)
    first, second = model.recommend(0, 2)[0].tolist()
    test = [0, 0, 0], [first, second, 999], [1.0, 5.0, 5.0]
    assert torchlr.evaluate(model, test)["ndcg"] == pytest.approx(1 / np.log2(3) / (1 + 1 / np.log2(3)))
    assert torchlr.evaluate(model, test, relevant=1)["recall"] == pytest.approx(2 / 3)
    with pytest.raises(ValueError, match="no test entry is relevant"):
        torchlr.evaluate(model, test, relevant=6)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 3), st.integers(1, 900), st.integers(1, 8), st.sampled_from([0.0, 0.999]))
def test_the_search_by_blocks_finds_the_top(rows, width, k, barred):
    table = torch.rand(rows, width, generator=torch.Generator().manual_seed(width))
    table[table < barred] = -torch.inf
    found, columns = top(table, k)
    assert torch.equal(found, table.sort(descending=True).values[:, :k]) and torch.equal(
        table.gather(1, columns), found
    )


@pytest.mark.parametrize("feedback", ["auto", "counts", "clicks"])
def test_a_negative_value_is_a_dislike(feedback):
    random = np.random.default_rng(0)
    users, values = random.integers(200, size=3000), random.choice([1.0, -1.0], 3000, p=[0.6, 0.4])
    items = 5 * random.integers(16, size=3000) + (users + (values < 0)) % 5  # Each dislikes the next genre.
    model = torchlr.recommender((users, items, values), feedback=feedback)
    liked, disliked = (model.recommend_for([3, 8, 13], 8, values=[sign] * 3)[0] for sign in (1, -1))
    assert (liked % 5 == 3).all() and (disliked % 5 == 3).sum() < 4 and not {3, 8, 13} & set(disliked.tolist())
    assert (model.recommend(np.arange(200), 3)[0] % 5 == torch.arange(200)[:, None] % 5).double().mean() > 0.95
