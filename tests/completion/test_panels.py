"""Panels and trends: the default beside the trivial baselines."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from torchlr import complete
from torchlr.completion import impute
from torchlr.estimators import LowRankImputer


def panel(seed=0, sizes=2.0, drifts=0.01, noise=0.005, count=20, width=32):
    """Years by subjects of very different sizes, which grow together and each at a rate of its own."""
    random = np.random.default_rng(seed)
    growth = random.normal(0.03, 0.03, (count, 1)) + random.normal(
        random.normal(0, drifts, width), 0.01, (count, width)
    )
    logs = random.normal(8, sizes, width) + growth.cumsum(0) + noise * random.normal(size=growth.shape)
    return pd.DataFrame(np.exp(logs), range(2000, 2000 + count))


def trailing(truth):
    """A quarter of the subjects lack their last five years."""
    return (np.arange(len(truth)) >= len(truth) - 5)[:, None] & (np.arange(truth.shape[1]) % 4 == 1)


def with_the_others(logs):
    common = logs.diff().mean(axis=1).fillna(0).cumsum()
    return logs.sub(common, axis=0).ffill().add(common, axis=0)


def relative_error(filled, truth, where):
    return np.sqrt(np.mean(np.log(np.asarray(filled) / truth.to_numpy())[where] ** 2))


@settings(max_examples=4, phases=[Phase.generate])
@given(
    seed=st.integers(0, 99),
    sizes=st.sampled_from([0.1, 3.0]),
    drifts=st.sampled_from([0.0, 0.03]),
    noise=st.sampled_from([0.0, 0.05]),
    sign=st.sampled_from([1, -1]),
)
def test_no_trivial_baseline_is_much_better_and_intervals_cover(seed, sizes, drifts, noise, sign):
    hidden = trailing(truth := panel(seed, sizes, drifts, noise))
    gappy = truth.mask(hidden)
    model, (rows, cols) = complete(sign * gappy), np.nonzero(hidden)
    trivial = gappy.fillna(gappy.mean()), gappy.ffill(), with_the_others(gappy), np.exp(with_the_others(np.log(gappy)))
    with np.errstate(invalid="ignore"):
        best = np.nanmin([relative_error(fill, truth, hidden) for fill in trivial])
    with_drifts = 1.05 if noise else 0.8  # Noise can hide the drifts of so few subjects.
    assert relative_error(sign * model.dense(), truth, hidden) < (with_drifts if drifts else 1.2) * best
    low, high = (end.numpy() for end in model.interval(truth.index[rows], cols))
    assert np.mean((low < sign * truth.to_numpy()[hidden]) & (sign * truth.to_numpy()[hidden] < high)) > 0.65


@pytest.fixture(scope="module")
def model():
    return complete(panel().mask(trailing(panel())))


def test_the_answer_does_not_depend_on_the_seed(model):
    assert torch.allclose(complete(panel().mask(trailing(panel())), seed=5).dense(), model.dense(), rtol=0.005)


def test_intervals_widen_keep_their_sign_and_agree_with_draws(model):
    low, high = model.interval([2015, 2017, 2019, 2060], 1)
    assert ((high / low).diff() > 0).all() and low.min() > 0 and "logarithms  of 32 series" in model.summary()
    draws = model.sample([2015, 2019], 1, 150)
    assert draws.quantile(0.95, 0).log() - draws.quantile(0.05, 0).log() == pytest.approx(
        (high / low).log()[[0, 2]], rel=0.25
    )
    assert torch.equal(pickle.loads(pickle.dumps(model)).interval(2019, 1)[1], high[2])


def test_a_series_in_logarithms_may_change_its_sign_later(model):
    longer = model.fold_in(([2020, 2021, 2022], [0] * 3, [-50.0, -60.0, -70.0]))
    assert longer.predict(2022, 0) < 0 and longer.dense().isfinite().all()
    assert torch.allclose(longer.predict(2018, 1), model.predict(2018, 1), rtol=0.02)


def test_steady_trends_go_on():
    random = np.random.default_rng(0)
    lines = np.arange(90)[:, None] * random.uniform(-2, 2, 6) + random.normal(size=(90, 6))
    forecast = complete(lines[:70]).predict(np.arange(70, 90)[:, None], np.arange(6)).numpy()
    assert np.abs(forecast - lines[70:]).mean() < 0.25 * np.abs(lines[69] - lines[70:]).mean()
    total = 1000 + random.gamma(4, 2.5, 120).cumsum()
    fills = complete(np.where(np.arange(120) < 105, total, np.nan)[:, None]).dense()[104:, 0]
    assert (fills.diff() > 0).all() and abs(fills[-1] - total[-1]) < 0.5 * (total[-1] - total[104])


def test_a_long_panel_follows_the_other_subjects_in_any_order_of_rows():
    hidden = trailing(truth := panel(drifts=0.0))
    years, subjects = (grid.ravel() for grid in np.meshgrid(truth.index, truth.columns, indexing="ij"))
    table = np.column_stack([truth.mask(hidden).to_numpy().ravel(), panel(1).to_numpy().ravel()])
    order = np.random.default_rng(0).permutation(len(table))
    fills = impute(table[order], times=years[order].astype(float), subjects=subjects[order]).values[order.argsort(), 0]
    best = relative_error(np.exp(with_the_others(np.log(truth.mask(hidden)))), truth, hidden)
    assert relative_error(fills.reshape(truth.shape), truth, hidden) < 1.2 * best


def test_subjects_may_have_times_of_their_own():
    random, subjects = np.random.default_rng(0), np.arange(30).repeat(20)
    minutes = (random.integers(40000, size=(30, 1)) + random.integers(10, 90, (30, 20)).cumsum(1)).ravel()
    truth = random.normal(130, 25, (30, 1, 2)) + random.normal(0, 3, (30, 20, 2)).cumsum(1)
    gappy = pd.DataFrame(np.where(random.random((600, 2)) < 0.25, np.nan, truth := truth.reshape(-1, 2)))
    fills = impute(
        gappy, times=np.datetime64("2024-01-01T00:00", "ns") + minutes.astype("m8[m]"), subjects=subjects
    ).values
    lines = gappy.groupby(subjects).transform(lambda own: own.interpolate(limit_direction="both"))
    assert np.linalg.norm(fills - truth) < 1.1 * np.linalg.norm(lines - truth)


@pytest.mark.filterwarnings("ignore:the fit predicts no better")
@pytest.mark.parametrize(("seed", "width"), [(0, 20), (45, 50)])
def test_numbered_items_whose_neighbours_are_alike_by_chance_get_no_order(seed, width):
    random = np.random.default_rng(seed)
    stars = 3 + random.integers(2, size=width) + random.normal(0, 0.5, (100, width))
    random.normal(size=200 + 2 * width)
    frame = pd.DataFrame(stars, np.arange(100) + 1, np.arange(width) + 1).mask(random.random(stars.shape) < 0.67)
    assert "none; series along the columns were tried" in complete(frame).summary()


def test_columns_of_different_quantities_are_not_taken_for_times():
    """Shares come first and incomes last, so neighbouring columns are alike. As series, rows would mix the two."""
    random = np.random.default_rng(0)
    people = random.normal(size=(300, 2)).repeat([4, 4], 1) + 0.5 * random.normal(size=(300, 8))
    truth = np.c_[people[:, :4] > 0, 1e4 * (3 + people[:, 4:]).clip(0)]
    filled = complete(np.where(random.random(truth.shape) < 0.2, np.nan, truth)).dense()
    assert filled[:, :4].abs().max() < 2


def test_time_runs_along_the_rows_though_neighbouring_columns_are_more_alike():
    random = np.random.default_rng(0)
    people = random.normal(size=(300, 2)).repeat([4, 4], 1) + 0.5 * random.normal(size=(300, 8))
    people[:, ::3] = random.normal(size=(300, 3)).cumsum(0) / 5
    truth = (people + 9) * np.repeat([1, 1e4], 4)
    assert complete(np.where(random.random(truth.shape) < 0.2, np.nan, truth)).order == "rows"


def test_a_fill_in_logarithms_does_not_run_away_from_its_series():
    """A share falls as its complement rises, but their logarithms follow a line only while the share is small."""
    random = np.random.default_rng(0)
    shares = np.exp(random.normal(-5, 0.3, 200) + 0.3 * np.sin(np.arange(200) / 9))
    shares[100] = 0.2
    parts = np.c_[shares * np.exp(random.normal(0, 0.01, 200)), 1 - shares]
    counts = 1e3 * np.c_[shares * np.exp(random.normal(0, 0.01, 200)), 1 - shares]
    table = np.c_[parts, counts, np.exp(random.normal(0, 1, (200, 3)))]
    table[100, [0, 2]] = np.nan
    assert complete(table, order="rows", likelihood="gaussian").dense()[100, 2] < 2 * 200


def test_a_table_that_is_merely_sorted_gets_no_order_and_so_keeps_no_values():
    random = np.random.default_rng(0)
    table = random.normal(size=(30, 5)).repeat(10, 0) + 0.3 * random.normal(size=(300, 5))
    assert complete(table).order is None


@pytest.mark.parametrize("order", ["rows", "columns"])
def test_an_imputers_pickle_holds_no_observed_value(order):
    table = panel(noise=0.05, count=12, width=12).to_numpy()
    imputer = LowRankImputer(order=order).fit(table := table if order == "rows" else table.T)
    opened = pickle.loads(pickle.dumps(imputer))
    assert not np.isclose(opened.model_.dense().numpy()[..., None], table.ravel(), rtol=1e-7).any()
    gappy = np.where(np.eye(12, k=3), np.nan, table)
    assert opened.transform(gappy) == pytest.approx(imputer.transform(gappy), rel=0.1)
