"""`order`: series as users have them."""

import datetime
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchlr
from tests.catalogue import relative_error
from torchlr import SeriesModel, complete
from torchlr.data import Clock, Labels, as_ids
from torchlr.estimators import LowRankImputer
from torchlr.optim import Status


def wander(random, count, width, rho):
    return scipy.signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], random.normal(size=(count + 50, width)), axis=0)[50:]


def sensors(count=600, width=6, seed=0):
    """An hourly table with gaps of single cells, of stretches and of whole rows; and the same without gaps."""
    random = np.random.default_rng(seed)
    day = np.sin(2 * np.pi * np.arange(count)[:, None] / 24 + random.normal(size=width))
    values = (
        wander(random, count, 2, 0.95) @ random.normal(size=(2, width)) + day + 0.5 * wander(random, count, width, 0.8)
    )
    index = pd.date_range("2024-01-01", periods=count, freq="h")
    truth = pd.DataFrame(10 + values, index, [f"s{place}" for place in range(width)])
    hidden = (random.random(truth.shape) < 0.1) | (random.random((count, 1)) < 0.03)
    hidden[count // 2 : count // 2 + 21, 0] = True
    return truth.mask(hidden), truth


GAPPY, TRUTH = sensors()
HIDDEN = GAPPY.isna().to_numpy()


def error(filled, truth=TRUTH, where=HIDDEN):
    return np.sqrt(np.mean((np.asarray(filled) - np.asarray(truth))[where] ** 2))


@pytest.fixture(scope="module")
def model():
    return complete(GAPPY)


@pytest.mark.parametrize(
    ("transposed", "scales"), [(False, 1.0), (True, np.logspace(-3, 3, 6))], ids=["plain", "units"]
)
def test_an_ordered_fit_knows_its_error_and_that_of_means(transposed, scales):
    gappy, truth = (scales * table for table in sensors(1500, seed=1))
    model, hidden = complete(gappy.T if transposed else gappy), gappy.isna().to_numpy()
    own, baseline = map(float, re.search(r"error +([\d.]+) .* means give ([\d.]+)", model.summary()).groups())
    units = model._posterior.units.scale[:-1].numpy() if np.ndim(scales) else 1.0
    filled = model.dense().T if transposed else model.dense()
    assert own == pytest.approx(error(filled.numpy() / units, truth / units, hidden), rel=0.15)
    assert baseline == pytest.approx(error(gappy.fillna(gappy.mean()) / units, truth / units, hidden), rel=0.15)
    assert pickle.loads(pickle.dumps(model)).summary() == model.summary()


@pytest.mark.parametrize("width", [1, 5])
def test_an_order_named_for_white_noise_warns(width):
    with pytest.warns(UserWarning, match="no better than row and column means.*successive values"):
        complete(np.random.default_rng(0).normal(size=(2000, width)), order="rows")


def test_the_default_beats_interpolation_and_the_fit_without_order(model):
    assert isinstance(model, SeriesModel) and model.order == "rows" and model.result.converged
    # With the true loadings, timescales and period, the error is 0.367.
    assert error(model.dense()) < 0.38 < 0.85 * error(GAPPY.interpolate(limit_direction="both"))
    assert error(model.dense()) < 0.6 * error(complete(GAPPY, order=None).dense())
    assert "rows, by their dates" in model.summary() and "periods     1 day" in model.summary()
    figures = torchlr.evaluate(model, TRUTH.where(HIDDEN))
    assert 0.85 < figures["coverage"] < 0.95 and figures["rmse"] == pytest.approx(error(model.dense()))
    assert figures["means_rmse"] == pytest.approx(error(GAPPY.fillna(GAPPY.mean())), rel=0.01)


def test_intervals_widen_inside_a_gap_and_into_the_future(model):
    inside = model.predict(GAPPY.index[300:321], "s0", return_std=True)[1]
    assert inside[10] > 1.3 * max(inside[0], inside[-1])
    low, high = model.interval(GAPPY.index[-1] + pd.to_timedelta([1, 5, 25, 5000], "h"), "s1")
    assert ((high - low).diff() > 0).all() and low[-1] < TRUTH["s1"].mean() < high[-1]


def test_fold_in_continues_the_series_and_predict_forecasts(model):
    early = complete(GAPPY[:500])
    origins = range(500, 590, 6)
    ahead = [early.fold_in(GAPPY[500 : row + 1]).predict(GAPPY.index[row + 9], list(GAPPY)) for row in origins]
    truth = TRUTH.iloc[[row + 9 for row in origins]]
    assert error(torch.stack(ahead), truth, ...) < 0.7 * error(TRUTH.iloc[origins], truth, ...)
    whole, stepwise = early.fold_in(GAPPY[500:]), early.fold_in(GAPPY[500:550]).fold_in(GAPPY[550:])
    assert early.shape == (500, 6) and torch.allclose(whole.dense(), stepwise.dense())
    assert error(whole.dense()[500:], TRUTH[500:], HIDDEN[500:]) < 1.1 * error(
        model.dense()[500:], TRUTH[500:], HIDDEN[500:]
    )


@pytest.mark.parametrize(("way", "was_empty"), [(lambda t: t, True), (lambda t: t.T, False)], ids=["rows", "columns"])
def test_a_new_series_is_the_same_in_any_batches(way, was_empty, model):
    early = complete(way(GAPPY.assign(s5=np.nan) if was_empty else GAPPY.iloc[:, :5]))
    late, stepwise = 1e4 * GAPPY[["s5"]].dropna(), early
    for part in (late[:1], late[1:30], late[30:]):
        stepwise = pickle.loads(pickle.dumps(stepwise.fold_in(way(part))))
    found, expected = (way(own.dense())[:, 5] / 1e4 for own in (stepwise, early.fold_in(way(late))))
    assert early.order and (found - expected).abs().max() < 1e-3 * TRUTH["s5"].std()
    assert error(found, TRUTH["s5"], HIDDEN[:, 5]) < 1.3 * error(model.dense()[:, 5], TRUTH["s5"], HIDDEN[:, 5])


def test_factors_multiply_to_dense_either_way_round(model):
    wide = complete(sensors(20, 30)[0].T, order="columns")
    for fitted in (model, wide):
        G, H = fitted.factors()
        assert torch.allclose(G @ H.T, fitted.dense())


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.dropna(how="all").sample(frac=1, random_state=0),
        lambda frame: frame.set_axis(frame.index.strftime("%d/%m/%Y %H.%M.%S")).rename_axis("when").reset_index(),
        lambda frame: frame.stack().dropna().rename_axis(["time", "sensor"]).rename("value").reset_index(),
        lambda frame: frame.astype("float32").tz_localize("UTC").tz_convert("Asia/Tokyo"),
    ],
)
def test_the_form_of_the_times_does_not_matter(form, model):
    other = complete(form(GAPPY))
    filled = other.predict(GAPPY.index.to_numpy()[:, None], list(GAPPY))
    assert error(filled) == pytest.approx(error(model.dense()), rel=0.03)


def test_without_dates_positions_serve(model):
    by_position = complete(GAPPY.to_numpy())
    assert error(by_position.dense()) == pytest.approx(error(model.dense()), rel=0.01)
    assert torch.allclose(by_position.predict(603, 2), model.predict("2024-01-26 03:00", "s2"), atol=0.05)
    named = complete(GAPPY[:150].set_axis([f"shift {place}" for place in range(150)]))
    with pytest.warns(UserWarning, match="unknown ids"):
        mean, deviation = named.predict(["holiday", "shift 3"], ["s1", "s9"], return_std=True)
    assert abs(mean[0] - GAPPY["s1"][:150].mean()) < 1 and abs(mean[1] - 10) < 1 and deviation.min() > 0.7


@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 100))
def test_shuffled_rows_get_the_fit_without_order(seed):
    table = np.random.default_rng(seed).permutation(sensors(150, 5, seed)[0].to_numpy())
    assert torch.equal(complete(table).dense(), complete(table, order=None).dense())


def test_an_order_that_does_not_help_is_tried_and_left():
    random = np.random.default_rng(0)
    table = wander(random, 200, 2, 0.5) @ random.normal(size=(2, 40)) + 0.1 * random.normal(size=(200, 40))
    fitted = complete(np.where(random.random(table.shape) < 0.2, np.nan, table))
    assert fitted.order is None and "none; series along the rows were tried" in fitted.summary()


def test_spikes_are_left_out_but_events_are_kept(model):
    spiked = GAPPY.copy()
    spiked.iloc[10::40, 2] += 500
    fitted = complete(spiked)
    assert set(fitted.outliers().rows) >= set(spiked.index[spiked["s2"] > 400])
    assert error(fitted.dense()) < 1.1 * error(model.dense())


def test_positive_series_under_the_lognormal_likelihood():
    fitted = complete(np.exp(GAPPY - 10), likelihood="lognormal")
    assert fitted.order == "rows" and error(fitted.dense().log() + 10) < 0.4
    assert fitted.sample(GAPPY.index[305], "s0", 20).min() > 0


@settings(max_examples=6, phases=[Phase.generate])
@given(
    count=st.integers(1, 9), width=st.integers(1, 4), scale=st.sampled_from([0, 1e-9, 1, 1e9]), seed=st.integers(0, 9)
)
def test_any_small_table_gets_finite_answers(count, width, scale, seed):
    random = np.random.default_rng(seed)
    table = np.where(random.random((count, width)) < 0.3, np.nan, scale * random.normal(size=(count, width)))
    table[0, 0] = scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = complete(table, order="rows")
    mean, deviation = fitted.predict(np.arange(count + 2)[:, None], np.arange(width), return_std=True)
    assert fitted.order == "rows" and mean.abs().max() <= 10 * scale and deviation.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": "time"}, "order"),
        ({"order": "rows", "regularization": 1.0}, "does not go with a number"),
        ({"order": "rows", "likelihood": "binary"}, "binary"),
        ({"order": "rows", "row_features": np.arange(600)}, "features of the times"),
    ],
)
def test_an_order_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        complete(GAPPY, **options)


def test_an_id_that_is_no_time_is_refused(model):
    with pytest.raises(TypeError, match="rows holds 7, but the model's rows are dates"):
        model.predict(7, "s0")
    with pytest.raises(TypeError, match="'soon'"):
        model.predict("soon", "s0")


def test_a_stop_keeps_the_series_and_a_checkpoint_resumes_it(model, tmp_path):
    def stop_in(phase):
        return [lambda snapshot: snapshot.phase == phase and snapshot.iteration % 2]

    assert complete(GAPPY, callbacks=stop_in("order trial")).order is None
    stopped = complete(GAPPY, callbacks=stop_in("ordered sweeps"), checkpoint=tmp_path / "fit")
    assert stopped.order == "rows" and stopped.result.status is Status.STOPPED
    resumed = complete(GAPPY, checkpoint=tmp_path / "fit")
    assert resumed.result.converged and resumed.result.iterations < model.result.iterations
    assert error(resumed.dense()) == pytest.approx(error(model.dense()), rel=0.02)


def test_rank_validation_and_a_warm_start_are_honoured(model):
    assert complete(GAPPY, 3, validation=0.1).order == "rows"
    fitted = complete(GAPPY, 3, init=model.fold_in(sensors(620)[1][600:]))
    assert (fitted.rank, fitted.order) == (3, "rows") and error(fitted.dense()) < 1.2 * error(model.dense())
    ids, scores = model.recommend(GAPPY.index[[305]], 1)
    assert scores[0, 0] == model.predict(GAPPY.index[305], ids[0, 0]) and np.isnan(GAPPY.iloc[305][ids[0, 0]])


@pytest.mark.parametrize(
    ("ids", "kind", "times"),
    [
        (["11/01/2024", "12/01/2024", "13/01/2024"], "dates", [0, 1, 2]),
        (["29/02/2024", "01/03/2024", "02/03/2024", "04/03/2024"], "dates", [0, 1, 2, 4]),
        (["11/01/2023", "12/01/2023", "01/01/2024", "02/01/2024"], "dates", np.array([0, 30, 61, 92]) * 3 / 92),
        (["01/30/24", "01/31/24", "02/01/24"], "dates", [0, 1, 2]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T04:00+02:00"], "dates", [0, 1, 2]),
        (["2023-11", "2023-12", "2024-01"], "dates", [0, 30 / 30.5, 2]),
        (["Jan 1950", "Jan 1951", "Jan 1952"], "dates", [0, 1, 2]),
        ([datetime.date(2024, 1, day) for day in (8, 1, 15)], "dates", [1, 0, 2]),
        (pd.period_range("2001", periods=3, freq="Y"), "dates", [0, 1, 2]),
        (pd.date_range("2020", periods=3, freq="ns"), "dates", [0, 1, 2]),
        (pd.to_timedelta([0, 10, 30], "ms"), "dates", [0, 1, 3]),
        (["1990", "1985", "1980"], "numbers", [2, 1, 0]),
        ([0.5, 1.0, 2.0], "numbers", [0, 1, 3]),
        ([7, 3, 5], "positions", [0, 1, 2]),
        (["1-2-3 go", "b", "a"], "positions", [0, 1, 2]),
    ],
)
def test_ids_as_times(ids, kind, times):
    labels = Labels(len(ids), as_ids(ids, "ids"))
    assert (clock := Clock.of(labels)).kind == kind and clock.times(labels.ids, labels) == pytest.approx(times)


@pytest.mark.parametrize("dated", [True, False])
def test_the_imputer_takes_an_order_and_finds_the_hour_of_a_new_stretch(dated, model):
    gappy = GAPPY if dated else GAPPY.to_numpy()
    assert LowRankImputer().fit(gappy).model_.order is None
    imputer = pickle.loads(pickle.dumps(LowRankImputer(order="rows").fit(gappy[:275])))
    assert error(imputer.transform(gappy[275:]), TRUTH[275:], HIDDEN[275:]) < 1.2 * error(
        model.dense()[275:], TRUTH[275:], HIDDEN[275:]
    )
    assert np.allclose(imputer.transform(gappy[:2] * np.nan), GAPPY[:275].mean())


def test_a_constant_column_does_not_count_against_the_order():
    fitted = LowRankImputer(order="auto").fit(GAPPY.assign(**{f"stuck{k}": GAPPY.s0 * 0 + k for k in range(4)})).model_
    assert fitted.order == "rows" and fitted._report.errors.error < fitted._report.errors.baseline


def test_a_lone_row_is_filled_for_its_own_hour():
    imputer, rows = LowRankImputer(order="rows").fit(GAPPY[:200]), TRUTH[200:224].assign(s1=np.nan)
    alone = pd.concat([imputer.transform(rows[hour : hour + 1]) for hour in range(24)])
    assert error(alone["s1"], TRUTH["s1"][200:224], ...) < 0.7 * TRUTH["s1"].std()


@pytest.mark.filterwarnings("ignore:the columns")
def test_the_imputer_fills_new_rows_that_are_series():
    gappy, truth = (frame.to_numpy().T for frame in sensors(100, 24))
    hidden, gappy = np.isnan(gappy[12:]), pd.DataFrame(gappy, pd.date_range("2024", periods=24))  # A series a day.
    ordered, plain = (LowRankImputer(order=order).fit(gappy[:12]).transform(gappy[12:]) for order in ("columns", None))
    assert error(ordered, truth[12:], hidden) < 0.7 * error(plain, truth[12:], hidden)


def test_a_tensors_ordered_mode():
    random = np.random.default_rng(0)
    truth = np.einsum("i,j,t->ijt", 1 + random.random(6), 1 + random.random(5), 3 + wander(random, 150, 1, 0.9)[:, 0])
    truth += wander(random, 150, 30, 0.9).T.reshape(truth.shape)
    hidden = random.random(truth.shape) < 0.2
    hidden[2, 3] = True
    ordered, plain = (torchlr.complete_tensor(np.where(hidden, np.nan, truth), 1, order=mode) for mode in (-1, None))
    assert ordered.order == 2 and relative_error(ordered.dense()[2, 3], plain.dense()[2, 3]) < 1e-9
    hidden[2, 3] = False
    assert error(ordered.dense(), truth, hidden) < 0.5 * error(plain.dense(), truth, hidden)
    mean, deviation = ordered.predict(*np.nonzero(hidden), return_std=True)
    assert 0.84 < np.mean(np.abs(mean.numpy() - truth[hidden]) < 1.645 * deviation.numpy()) < 0.97
    with pytest.raises(ValueError, match="one of the 3 modes"):
        torchlr.complete_tensor(truth, order=3)


def test_the_example(run_example):
    found = run_example("sensor_gaps")
    assert found["torchlr"] < 0.7 * found["interpolation"]


def test_a_lone_series_is_filled_though_a_matrix_of_one_column_is_exact():
    fitted = complete(GAPPY[["s1"]])
    assert error(fitted.dense()[:, 0], TRUTH["s1"], HIDDEN[:, 1]) < 0.5 * TRUTH["s1"].std()


def test_exact_data_stays_exact_however_smooth():
    truth = wander(np.random.default_rng(0), 100, 2, 0.99) @ np.random.default_rng(1).normal(size=(2, 30))
    fitted = complete(np.where(np.random.default_rng(2).random(truth.shape) < 0.5, truth, np.nan))
    assert fitted.order is None and error(fitted.dense(), truth, ...) < 1e-8


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=41, freq="M"),
        pd.period_range("2020-01-01", periods=41, freq="W-WED"),
        pd.timedelta_range("-1D", periods=41, freq="90min") + pd.Timedelta(7),
    ],
    ids=["months", "weeks", "durations"],
)
def test_periods_and_durations_are_saved(index, tmp_path):
    walks = np.random.default_rng(0).normal(size=(40, 3)).cumsum(0)
    model = torchlr.complete(pd.DataFrame(walks, index[:40], list("abc")), 1, order="rows", validation=0.2)
    model.save(tmp_path / "model")
    loaded = torchlr.load(tmp_path / "model")
    assert list(loaded.row_ids) == list(index[:40])
    assert torch.equal(loaded.predict(index[-3:], "a"), model.predict(index[-3:], "a"))


def test_numbered_items_keep_their_features_even_if_neighbours_happen_to_be_alike():
    random = np.random.default_rng(0)
    is_drama = np.arange(60) // 5 % 2
    users, items = random.integers(100, size=2000), random.integers(50, size=2000)
    stars = 3 + is_drama[items] + random.normal(0, 0.5, 2000)
    model = torchlr.complete((users, items, stars), col_features=is_drama[:, None])
    assert np.allclose(model.predict(7, np.arange(50, 60)), 3 + is_drama[50:], atol=0.2)
