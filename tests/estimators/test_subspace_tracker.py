import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA

from torchlr.estimators import SubspaceTracker


def stream(n, noise=0.1, seed=0):
    random = np.random.default_rng(seed)
    U = np.linalg.qr(random.standard_normal((20, 3)))[0]
    return random.standard_normal((n, 3)) * [5, 2, 1] @ U.T + 3 + noise * random.standard_normal((n, 20)), U


def angle(tracker, U):
    return subspace_angles(tracker.components_.T, U).max()


def test_fit_is_pca():
    X = stream(200)[0]
    tracker, pca = SubspaceTracker(3).fit(X), PCA(3).fit(X)
    np.testing.assert_allclose(abs(tracker.transform(X)), abs(pca.transform(X)), atol=1e-7)
    np.testing.assert_allclose(tracker.explained_variance_, pca.explained_variance_ * 199 / 200)


@pytest.mark.parametrize("size", [1, 7, 100])
def test_a_stream_comes_near_the_accuracy_of_pca(size):
    (X, U), tracker = stream(700), SubspaceTracker(3)
    for start in range(0, len(X), size):
        tracker.partial_fit(X[start : start + size])
    assert angle(tracker, U) < 1.5 * angle(PCA(3).fit(X), U) and tracker.n_samples_seen_ == 700
    assert tracker.explained_variance_ == pytest.approx([25, 4, 1], rel=0.2)
    assert tracker.mean_ == pytest.approx(X.mean(0), abs=0.15)


def test_a_memory_follows_a_change():
    (before, _), (after, U) = stream(1500), stream(500, seed=1)
    short, long = (SubspaceTracker(3, memory=memory).fit(before).partial_fit(after) for memory in (50, None))
    assert angle(short, U) < 0.1 and angle(long, U) > 0.5


def test_gaps_are_filled():
    X, U = stream(600, noise=0)
    gapped = np.where(np.random.default_rng(1).random(X.shape) < 0.4, np.nan, X)
    gapped[0] = np.nan
    tracker = SubspaceTracker(3).fit(gapped)
    assert angle(tracker, U) < 1e-4
    np.testing.assert_allclose(tracker.inverse_transform(tracker.transform(gapped))[1:], X[1:], atol=1e-3)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=5), st.integers(-9, 9), st.booleans(), st.floats(0, 1))
def test_the_basis_stays_orthonormal(sizes, exponent, center, missing):
    tracker, random = SubspaceTracker(3, center=center), np.random.default_rng(0)
    for size in sizes:
        X = random.integers(2, size=(size, 4)) * 10.0**exponent
        tracker.partial_fit(np.where(random.random(X.shape) < missing, np.nan, X))
    np.testing.assert_allclose(tracker.components_ @ tracker.components_.T, np.eye(3), atol=1e-10)
    assert np.isfinite(tracker.transform(X)).all()
