from pathlib import Path


def test_trace_norm_path(run_example):
    path = run_example("trace_norm_path")
    assert all(solution.duality_gap <= 1e-4 for solution in path) and path.best is not path[-1]
    assert min(path.validation_errors) < 0.5 * path.validation_errors[0]
    assert Path("trace_norm_path.png").stat().st_size


def test_sensor_map(run_example):
    assert run_example("sensor_map") < 0.01 and Path("sensor_map.png").stat().st_size


def test_metric_learning(run_example):
    errors = run_example("metric_learning")
    assert errors["MetricLearner"] < 0.6 * errors["PCA"]


def test_kernel_learning(run_example):
    scores = run_example("kernel_learning")
    assert scores["learned"] > scores["kernel PCA"] + 0.05


def test_multi_task_regression(run_example):
    scores = run_example("multi_task_regression")
    assert scores["rank 2"] > scores["trace norm"] > scores["ridge, task by task"] + 0.1


def test_side_features(run_example):
    errors = run_example("side_features")
    assert errors["batch"] < 0.32 and errors["online"] < 0.35


def test_subspace_tracking(run_example):
    lags = run_example("subspace_tracking")
    assert lags[100] < 5 < lags[None]
