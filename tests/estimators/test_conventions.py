import importlib
import sys

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

from torchlr.estimators import BilinearRegressor, KernelLearner, MetricLearner, ReducedRankRegressor, SubspaceTracker

ESTIMATORS = [
    MetricLearner(rank=2),
    KernelLearner(rank=2, tol=0.01),
    ReducedRankRegressor(rank=2),
    BilinearRegressor(rank=1, tol=0.01),
    SubspaceTracker(),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_scikit_learn_checks(estimator):
    outcomes = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(outcomes) > 30
    assert not {one["check_name"]: one["exception"] for one in outcomes if one["status"] == "failed"}


@pytest.mark.parametrize(
    "estimator",
    [
        *ESTIMATORS,
        MetricLearner(geometry="spd"),
        MetricLearner(5, geometry="polar", loss="hinge"),
        MetricLearner(2, batch_size=4, random_state=None),
        KernelLearner(kernel="linear", geometry="polar"),
        ReducedRankRegressor(),
        BilinearRegressor(alpha=1.0, split=3),
        SubspaceTracker(5, memory=3),
    ],
    ids=repr,
)
def test_degenerate_data_gives_finite_results_and_is_left_alone(estimator):
    X = np.random.default_rng(0).standard_normal((20, 3))
    X = np.column_stack([X, X[:, 0], np.full(20, 0.1)])
    X[1:4], y = X[0], np.array([0, 1] * 9 + [1, 2])
    before, state, numpy_state = X.copy(), torch.get_rng_state(), np.random.get_state()[1:3]
    model = clone(estimator)
    output = model.fit(X, y).predict(X) if hasattr(model, "predict") else model.fit_transform(X, y)
    assert np.isfinite(output).all() and output.std() > 0
    constant = model.fit(np.ones((20, 5)), y)
    assert np.isfinite(constant.predict(X) if hasattr(model, "predict") else model.fit_transform(X * 0, y)).all()
    assert (before == X).all() and torch.equal(state, torch.get_rng_state())
    np.testing.assert_equal(np.random.get_state()[1:3], numpy_state)


def test_a_missing_scikit_learn_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "torchlr.estimators")
    with pytest.raises(ImportError, match=r"torchlr\[sklearn\]"):
        importlib.import_module("torchlr.estimators")
