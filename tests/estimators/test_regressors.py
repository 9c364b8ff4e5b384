import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

from torchlr.estimators import BilinearRegressor, ReducedRankRegressor


def relative(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def tasks(n, missing=0.0, noise=0.0, seed=0):
    random = np.random.default_rng(seed)
    X, W = (random.standard_normal((n, 12)) + 2, random.standard_normal((12, 2)) @ random.standard_normal((2, 10)))
    Y = X @ W + np.arange(10) + noise * random.standard_normal((n, 10))
    return X, np.where(random.random(Y.shape) < missing, np.nan, Y), W


@given(st.integers(5, 40), st.integers(1, 12), st.integers(0, 99))
def test_a_fixed_rank_projects_least_squares_onto_its_principal_axes(n, rank, seed):
    X, Y, _ = tasks(n, noise=1.0, seed=seed)
    X = X * np.logspace(-2, 2, 12)
    fitted = LinearRegression(tol=1e-14).fit(X, Y).predict(X) - Y.mean(0)
    axes = np.linalg.svd(fitted)[2][:rank]
    model = ReducedRankRegressor(rank).fit(X, Y)
    np.testing.assert_allclose(model.predict(X), fitted @ axes.T @ axes + Y.mean(0), atol=1e-6)
    assert model.rank_ == min(rank, 10, n - 1)


def test_tasks_with_too_few_samples_of_their_own_are_recovered_together():
    X, Y, W = tasks(40, missing=0.72)
    model = ReducedRankRegressor(2).fit(X, Y)
    assert (~np.isnan(Y)).sum(0).min() < 12
    assert relative(model.coef_.T, W) < 1e-6 and model.score(X, Y) == pytest.approx(1)
    np.testing.assert_allclose(model.intercept_, np.arange(10), atol=1e-5)


def test_a_validated_trace_norm_beats_least_squares():
    X, Y, W = tasks(30, noise=2.0)
    model = ReducedRankRegressor().fit(X, Y)
    assert relative(model.coef_.T, W) < 0.9 * relative(LinearRegression().fit(X, Y).coef_.T, W)
    np.testing.assert_allclose(ReducedRankRegressor(alpha=model.alpha_).fit(X, Y).coef_, model.coef_, atol=1e-3)
    assert ReducedRankRegressor(1, alpha=1.0).fit(X, Y).result_.converged
    flat = ReducedRankRegressor(alpha=1e9).fit(X, Y)
    assert flat.rank_ == 0 and flat.predict(X[:1])[0] == pytest.approx(Y.mean(0))


def pairs(n, seed=0):
    random, units = np.random.default_rng(seed), np.logspace(-1, 1, 10)
    X, Z = random.standard_normal((n, 10)), random.standard_normal((n, 6))
    W = random.standard_normal((10, 2)) @ random.standard_normal((2, 6))
    return X * units, Z, (X @ W * Z).sum(1) + 3, W / units[:, None]


def test_pairs_give_back_the_matrix_from_fewer_samples_than_entries():
    X, Z, y, W = pairs(58)
    model = BilinearRegressor(2).fit((X, Z), y)
    assert relative(model.coef_, W) < 1e-6 and model.intercept_ == pytest.approx(3)
    X, Z, y, W = pairs(200)
    assert relative(BilinearRegressor(2).fit((scipy.sparse.csr_array(X), Z), y).coef_, W) < 1e-6
    assert cross_val_score(BilinearRegressor(2, split=10), np.hstack([X, Z]), y, cv=2).min() > 1 - 1e-9


def test_the_bilinear_trace_norm_is_optimal():
    X, Z, y, _ = pairs(100)
    model = BilinearRegressor(alpha=50.0, tol=1e-9).fit((X, Z), y)
    errors = model.predict((X, Z)) - y
    S = 2 * X.T @ (errors[:, None] * Z)
    assert errors.sum() == pytest.approx(0, abs=1e-8) and np.linalg.norm(S, 2) == pytest.approx(50)
    assert (S * model.coef_).sum() == pytest.approx(-50 * np.linalg.norm(model.coef_, "nuc"))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_online_learning_converges_in_any_units(scale):
    X, Z, y, W = pairs(4000)
    model = BilinearRegressor(2, batch_size=32)
    for rows in np.array_split(np.arange(4000), [1, 2, 50, 1000]):
        model.partial_fit((X[rows], Z[rows]), scale * y[rows])
    assert relative(model.coef_, scale * W) < 0.02 and model.intercept_ == pytest.approx(3 * scale, rel=0.02)
    assert model.n_samples_seen_ == 4000 and not hasattr(BilinearRegressor(), "partial_fit")


@pytest.mark.parametrize("method", ["fit_triplets", "partial_fit_triplets"])
def test_triplets_teach_a_ranking(method):
    X, Z, _, W = pairs(3000)
    first = ((X @ W * Z).sum(1) > (X @ W * Z[::-1]).sum(1))[:, None]
    better, worse = np.where(first, Z, Z[::-1]), np.where(first, Z[::-1], Z)
    model = getattr(BilinearRegressor(2), method)(X[:1400], better[:1400], worse[:1400])
    assert np.mean((model.predict((X, better)) > model.predict((X, worse)))[1400:]) > 0.9


def test_bad_input_is_named():
    X, Z, y, _ = pairs(20)
    with pytest.raises(ValueError, match="10 left and 6 right"):
        BilinearRegressor(1).fit((X, Z), y).predict((Z, X))
    with pytest.raises(ValueError, match="inconsistent numbers"):
        BilinearRegressor(1).fit((X, Z[1:]), y)
    with pytest.raises(ValueError, match="alpha"):
        ReducedRankRegressor(alpha="best").fit(X, y)
    with pytest.raises(ValueError, match="throughout target 1"):
        ReducedRankRegressor().fit(X, np.column_stack([y, y * np.nan]))
