import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_t
from sklearn.datasets import load_digits, load_wine
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchlr.completion.tables._mixture import Mixtures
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


@pytest.mark.parametrize("jitter", [0, 1e-16, 1e-5])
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


def test_a_linear_gaussian_table_is_filled_nearly_as_well_as_by_its_true_distribution():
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
    assert max(ratios) < 1.35 and np.mean(ratios) < 1.1


def test_two_columns_of_two_values_that_happen_to_agree_are_not_trusted_in_remote_rows():
    random = np.random.default_rng(0)
    group = np.arange(100) % 2
    train, new = np.c_[group, group, random.normal(size=(100, 2))], [[1, np.nan, 9, -9], [1, np.nan, 0, 0]]
    remote, usual = LowRankImputer().fit(train).transform(new)[:, 1]
    assert remote < 0.8 < usual


def test_a_mixture_fills_as_its_components_conditional_distributions_do():
    random = np.random.default_rng(0)
    means, roots, rows = random.normal(size=(3, 5)), random.normal(size=(3, 5, 8)), random.normal(size=(40, 5))
    covariances, weights = roots @ roots.transpose(0, 2, 1), np.array([1.0, 2.0, 3.0])
    rows[:, 1:][random.random((40, 4)) < 0.4] = np.nan
    mixture = Mixtures(*map(torch.from_numpy, (means, covariances, np.log(weights))), [3], [1.0])
    for row, found in zip(rows, mixture.predicted(torch.from_numpy(rows))[0].numpy(), strict=True):
        o, parts = ~np.isnan(row), list(zip(means, covariances, strict=True))
        fills = [m + S[:, o] @ np.linalg.solve(S[o][:, o], row[o] - m[o]) for m, S in parts]
        shares = weights * np.array([multivariate_t(m[o], S[o][:, o], df=8).pdf(row[o]) for m, S in parts]) ** 0.7
        np.testing.assert_allclose(found, shares @ fills / shares.sum(), atol=1e-10)


@pytest.mark.parametrize("shape", [(120, 50), (60, 400)])
def test_a_wide_table_of_low_rank_is_filled_as_well_as_by_the_linear_model(shape):
    random = np.random.default_rng(0)
    table = random.normal(size=(shape[0], 3)) @ random.normal(size=(3, shape[1])) + 0.3 * random.normal(size=shape)
    imputer, gaps = LowRankImputer(), random.random(shape) < 0.3
    filled = imputer.fit_transform(np.where(gaps, np.nan, table))
    assert error_in_gaps(filled, table, gaps) < 1.04 * error_in_gaps(imputer.model_.dense().numpy(), table, gaps)


def test_a_power_law_is_filled_in_relative_terms_and_the_model_keeps_the_tables_units():
    random = np.random.default_rng(0)
    size = random.lognormal(0, 3, 150)
    table = np.c_[size, 3 * size**0.7 * random.lognormal(0, 0.2, 150), random.normal(size=150) - np.log(size)]
    gappy = np.where((np.arange(150) % 4 == 0)[:, None] & [False, True, False], np.nan, table)
    imputer, rows = LowRankImputer().fit(gappy), np.arange(0, 150, 4)
    for fills in (imputer.transform(gappy)[rows, 1], imputer.model_.predict(rows, 1).numpy()):
        assert np.abs(np.log(fills / table[rows, 1])).max() < np.log(3)
    low, high = imputer.model_.interval(rows, 1)
    assert low.min() > 0 and np.mean((low.numpy() < table[rows, 1]) & (table[rows, 1] < high.numpy())) > 0.8
    assert 0 < imputer.transform([[0.0, np.nan, 8.0]])[0, 1] < np.median(table[:, 1])


def test_a_sum_of_skewed_columns_stays_a_sum():
    parts = np.random.default_rng(0).lognormal(0, 1, (300, 3))
    table = np.c_[parts, parts.sum(1)]
    gaps = np.eye(4, dtype=bool)[np.arange(300) % 4] & (np.arange(300) < 100)[:, None]
    assert error_in_gaps(LowRankImputer().fit_transform(np.where(gaps, np.nan, table)), table, gaps) < 0.1


def test_gross_outliers_spoil_no_fill():
    random = np.random.default_rng(0)
    table = np.where(random.random(TRUTH.shape) < 0.02, 999 * SCALES, gappy())
    filled = LowRankImputer().fit_transform(np.where(GAPS, np.nan, table))
    assert error_in_gaps(filled, TRUTH, GAPS) < 0.1


@pytest.mark.parametrize("marker", [1.7e12, 9.97e36])
def test_one_vast_value_spoils_no_fill_of_its_column(marker):
    table = load_wine().data
    gaps = np.random.default_rng(0).random(table.shape) < 0.2
    spoiled, gaps[7, 0] = np.where(gaps, np.nan, table), False
    spoiled[7, 0] = marker
    assert np.std((LowRankImputer().fit_transform(spoiled) - table)[gaps[:, 0], 0]) < 0.85 * table[:, 0].std()


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_categories_go_in_and_come_out(dtype):
    wine = load_wine(as_frame=True)
    truth = wine.data.iloc[:, :7].assign(
        grape=pd.Series(np.array(["Barolo", "Grignolino", "Barbera"])[wine.target], dtype=dtype),
        strong=(wine.data.alcohol > 13).astype("boolean"),
    )
    gaps = np.random.default_rng(0).random(truth.shape) < 0.15
    imputer = pickle.loads(pickle.dumps(LowRankImputer().fit(truth.mask(gaps)[::2])))
    filled = imputer.transform(truth.mask(gaps))
    assert filled.dtypes.equals(truth.dtypes) and filled.mask(gaps).equals(truth.mask(gaps))
    assert filled.notna().all(axis=None) and (filled == truth).to_numpy(bool)[:, 7:][gaps[:, 7:]].mean() > 0.8
    new = imputer.transform(truth[:2].assign(grape=["Nebbiolo", None]))
    assert new.grape.tolist() == ["Nebbiolo", "Barolo"]


def test_names_are_no_categories():
    frame = pd.DataFrame(HOLED).add_prefix("c").assign(name=[None, *map("wine {}".format, range(177))])
    with pytest.warns(UserWarning, match="'name'.*repeat no value"):
        imputer = LowRankImputer().fit(frame)
    assert imputer.transform(frame).name.equals(frame.name) and b"wine 1" not in pickle.dumps(imputer)


def test_a_word_among_numbers_is_named():
    frame = pd.DataFrame({"a": ["1.5", "2", "n/a", "2", None], "b": [1, 2, 3, 4, 5.0]})
    with pytest.raises(ValueError, match="'a' holds numbers, but also 'n/a'"):
        LowRankImputer().fit(frame)
    assert LowRankImputer().fit_transform(frame.replace("n/a", None)).a.dtype == float


def test_a_pickle_holds_no_row(fitted):
    """Its size does not grow with the rows, and neither its model nor its components give one back."""
    opened = pickle.loads(pickle.dumps(fitted))
    assert opened.model_.shape == (1, 16) and fitted.model_.shape == (200, 16)
    sizes = [len(pickle.dumps(LowRankImputer(2).fit(np.tile(HOLED, (times, 1))))) for times in (2, 20)]
    assert sizes[1] < 1.3 * sizes[0]


@pytest.mark.parametrize(("rows", "far"), [(10, 0), (10, 30), (25, 0), (25, 30), (178, 30)])
def test_no_component_is_centred_on_one_row_however_it_stands_out(rows, far):
    table = np.random.default_rng(0).normal(size=(rows, 13)) + far * np.eye(rows, 13) * (np.arange(13) < 3)
    _, summary, _, (means, *_) = LowRankImputer().fit(table)._filler
    assert torch.cdist(means, (torch.from_numpy(table) - summary[2]) / summary[3]).min() > 0.5


def test_ink_is_not_taken_for_outliers_among_blank_pixels():
    """The robust fit leads at first. Swept to its end, it keeps two components and distrusts all else."""
    truth = load_digits().data[:900, :32]
    gaps = np.random.default_rng(0).random(truth.shape) < 0.2
    imputer = LowRankImputer().fit(table := np.where(gaps, np.nan, truth))
    ours, means = (np.linalg.norm((fill - truth)[gaps]) for fill in (imputer.transform(table), np.nanmean(table, 0)))
    assert imputer.rank_ > 10 and ours < 0.55 * means
