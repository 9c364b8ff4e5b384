import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchlr.completion import Filler
from torchlr.completion.tables._halves import fragility
from torchlr.completion.tables._landmarks import Landmarks
from torchlr.estimators import LowRankImputer

RANDOM = np.random.default_rng(0)
SCALES = np.logspace(-3, 4, 16)
TRUTH = (RANDOM.normal(size=(300, 2)) @ RANDOM.normal(size=(2, 16)) + 5) * SCALES
GAPS = RANDOM.random(TRUTH.shape) < 0.2


def gappy(noise=0.05):
    return np.where(GAPS, np.nan, TRUTH + noise * SCALES * np.random.default_rng(1).normal(size=TRUTH.shape))


@pytest.fixture(scope="module")
def fitted():
    return LowRankImputer().fit(gappy()[:200])


@parametrize_with_checks([LowRankImputer()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("noise", "bound"), [(0.05, 0.06), (0, 1e-4)])
def test_new_rows_are_filled_in_every_column_whatever_its_scale(noise, bound):
    train, new = np.split(gappy(noise), [200])
    filled = LowRankImputer().fit(train).transform(new)
    errors = np.where(GAPS[200:], (filled - TRUTH[200:]) / SCALES, np.nan)
    assert np.sqrt(np.nanmean(errors**2, 0)).max() < bound
    assert (filled == new)[~GAPS[200:]].all() and np.isnan(new[GAPS[200:]]).all()


def test_a_row_is_filled_alike_alone_in_a_batch_and_after_pickling(fitted):
    new = gappy()[200:210]
    alone = np.concatenate([fitted.transform(row[None]) for row in new])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fitted)).transform(new), alone, rtol=1e-9)


def test_a_row_with_nothing_gets_the_columns_means(fitted):
    filled = fitted.transform(np.full((1, 16), np.nan))
    np.testing.assert_allclose(filled[0] / SCALES, TRUTH[:200].mean(0) / SCALES, atol=0.3)


def test_a_frame_comes_back_with_its_labels():
    frame = pd.DataFrame(gappy(), [f"r{i // 2}" for i in range(300)]).add_prefix("c").astype("Float64")
    filled = LowRankImputer().fit_transform(frame)
    assert filled.index.equals(frame.index) and filled.columns.equals(frame.columns)
    np.testing.assert_allclose(filled, LowRankImputer().fit_transform(gappy()))


def test_a_marker_and_bounds_are_honoured():
    marked = np.nan_to_num(gappy(), nan=-200)
    filled = LowRankImputer(2, missing_values=-200, min_value=4 * SCALES).fit_transform(marked)
    np.testing.assert_allclose((filled / SCALES)[GAPS], (TRUTH / SCALES).clip(4)[GAPS], atol=0.2)
    with pytest.raises(ValueError, match="must not exceed"):
        LowRankImputer(min_value=1, max_value=0).fit(marked)


def test_an_empty_column_is_kept_and_named():
    frame = pd.DataFrame(gappy()).add_prefix("c").assign(c3=np.nan)
    with pytest.warns(UserWarning, match="'c3'.*no observed value"):
        filled = LowRankImputer().fit_transform(frame)
    assert filled.shape == frame.shape and filled.notna().all(axis=None)


def test_it_beats_the_mean_on_real_data_and_fits_in_a_pipeline():
    wine, target = load_wine(return_X_y=True)
    masked = np.where(np.random.default_rng(0).random(wine.shape) < 0.2, np.nan, wine)
    ours, mean = (
        np.linalg.norm((kind().fit_transform(masked) - wine) / wine.std(0)) for kind in (LowRankImputer, SimpleImputer)
    )
    assert ours < 0.8 * mean
    assert make_pipeline(LowRankImputer(), LinearRegression()).fit(masked, target).score(masked, target) > 0.8


def test_the_inpainting_example_restores_the_photograph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    decibels = runpy.run_path(str(Path(__file__).parents[2] / "examples/inpainting.py"))["main"]()
    assert decibels["patches"] > 25 and decibels["patches"] > decibels["one matrix"] > 20
    assert (tmp_path / "inpainting.png").stat().st_size > 10_000


def test_samples_of_very_different_sizes_are_imputed_alone_as_in_a_batch():
    random = np.random.default_rng(0)
    sizes = np.exp(1.5 * random.normal(size=(600, 1)))
    shares = 5 + random.normal(size=(600, 2)) @ random.normal(size=(2, 20)) + 0.1 * random.normal(size=(600, 20))
    table = np.where(random.random(shares.shape) < 0.3, np.nan, sizes * shares)
    table[-1], table[-2, 1:] = np.nan, np.nan
    imputer = LowRankImputer().fit(table[:500])
    filled = imputer.transform(table[500:])
    assert np.isfinite(filled).all() and np.abs(filled / sizes[500:] - shares[500:])[:-2].mean() < 0.15
    for row in (0, 98, 99):
        assert imputer.transform(table[[500 + row]])[0] == pytest.approx(filled[row])


def error_in_gaps(filled, truth, gaps):
    return np.sqrt(np.mean(((filled - truth) / truth.std(0))[gaps] ** 2))


WINE = np.random.default_rng(0).permutation(load_wine().data)
WINE_GAPS = np.random.default_rng(1).random(WINE.shape) < 0.2
HOLED = np.where(WINE_GAPS, np.nan, WINE)


@pytest.mark.parametrize("options", [{}, {"rank": 2, "regularization": 1.0}])
def test_each_columns_units_and_a_constant_column_do_not_matter(options):
    scales, offsets = np.logspace(-6, 6, 13), np.arange(13) * 10.0
    expected = LowRankImputer(**options).fit_transform(HOLED + 1e3)
    np.testing.assert_allclose(
        LowRankImputer(**options).fit_transform((HOLED + 1e3 + offsets) * scales) / scales - offsets,
        expected,
        rtol=1e-5,
    )
    wider = LowRankImputer(**options).fit_transform(np.c_[HOLED + 1e3, np.where(WINE_GAPS[:, 0], np.nan, 7.0)])
    assert (wider[:, -1] == 7).all() and error_in_gaps(wider[:, :-1], expected, WINE_GAPS) < (0.1 if options else 0.01)


@pytest.mark.parametrize("jitter", [0, 1e-16, 1e-8, 1e-5])
def test_a_nearly_constant_column_that_later_changes_does_no_harm(jitter):
    imputer = LowRankImputer().fit(np.c_[HOLED[:120], 0.3 + jitter * (np.arange(120) % 2)])
    filled = imputer.transform(np.c_[HOLED[120:], np.full(58, 0.35)])[:, :-1]
    assert error_in_gaps(filled, WINE[120:], WINE_GAPS[120:]) < 0.85


def test_a_derived_column_is_filled_exactly_and_spoils_no_other():
    table = np.c_[WINE[:, :4], WINE[:, 0] + 273.15]
    imputer, gaps = LowRankImputer().fit(table[:120]), np.random.default_rng(2).random((58, 5)) < 0.3
    filled = imputer.transform(np.where(gaps, np.nan, table[120:]))
    assert error_in_gaps(filled, table[120:], gaps) < error_in_gaps(table[:120].mean(0), table[120:], gaps)
    assert imputer.transform([[13.0] + [np.nan] * 4])[0, 4] == pytest.approx(286.15, abs=1e-3)


def test_five_rows_on_a_line_are_enough():
    filled = LowRankImputer().fit_transform([[2, 6], [6, 18], [8, 24], [np.nan, 9], [14, np.nan]])
    assert [filled[3, 0], filled[4, 1]] == pytest.approx([3, 42], abs=1e-4)


def test_fills_keep_to_what_a_column_can_be():
    random = np.random.default_rng(0)
    z = random.normal(size=(400, 1)) + 0.3 * random.normal(size=(400, 6))
    table = np.c_[z[:, :2], np.exp(z[:, 2]), -np.exp(z[:, 3]), z[:, 4] > 0, (3 + 2 * z[:, 5]).round().clip(1, 5)]
    filled = LowRankImputer().fit_transform(np.where(random.random(table.shape) < 0.3, np.nan, table))
    assert (filled.min(0)[2:] >= [0, -np.inf, 0, 1]).all() and (filled.max(0)[2:] <= [np.inf, 0, 1, 5]).all()


def test_rows_unlike_any_in_the_table_are_not_extrapolated_to():
    far = HOLED[120:] + 4 * WINE.std(0) * np.random.default_rng(3).choice([-1, 1], size=(58, 13))
    filled = LowRankImputer().fit(WINE[:120]).transform(far)
    assert error_in_gaps(filled, WINE[120:], WINE_GAPS[120:]) < 1.4


def test_a_curved_relation_is_followed():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 600)
    table = np.c_[x, 2 * x, -x, x**2] + 0.03 * random.normal(size=(600, 4))
    gaps = np.zeros((200, 4), bool)
    gaps[:, 3] = True
    filled = LowRankImputer().fit(table[:400]).transform(np.where(gaps, np.nan, table[400:]))
    # No linear function of x predicts x² at all, and the noise is a tenth of its deviation.
    assert error_in_gaps(filled, table[400:], gaps) < 0.2


def test_a_linear_gaussian_table_is_filled_nearly_as_well_as_by_its_true_law():
    random = np.random.default_rng(0)
    loadings = random.normal(size=(2, 8))
    covariance = loadings.T @ loadings + 0.25 * np.eye(8)
    table = random.multivariate_normal(np.zeros(8), covariance, 1500)
    gaps = np.eye(8, dtype=bool)[np.arange(1000) % 8]
    precision = np.linalg.inv(covariance)
    best = table[500:] - table[500:] @ precision / precision.diagonal()
    filled = LowRankImputer().fit(table[:500]).transform(np.where(gaps, np.nan, table[500:]))
    assert error_in_gaps(filled, table[500:], gaps) < 1.04 * error_in_gaps(best, table[500:], gaps)


def test_the_order_of_the_rows_does_not_matter():
    filled, backwards = (LowRankImputer().fit_transform(HOLED[::step])[::step] for step in (1, -1))
    assert error_in_gaps(backwards, filled, WINE_GAPS) < 0.03


def test_columns_that_span_many_decades_do_not_spoil_a_plain_one():
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-40, 40, 300).round() * (random.random(300) < 0.3) + random.random(300)
    table = np.c_[sizes, sizes * 1e-8 * random.random(300), random.normal(size=(300, 2))]
    gaps = (random.random(table.shape) < 0.3) & (np.arange(4) > 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        filled = LowRankImputer().fit_transform(np.where(gaps, np.nan, table))
    assert error_in_gaps(filled, table, gaps) < 1.05 * error_in_gaps(table.mean(0), table, gaps)


def sites(random, count, rows):
    """Rows from a few sites. Five columns have a level at each site, so they seem related though they are not."""
    return np.repeat(random.normal(size=(count, 5)), rows, 0) + 0.7 * random.normal(size=(count * rows, 5))


def test_relations_that_hold_only_between_a_few_groups_do_little_harm_in_others():
    random, ratios = np.random.default_rng(0), []
    for _ in range(8):
        train, new = sites(random, 2, 30), sites(random, 20, 10)
        gaps = random.random(new.shape) < 0.2
        filled = LowRankImputer().fit(train).transform(np.where(gaps, np.nan, new))
        ratios.append(error_in_gaps(filled, new, gaps) / error_in_gaps(train.mean(0), new, gaps))
    assert max(ratios) < 1.15 and np.mean(ratios) < 1.05


def test_a_relation_is_fragile_if_one_half_of_the_rows_contradicts_the_other():
    x, noise = np.split(np.random.default_rng(0).normal(size=(200, 4)), [2], 1)
    steady = np.c_[x, x[:, 1:] + 0.3 * noise]
    turning = steady * np.c_[np.ones((200, 3)), np.sign(x[:, 0])] * [1, 1, 0, 1] + [0, 0, 1, 0] * noise[:, :1]
    assert fragility(steady, 4, 200) < 0.005 and fragility(turning, 4, 200) == pytest.approx(0.4)
    assert fragility(turning, 4, 20_000) == pytest.approx(0.004)


def test_two_columns_of_two_values_that_happen_to_agree_are_not_trusted_in_remote_rows():
    random = np.random.default_rng(0)
    group = np.arange(100) % 2
    train, new = np.c_[group, group, random.normal(size=(100, 2))], [[1, np.nan, 9, -9], [1, np.nan, 0, 0]]
    remote, usual = LowRankImputer().fit(train).transform(new)[:, 1]
    assert remote < 0.8 < usual


def test_a_fill_that_rests_on_a_few_extreme_rows_is_held_back_more_than_an_ordinary_one():
    """A log that has just reached its second year knows that year's January alone."""
    random, day = np.random.default_rng(0), np.arange(380)
    filler = Filler.fit(np.c_[day >= 365, day % 365, random.normal(size=(380, 2))], order=None)
    trusting = filler._replace(landmarks=filler.landmarks._replace(fragility=0.0))
    new = np.array([[0, np.nan, 0, 0], [1, np.nan, 0, 0]])
    held, free = (each.fill(new)[0][:, 1] - filler.columns.mean[1] for each in (filler, trusting))
    ordinary, extreme = free / held - 1
    assert extreme > 10 * ordinary > 0 and abs(held[1]) < 0.6 * abs(free[1])


def test_corrections_are_a_dense_gaussian_process_s_mean_held_back_by_its_variance(monkeypatch):
    monkeypatch.setattr("torchlr.completion.tables._landmarks._RIDGES", np.array([[0.1]]))
    random = np.random.default_rng(0)
    rows = random.normal(size=(30, 3))
    errors, new = 3 * np.sin(2 * rows[:, 0]), rows[::3]
    kernel = np.exp(-((rows[:, None] - rows) ** 2).sum(2))
    inverse = np.linalg.inv(kernel + 0.1 * np.eye(30))
    variances = errors @ inverse @ errors / 30 * (kernel - kernel @ inverse @ kernel).diagonal()
    found = Landmarks.fitted(rows, [(rows, errors)]).corrections(new, np.ones((10, 1), bool))
    np.testing.assert_allclose(found, (kernel @ inverse @ errors / (1 + variances))[::3], rtol=1e-5)
    assert variances.min() > 0.1


def test_fragility_holds_back_the_fills_of_new_rows_alone():
    table = sites(np.random.default_rng(1), 2, 20)
    table[::4, 0] = np.nan
    filler = Filler.fit(table)
    trusting = filler._replace(landmarks=filler.landmarks._replace(fragility=0.0))
    assert filler.landmarks.fragility > 0.1 and (filler.fill(table)[0] == trusting.fill(table)[0]).all()
    held, free = (np.abs(each.fill(table[::4] + 0.1)[0][:, 0] - filler.columns.mean[0]) for each in (filler, trusting))
    assert (held < free).all()
