import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial import cKDTree, procrustes

from torchlr import complete_distances, load
from torchlr.objectives import DistanceLoss, gram_objective
from torchlr.optim import Status
from torchlr.sparse._entries import Entries


def sample(n, dim, share, noise=0.0, seed=0):
    random = np.random.default_rng(seed)
    points, (rows, cols) = random.random((n, dim)), np.triu_indices(n, 1)
    kept = random.random(len(rows)) < share
    squared = ((points[rows[kept]] - points[cols[kept]]) ** 2).sum(1)
    return points, (rows[kept], cols[kept], squared + noise * squared.std() * random.standard_normal(len(squared)))


def error(model, points):
    return procrustes(points, model.points.numpy())[2] ** 0.5


def test_3000_points_come_back_from_two_percent_of_their_distances():
    points, data = sample(3000, 2, 0.02)
    model = complete_distances(*data, dim=2)
    assert error(model, points) < 1e-8 and model.result.status is Status.CONVERGED
    assert sum(record.metrics.get("hessian_products", 0) for record in model.result.history) < 100


@pytest.mark.filterwarnings("error:the squared distance")
@pytest.mark.parametrize("optimizer", ["rtr", "rcg", "rlbfgs", "rgd"])
@pytest.mark.parametrize("geometry", ["flat", "polar"])
def test_every_method_reaches_the_least_squares_fit(geometry, optimizer):
    points, (rows, cols, squared) = sample(25, 2, 0.6, noise=0.1)
    weights = np.linspace(0.5, 2, len(rows))

    def residuals(flat):
        Y = flat.reshape(-1, 2)
        return np.sqrt(weights) * (((Y[rows] - Y[cols]) ** 2).sum(1) - squared)

    model = complete_distances(rows, cols, squared, 2, weights=weights, geometry=geometry, optimizer=optimizer)
    assert model.result.converged and squared.min() < 0
    assert model.result.loss == pytest.approx(2 * least_squares(residuals, points.ravel()).cost, rel=1e-6)


@pytest.mark.parametrize("geometry", ["flat", "polar", "spd"])
def test_derivatives_match_differences(geometry):
    rows, cols, squared = map(torch.from_numpy, sample(6, 2, 1.0)[1])
    loss = DistanceLoss(Entries.from_triples(rows, cols, 9 * squared, (6, 6)), torch.arange(15.0) % 3 - 1)
    objective = gram_objective(loss, geometry, 6, 2)
    x = objective.geometry.random(dtype=torch.float64)
    u = objective.geometry.tangent(x, torch.randn_like(x))
    (above, up), (below, down) = objective.evaluate(x + 1e-6 * u), objective.evaluate(x - 1e-6 * u)
    assert float((objective.evaluate(x)[1] * u).sum()) == pytest.approx((above - below) / 2e-6, rel=1e-6)
    if geometry == "flat":
        torch.testing.assert_close(objective.hessian(x)(u), (up - down) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("n", "dim", "share", "noise"), [(80, 1, 0.3, 0), (80, 3, 0.4, 0), (80, 2, 0.4, 0.05), (12, 2, 1, 0.02)]
)
def test_the_dimension_is_found(n, dim, share, noise):
    points, data = sample(n, dim, share, noise)
    model = complete_distances(*data)
    assert model.dim == dim and error(model, points) < max(noise, 1e-8)


def test_a_bent_sensor_network_unfolds_and_anchors_place_it():
    points = np.random.default_rng(0).random((500, 2))
    points = points[(points[:, 0] < 0.3) | (abs(points[:, 1] - 0.5) > 0.2)] + 1e4
    rows, cols = cKDTree(points).query_pairs(0.16, output_type="ndarray").T
    squared = ((points[rows] - points[cols]) ** 2).sum(1)
    model = complete_distances(rows, cols, squared, anchors=([0, 5, 9], points[[0, 5, 9]]))
    np.testing.assert_allclose(model.points, points, rtol=0, atol=1e-6)
    assert (model.points[[0, 5, 9]].numpy() == points[[0, 5, 9]]).all()


def test_a_disconnected_graph_is_reported_unless_anchors_join_it():
    points, (rows, cols, squared) = sample(20, 2, 1.0)
    within = (rows < 12) == (cols < 12)
    data = rows[within], cols[within], squared[within]
    with pytest.raises(ValueError, match=r"disconnected: it has 2 components.* point 12 to point 0"):
        complete_distances(*data)
    with pytest.raises(ValueError, match="disconnected"):
        complete_distances(rows, cols, squared, weights=within)
    model = complete_distances(*data, anchors={i: points[i] for i in (0, 1, 2, 12, 13, 14)})
    np.testing.assert_allclose(model.points, points, atol=1e-6)


@given(st.integers(2, 9), st.integers(-9, 9), st.booleans(), st.sampled_from(["flat", "polar"]))
def test_whole_tables_in_any_units_with_duplicate_points(n, exponent, duplicate, geometry):
    points = np.random.default_rng(n).standard_normal((n, 2)) * 10.0**exponent
    points[1] = points[0] if duplicate else points[1]
    table = ((points[:, None] - points) ** 2).sum(2)
    model = complete_distances(*np.indices((n, n)).reshape(2, -1), table.ravel(), dim=2, geometry=geometry)
    np.testing.assert_allclose(model.dense(), table, atol=1e-6 * table.max())


@pytest.mark.parametrize(("factor", "noise", "dim"), [(100, 0, None), (0.01, 0.02, 2)])
def test_outliers_hardly_move_the_points(factor, noise, dim):
    points, (rows, cols, squared) = sample(60, 2, 0.4, noise)
    clean = complete_distances(rows, cols, squared, 2)
    squared[::15] *= factor
    model = complete_distances(rows, cols, squared, dim)
    assert model.dim == 2 and error(model, points) < 1.5 * error(clean, points) + 1e-8
    assert model.result.status is Status.NOISE_LEVEL and model.residual > 0.1


def test_errors_that_grow_with_the_distance_are_no_outliers():
    points, (rows, cols, squared) = sample(60, 2, 0.5)
    squared *= 1 + 0.1 * np.random.default_rng(1).standard_normal(len(rows))
    fit = least_squares(
        lambda Y: ((Y.reshape(-1, 2)[rows] - Y.reshape(-1, 2)[cols]) ** 2).sum(1) - squared, points.ravel()
    )
    assert complete_distances(rows, cols, squared, 2).result.loss == pytest.approx(2 * fit.cost, rel=1e-6)


@pytest.mark.parametrize(
    ("links", "anchors", "loose"),
    [
        ([(0, 12), (1, 13), (2, 14), (3, 15), (20, 0), (20, 1), (20, 2)], None, []),
        ([(0, 12), (1, 13), (2, 14), (3, 15), (20, 0), (20, 1)], None, [20]),
        ([(0, 12), (1, 13), (20, 0), (20, 1), (20, 2)], None, range(12, 20)),
        ([(0, 12), (20, 0), (20, 1), (20, 2)], [12, 13, 14], [*range(12), 20]),
    ],
    ids=["rigid", "a mirror image", "a linkage", "anchored"],
)
def test_points_that_are_not_fixed_say_so(links, anchors, loose, tmp_path, recwarn):
    points = np.random.default_rng(0).random((21, 2))
    pairs = [(i, j) for body in (range(12), range(12, 20)) for i in body for j in body if i < j]
    rows, cols = np.array(pairs + links).T
    squared = ((points[rows] - points[cols]) ** 2).sum(1)
    model = complete_distances(rows, cols, squared, 2, anchors=anchors and (anchors, points[anchors]))
    model.save(tmp_path / "model")
    assert (~load(tmp_path / "model").fixed).nonzero().flatten().tolist() == list(loose)
    assert (
        (model.result.status is Status.UNDETERMINED)
        == bool(loose)
        == any("do not fix" in str(w.message) for w in recwarn)
    )


def test_a_negative_marker_does_not_pass_as_noise():
    rows, cols, squared = sample(30, 2, 1.0)[1]
    with pytest.warns(UserWarning, match="too negative"):
        complete_distances(rows, cols, np.r_[-1, squared[1:]], dim=2)


def test_labels_and_predictions():
    model = complete_distances(["b", "b", "c"], ["c", "a", "a"], [9, 16, 25])
    assert list(model.ids) == ["a", "b", "c"] and model.dim == 2
    assert model.predict(["a", "c"], ["c", "c"]).tolist() == pytest.approx([25, 0])
    with pytest.raises(ValueError, match="no distance"):
        model.predict(["a"], ["z"])


def test_a_callback_or_the_limit_ends_every_stage():
    data = sample(40, 2, 0.5, noise=0.1)[1]
    stopped = complete_distances(*data, callbacks=[lambda seen: seen.iteration == 3]).result
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 3)
    assert complete_distances(*data, max_iter=5).result.status is Status.MAX_ITERATIONS


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"squared_distances": [1, np.nan, 1]}, "finite"),
        ({"squared_distances": [-1, -1, -1]}, "negative"),
        ({"squared_distances": [1, 1]}, "same length"),
        ({"cols": [0, 2, 0]}, "itself"),
        ({"rows": [0, 1, 10**12]}, "disconnected"),
        ({"dim": 4}, "dim 4"),
        ({"dim": 1, "anchors": {0: [0, 0]}}, "anchors have 2"),
        ({"anchors": ([0, 0], [[0, 0], [1, 1]])}, "distinct"),
        ({"geometry": "round"}, "geometry"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        complete_distances(**{"rows": [0, 1, 2], "cols": [1, 2, 0], "squared_distances": [1, 1, 1], **change})
