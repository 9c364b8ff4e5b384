import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import KernelPCA
from sklearn.neighbors import KNeighborsClassifier

from torchlr.estimators import KernelLearner, MetricLearner, _embedding_losses


def accuracy(embedding, y, train):
    return KNeighborsClassifier(5).fit(embedding[train], y[train]).score(embedding[~train], y[~train])


def rings(n=300):
    """Two rings in the first two of eight features. The class means agree, so LDA sees nothing."""
    random, y = np.random.default_rng(0), np.arange(n) % 2
    angle, X = random.uniform(0, 2 * np.pi, n), random.uniform(-3, 3, (n, 8))
    X[:, :2] = (1 + 2 * y[:, None]) * np.column_stack([np.cos(angle), np.sin(angle)]) + 0.1 * X[:, :2]
    return X, y, np.arange(n) < 2 * n // 3


def test_the_neighbour_loss_matches_its_definition_in_groups_and_chunks(monkeypatch):
    monkeypatch.setattr(_embedding_losses, "_GROUP_SIZE", 20)
    monkeypatch.setattr(_embedding_losses, "_CHUNK", 7)
    Y, classes = torch.randn(40, 3, dtype=torch.float64, requires_grad=True), torch.randint(4, (40,))
    loss, expected = _embedding_losses.NeighbourLoss(classes, torch.Generator().manual_seed(0)), 0
    for group in loss.groups:
        logits = -(Y[group, None] - Y[group]).square().sum(2) - 1e9 * torch.eye(len(group))
        chance = (logits.softmax(1) * (classes[group, None] == classes[group])).sum(1)
        expected = expected - ((chance + 0.1) / 1.1).log().sum()
    value, gradient = loss.evaluate(Y.detach())
    assert sorted(torch.cat(loss.groups).tolist()) == list(range(40)) and len(loss.groups) == 2
    assert value == pytest.approx(expected.item())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, Y)[0])


@pytest.mark.parametrize("batch_size", [None, 100])
@pytest.mark.parametrize(("geometry", "rank"), [("flat", 2), ("polar", 2), ("spd", None)])
def test_labels_reveal_the_features_that_matter(geometry, rank, batch_size):
    X, y, train = rings()
    model = MetricLearner(rank, geometry=geometry, batch_size=batch_size).fit(X[train], y[train])
    assert accuracy(model.transform(X), y, train) > 0.97 > 0.9 > accuracy(X, y, train)
    W = model.get_mahalanobis_matrix()
    assert W[:2, :2].trace() > 0.8 * W.trace()


@pytest.mark.parametrize("batch_size", [None, 64])
def test_similar_and_dissimilar_pairs_teach_a_metric(batch_size):
    X, y = load_wine(return_X_y=True)
    train = np.arange(len(y)) % 2 == 0
    pairs = np.random.default_rng(0).choice(np.flatnonzero(train), (400, 2))
    model = MetricLearner(2, batch_size=batch_size).fit(X, pairs=pairs, similar=y[pairs[:, 0]] == y[pairs[:, 1]])
    assert accuracy(model.transform(X), y, train) > 0.93 > 0.8 > accuracy(X, y, train)
    assert model.result_.loss < model.result_.history[0].loss


@pytest.mark.parametrize(("geometry", "rank"), [("flat", 2), ("polar", 2), ("spd", 5)])
def test_exact_distances_give_back_the_metric(geometry, rank):
    random = np.random.default_rng(0)
    X, L, pairs = (
        random.standard_normal((40, 5)),
        random.standard_normal((5, rank)),
        random.integers(40, size=(200, 2)),
    )
    squared = (((X[pairs[:, 0]] - X[pairs[:, 1]]) @ L) ** 2).sum(1)
    model = MetricLearner(rank, alpha=0, geometry=geometry, optimizer="rtr", tol=1e-6)
    model.fit(X, pairs=pairs, squared_distances=squared)
    np.testing.assert_allclose(model.get_mahalanobis_matrix(), L @ L.T, atol=1e-5)


def test_the_units_of_features_do_not_matter():
    X, y, _ = rings(100)
    plain, scaled = (MetricLearner(2).fit_transform(Z, y) for Z in (X, X * np.logspace(-8, 8, 8)))
    np.testing.assert_allclose(scaled @ scaled.T, plain @ plain.T, atol=1e-3)


@pytest.mark.parametrize("geometry", ["flat", "polar"])
def test_a_few_labels_improve_the_kernel_on_the_unlabelled(geometry):
    X, y = (part[:400] for part in load_digits(return_X_y=True))
    labelled = np.random.default_rng(0).random(400) < 0.25
    learned = KernelLearner(5, geometry=geometry).fit_transform(X, np.where(labelled, y, -1))
    assert accuracy(learned, y, labelled) > accuracy(KernelLearner(5).fit_transform(X), y, labelled) + 0.05


def test_without_constraints_the_kernel_is_that_of_kernel_pca():
    X = rings(50)[0]
    expected = KernelPCA(3, kernel="rbf", gamma=0.05).fit_transform(X)
    np.testing.assert_allclose(KernelLearner(3, gamma=0.05).fit(X).kernel_, expected @ expected.T, atol=1e-9)


def test_distances_alone_give_back_a_kernel_and_bounds_are_kept():
    random = np.random.default_rng(0)
    Y, pairs = random.standard_normal((40, 3)), np.argwhere(np.triu(random.random((40, 40)) < 0.5, 1))
    Y, squared = Y - Y.mean(0), ((Y[pairs[:, 0]] - Y[pairs[:, 1]]) ** 2).sum(1)
    model = KernelLearner(3, kernel="precomputed", alpha=0)
    np.testing.assert_allclose(
        model.fit(np.eye(40), pairs=pairs, squared_distances=squared).kernel_, Y @ Y.T, atol=1e-3
    )
    close = squared < np.median(squared)
    bounds = squared * np.where(close, 1.5, 0.5)
    Z = model.fit_transform(np.eye(40), pairs=pairs, similar=close, squared_distances=bounds)
    excess = ((Z[pairs[:, 0]] - Z[pairs[:, 1]]) ** 2).sum(1) - bounds
    assert np.where(close, excess, -excess).max() < 0.01


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (MetricLearner(9), {"y": [0, 1] * 5}, "rank 9"),
        (MetricLearner(2, geometry="spd"), {"y": [0, 1] * 5}, "full rank"),
        (MetricLearner(), {"y": [0] * 10}, "1 class"),
        (MetricLearner(), {"y": [0, 1] * 5, "pairs": [[0, 1]], "similar": [1]}, "not both"),
        (MetricLearner(), {"pairs": [[0, 1]]}, "similar"),
        (MetricLearner(), {"pairs": [[0, 10]], "similar": [1]}, "out of range"),
        (MetricLearner(), {"pairs": [[0, 1]], "similar": [2]}, "True and False"),
        (MetricLearner(loss="neighbors"), {"pairs": [[0, 1]], "similar": [1]}, "needs labels"),
        (MetricLearner(), {"pairs": [[0, 1]], "similar": [1]}, "add dissimilar"),
        (KernelLearner(), {"y": [-1] * 10}, "at least two"),
        (KernelLearner(), {"similar": [1]}, "no pairs"),
        (KernelLearner(kernel="linear", gamma=1.0), {}, "gamma"),
    ],
)
def test_bad_input_is_named(estimator, arguments, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(rings(10)[0], **arguments)
