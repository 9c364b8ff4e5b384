import numpy as np
import pytest

import torchlr


def rms(errors):
    return np.sqrt(np.mean(np.square(np.asarray(errors))))


@pytest.mark.parametrize("scales", [1.0, np.logspace(-2, 2, 30)])
def test_a_matrix_model_is_set_beside_the_training_means(scales):
    random = np.random.default_rng(0)
    table = random.normal(size=(200, 2)) @ random.normal(size=(2, 30)) + random.normal(size=(200, 1))
    table = (table + random.normal(size=30) + 0.3 * random.normal(size=table.shape)) * scales
    hidden = random.random(table.shape) < 0.3
    model = torchlr.complete(train := np.where(hidden, np.nan, table))
    found, means = torchlr.evaluate(model, np.where(hidden, table, np.nan)), np.nanmean(train, 0) + 0 * table
    means += np.nanmean(train - means, 1, keepdims=True) * np.isscalar(scales)
    assert found["rmse"] == pytest.approx(rms((model.dense().numpy() - table)[hidden]))
    assert found["means_rmse"] == pytest.approx(rms((means - table)[hidden]), rel=0.02)
    assert 0.85 < found["coverage"] < 0.95 and found["entries"] == hidden.sum() and found["mae"] < found["rmse"]


def test_a_tensor_model():
    random = np.random.default_rng(0)
    cube = np.einsum("ia,ja,ka->ijk", *random.normal(size=(3, 12, 2))) + 0.1 * random.normal(size=(12, 12, 12))
    hidden = random.random(cube.shape) < 0.3
    model = torchlr.complete_tensor(np.where(hidden, np.nan, cube), 2)
    found = torchlr.evaluate(model, np.where(hidden, cube, np.nan))
    assert found == pytest.approx(torchlr.evaluate(model, (np.nonzero(hidden), cube[hidden])))
    assert found["rmse"] == pytest.approx(rms((model.dense().numpy() - cube)[hidden]))
    assert found["means_rmse"] == pytest.approx(cube[hidden].std()) and 0.8 < found["coverage"] < 0.97


def test_a_distance_model_and_what_is_none():
    points, (first, second) = np.random.default_rng(0).normal(size=(20, 2)), np.triu_indices(20, 1)
    squares = ((points[first] - points[second]) ** 2).sum(1)
    model = torchlr.complete_distances(first[::2], second[::2], squares[::2])
    test = first[1::2], second[1::2], squares[1::2] + 1
    assert torchlr.evaluate(model, test)["rmse"] == pytest.approx(1)
    with pytest.raises(ValueError, match="relevant is for a Recommender"):
        torchlr.evaluate(model, test, relevant=1)
    with pytest.raises(TypeError, match="needs a model"):
        torchlr.evaluate(test, model)
