import numpy as np
import pytest
import torch

from torchlr.datasets import low_rank_matrix
from torchlr.solvers import CompletionLoss, RegressionLoss, SmoothLoss, trace_norm, trace_norm_path


def test_example_2_of_mishra_is_certified_and_the_predictor_saves_iterations():
    loss, lams = (CompletionLoss(low_rank_matrix(100, 100, 10, 8000 / 1900).train), 1e3 * 0.95 ** np.arange(100))
    path = trace_norm_path(loss, lams, tol=1e-5)
    assert path.lams == list(lams) and (path.ranks[0], path.ranks[-1]) == (0, 10)
    assert max(solution.duality_gap for solution in path) <= 1e-5
    warm = trace_norm_path(loss, lams, tol=1e-5, predictor=False)
    assert path.iterations < 0.8 * warm.iterations
    assert [s.objective for s in warm] == pytest.approx([s.objective for s in path], rel=1e-5)


def regression(noise=2.0):
    random = np.random.default_rng(0)
    X = random.standard_normal((120, 20))
    Y = X @ random.standard_normal((20, 2)) @ random.standard_normal((2, 15))
    return X[:40], Y[:40] + noise * random.standard_normal((40, 15)), (X[40:], Y[40:])


def test_the_default_grid_starts_where_the_solution_leaves_zero():
    X, Y, _ = regression()
    path = trace_norm_path(RegressionLoss(X, Y))
    assert path.lams[0] == pytest.approx(2 * np.linalg.norm(X.T @ Y, 2), rel=1e-3)
    assert len(path) == 20 and path.ranks[0] == 0 and path.ranks[1] > 0
    with pytest.raises(ValueError, match="validation"):
        _ = path.best
    assert trace_norm_path(RegressionLoss(X, 0 * Y)).ranks == [0]


def test_validation_picks_the_least_error_and_ends_the_default_grid():
    X, Y, (X_held, Y_held) = regression()
    path = trace_norm_path(RegressionLoss(X, Y), validation=(X_held, Y_held))
    errors = [np.sqrt(np.mean((X_held @ s.dense().numpy() - Y_held) ** 2)) for s in path]
    assert path.validation_errors == pytest.approx(errors)
    assert path.best is path[np.argmin(errors)] is path[-3]
    assert min(errors) < 0.7 * np.sqrt(np.mean((X_held @ np.linalg.lstsq(X, Y)[0] - Y_held) ** 2))


def test_validation_entries_are_matched_by_id():
    problem = low_rank_matrix(30, 30, 2, 5, noise=0.3, test_size=20)
    train, test = ((part.rows + 7, part.cols * 2, part.values) for part in (problem.train, problem.test))
    path = trace_norm_path(CompletionLoss(train), [10.0, 3.0], validation=test)
    error = (path[1].predict(*test[:2]) - test[2]).square().mean().sqrt()
    assert path.validation_errors[1] == pytest.approx(float(error)) and error < 0.5 * test[2].std()


def test_values_come_back_in_the_order_given():
    Y = torch.from_numpy(regression()[1])
    loss = SmoothLoss(lambda W: (W - Y).square().sum(), Y.shape)
    path = trace_norm_path(loss, torch.tensor([30.0, 90.0, 30.0, 50.0]), validation=lambda W: W.norm())
    assert path.lams == [30, 90, 30, 50] and path.best.lam == 90
    assert path[3].objective == pytest.approx(trace_norm(CompletionLoss(Y), 50).objective)


def test_a_callback_ends_the_path_and_bad_grids_are_refused():
    loss = RegressionLoss(*regression()[:2])
    path = trace_norm_path(loss, callbacks=[lambda seen: seen.metrics["rank"] > 2])
    assert 1 < len(path) < 20 and not path[-1].converged and path[-2].converged
    for lams in ([], [1.0, -1.0], [float("nan")], 3.0):
        with pytest.raises(ValueError, match="lams"):
            trace_norm_path(loss, lams)
