"""Side features: what they tell of ids with few entries or none."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torchlr
from tests.catalogue import normal
from torchlr import complete
from torchlr.bayes import Variational, regressed

RANDOM = np.random.default_rng(0)
GENRES, AGES = RANDOM.integers(4, size=200), RANDOM.normal(size=200)
NUMBERS = np.column_stack([np.eye(4)[GENRES], AGES])
TRUTH = RANDOM.normal(size=(60, 3)) @ (NUMBERS @ RANDOM.normal(size=(5, 3)) + 0.1 * RANDOM.normal(size=(200, 3))).T
FILMS = np.array([f"f{place:03}" for place in range(200)], object)
TABLE = pd.DataFrame({"genre": np.array(list("abcd"))[GENRES], "age": AGES, "title": FILMS + "!"}, FILMS)
ROWS, COLS = np.nonzero(RANDOM.random((60, 160)) < 0.12)
VALUES = TRUTH[ROWS, COLS] + 0.3 * RANDOM.normal(size=len(ROWS))
DATA, USERS = (ROWS, FILMS[COLS], VALUES), np.arange(60)[:, None]


def error(model, films, ids=FILMS):
    return float(np.sqrt(np.mean((model.predict(USERS, ids[films]).numpy() - TRUTH[:, films]) ** 2)))


WARM, COLD = np.unique(COLS), np.arange(160, 200)


@pytest.fixture(scope="module")
def model():
    return complete(DATA, col_features=TABLE)


def test_features_help_known_ids_and_predict_new_ones(model):
    assert error(model, WARM) < 0.75 * error(complete(DATA), WARM)
    assert error(model, COLD) < 0.15 * TRUTH.std() and model.shape == (60, 200)
    low, high = (end.numpy() for end in model.interval(USERS, FILMS[COLD]))
    measured = TRUTH[:, COLD] + 0.3 * np.random.default_rng(1).normal(size=low.shape)
    assert 0.85 < np.mean((low < measured) & (measured < high)) < 0.97


def test_useless_features_cost_nothing():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 10)), FILMS)
    assert error(complete(DATA, col_features=noise), WARM) < 1.01 * error(complete(DATA), WARM)


@pytest.mark.parametrize(
    "form",
    [
        NUMBERS,
        torch.from_numpy(NUMBERS).float(),
        scipy.sparse.csr_matrix(NUMBERS),
        torch.from_numpy(NUMBERS).to_sparse(),
        np.tile(NUMBERS, 60),
        TABLE.reset_index(drop=True).sample(frac=1, random_state=0),
        pd.DataFrame({"tags": TABLE["genre"].to_numpy() + "|film", "age": pd.array(1e9 * AGES, "Float64")}),
        pd.DataFrame({"tags": [[genre, 9] for genre in GENRES], "born": pd.to_datetime(1e3 * AGES, unit="D")}),
    ],
)
def test_the_form_of_features_does_not_matter(form, model):
    fitted = complete((ROWS, COLS, VALUES), col_features=form)
    assert error(fitted, COLD, np.arange(200)) == pytest.approx(error(model, COLD), rel=0.15)


def test_rows_have_features_too_and_gaps_in_them_are_borne(model):
    gappy = TABLE.mask(np.random.default_rng(0).random(TABLE.shape) < 0.05).drop(FILMS[:5])
    fitted = complete((FILMS[COLS], ROWS, VALUES), row_features=gappy)
    assert np.median(np.abs(fitted.predict(FILMS[COLD], USERS).numpy() - TRUTH[:, COLD])) < 0.15 * TRUTH.std()


def test_entries_that_come_later_inform_an_id_that_had_only_features(model):
    wider = model.fold_in((np.arange(60), ["f170"] * 60, TRUTH[:, 170]))
    assert error(wider, [170]) < 0.9 * error(model, [170]) and error(wider, WARM) == error(model, WARM)


def test_no_sweep_with_features_lowers_the_bound(monkeypatch):
    sweep, gains = Variational.sweep, []

    def plain(fit, *_):
        before = fit.bound
        sweep(fit)
        gains.append(np.inf if before is None else fit.bound - before)

    monkeypatch.setattr(Variational, "sweep", plain)
    complete(DATA, 3, col_features=TABLE, row_features=normal(60, 70), likelihood="gaussian", max_iter=25)
    assert len(gains) > 10 and min(gains) > -1e-6


def test_the_regression_predicts_each_row_from_the_others():
    X, counts = normal(30, 4), torch.arange(30.0).double()
    Y = torch.cat([X @ normal(4, 1) + 2, normal(30, 1, seed=1)], 1)
    predicted = regressed(Y, X, counts)[0]
    assert torch.allclose(predicted[:, 0], Y[:, 0], atol=1e-4) and predicted[:, 1].std() < 0.4 * Y[:, 1].std()
    moved = regressed(Y + 1e-3 * (counts == 7).unsqueeze(1), X, counts)[0]
    assert torch.allclose(moved[7, 1], predicted[7, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (TABLE.set_axis(FILMS + "?"), "shares no id"),
        (TABLE.iloc[[0, 1, 1]], "'f001' twice"),
        (NUMBERS, "has 200 rows"),
        (TABLE.assign(age=np.inf), "'age' of col_features holds an infinite"),
        ("films.csv", "must be a DataFrame"),
    ],
)
def test_bad_features_are_refused(features, message):
    with pytest.raises((ValueError, TypeError), match=message):
        complete(DATA, col_features=features)


def test_features_that_cannot_be_used_are_never_passed_over_silently(tmp_path):
    with pytest.raises(ValueError, match="features need regularization='auto'"):
        complete(DATA, regularization=1.0, col_features=TABLE)
    with pytest.warns(UserWarning, match="tells nothing"):
        complete(DATA, col_features=TABLE["title"])
    complete(DATA, col_features=TABLE, max_iter=2, checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match="checkpoint"):
        complete(DATA, col_features=TABLE.assign(age=-AGES), checkpoint=tmp_path / "fit")
    assert error(complete(DATA, col_features=TABLE, checkpoint=tmp_path / "fit"), COLD) < 0.15 * TRUTH.std()


def test_a_series_without_entries_follows_its_features():
    random, places = np.random.default_rng(0), np.linspace(-1, 1, 12)
    truth = random.normal(size=(300, 2)).cumsum(0) @ [places**0, places] + 5 * places + random.normal(size=(300, 12))
    fitted = complete(truth[:, :11], order="rows", col_features=places)
    for model in (fitted, fitted.fold_in(([300], [0], truth[-1:, 0]))):
        assert np.sqrt(np.mean((model.dense()[:300, 11].numpy() - truth[:, 11]) ** 2)) < 1.3


def test_a_recommender_scores_cold_start_ids_by_their_features():
    random = np.random.default_rng(0)
    users = random.integers(400, size=5000)
    items = 5 * random.integers(20, size=5000) + users % 5
    tastes = [pd.DataFrame({"taste": pd.Categorical(np.arange(size) % 5)}) for size in (410, 110)]
    plain = torchlr.recommender((users, items), 8)
    model = torchlr.recommender((users, items), 8, row_features=tastes[0], col_features=tastes[1])
    assert torch.equal(model.predict(users, items), plain.predict(users, items))
    assert (model.recommend(range(400, 410), 5)[0] % 5 == torch.arange(10)[:, None] % 5).all()
    assert (model.recommend(range(10), 2, candidates=range(100, 110))[0] % 5 == torch.arange(10)[:, None] % 5).all()
    assert (model.similar([103], 5)[0] % 5 == 3).all()
    basket = np.unique(items[users == 0])
    assert torch.allclose(model.recommend_for(basket)[1], model.recommend([0])[1][0], atol=1e-2)


def tasteful(each, **options):
    """A recommender of 1000 rows with `each` clicks, mostly on the fifth of 200 columns that suits their taste. Five
    more rows and columns have only that taste, as a feature."""
    random, users = np.random.default_rng(0), np.repeat(np.arange(1000), each)
    tastes = np.where(random.random(len(users)) < 0.8, users % 5, random.integers(5, size=len(users)))
    items = 5 * (40 * random.random(len(users)) ** 2).astype(int) + tastes
    rows, cols = (np.eye(5)[np.arange(size) % 5] for size in (1005, 205))
    return torchlr.recommender(
        (users, items), feedback="clicks", **{"row_features": rows, "col_features": cols} | options
    )


@pytest.fixture(scope="module", params=[(3, {}), (12, {}), (12, {"regularization": 30}), (12, {"confidence": 0})])
def ranker(request):
    return tasteful(request.param[0], **request.param[1])


def test_features_decide_a_new_rows_list_however_small_the_scores_are(ranker):
    assert (ranker.recommend(range(1000, 1005), 2)[0] % 5 == torch.arange(5)[:, None]).all()


def test_a_column_that_features_have_placed_counts_in_a_basket(ranker):
    ids, found = ranker.recommend_for([203], 5)
    assert (ids % 5 == 3).all()
    assert 0.5 < found[0] / np.mean([ranker.recommend_for([col], 1)[1] for col in range(3, 200, 5)]) < 2
    assert torch.allclose(ranker.fold_in(([9999], [203])).recommend(9999, 5)[1], found, rtol=1e-3, atol=0)


def test_a_placed_column_stays_until_its_entries_outweigh_its_features(ranker):
    def mean_scores(model):
        return model.predict(np.arange(500, 1000).reshape(-1, 5), 203).mean(0)

    fans = np.arange(1, 500, 5)
    assert torch.equal(mean_scores(ranker.fold_in((fans[:1], [203]))), mean_scores(ranker))
    assert mean_scores(ranker).argmax() == 3 and mean_scores(ranker.fold_in((fans, 0 * fans + 203))).argmax() == 1


def test_placed_rows_are_no_evidence_against_a_new_column():
    fans = np.arange(1, 500, 5)
    found, expected = (
        tasteful(3, **options).fold_in((fans, 0 * fans + 999)).predict(np.arange(1000), 999)
        for options in ({}, {"row_features": None})
    )
    assert torch.allclose(found, expected, rtol=0, atol=1e-4 * float(expected.max()))


@pytest.mark.filterwarnings("ignore:the lists are no better")
@pytest.mark.parametrize("regularization", [0, 1e6, 1e11, 1e18, 1e30])
def test_cold_start_ids_have_finite_scores_at_any_regularization(regularization):
    model = tasteful(3, rank=8, regularization=regularization, confidence=0)
    assert all(factor.isfinite().all() for factor in model.fold_in(([3], [999])).factors())


def test_a_column_that_could_be_the_ids_is_not_passed_over():
    data = torchlr.datasets.low_rank_matrix(30, 20, 1, 6, noise=0.1).train
    catalogue = pd.DataFrame({"item": np.arange(25)[::-1], "size": np.arange(25) % 3})
    by_column, by_index = (torchlr.complete(data, col_features=one) for one in (catalogue, catalogue.set_index("item")))
    assert by_column.dense().equal(by_index.dense())
    with pytest.raises(ValueError, match=r"set_index\('rank'\)"):
        torchlr.complete(data, col_features=catalogue.rename(columns={"item": "rank"}))
    for clear in (catalogue.rename_axis("id"), catalogue.assign(item=np.arange(25))):
        assert torchlr.complete(data, col_features=clear, max_iter=1).shape == (30, 25)
