"""Every iterative entry point ends alike: at a callback's word, Ctrl-C, `max_iter` or a NaN, in whichever stage."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pytest
import torch

import torchlr
from tests.catalogue import generator, normal, relative_error
from torchlr import complete, complete_distances, complete_tensor, estimators, optim, solvers
from torchlr.datasets import low_rank_matrix
from torchlr.optim import Run, State, Status

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge", "ignore::sklearn.exceptions.ConvergenceWarning")

NOISY, EXACT = low_rank_matrix(50, 40, 2, 6, noise=0.2).train, low_rank_matrix(50, 40, 2, 6).train
SCARCE = low_rank_matrix(60, 60, 2, 1.8, noise=0.05, min_entries=3).train
ILL = low_rank_matrix(120, 120, 3, 2.5, condition_number=1e4, min_entries=4, seed=1).train
BAND = (normal(40, 2) @ normal(2, 40, seed=1)).triu(-8).tril(8)
BAND[BAND == 0] = torch.nan
TUCKER = torchlr.geometry.Tucker((9, 10, 11), 2)
CUBE = TUCKER.dense(TUCKER.random(generator(), torch.float64))
CUBE = (CUBE / CUBE.std() + 0.1 * normal(9, 10, 11)).where(normal(9, 10, 11, seed=1) > 0, torch.nan)
SITES, (ROWS, COLS) = normal(30, 2), torch.triu_indices(30, 30, 1)
RANGES = ROWS, COLS, (SITES[ROWS] - SITES[COLS]).square().sum(1) * (1 + 0.05 * normal(435, seed=1))
LAPLACIAN = 2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)
X, Y = normal(60, 6).numpy(), normal(60, 4, seed=1).numpy()
LABELS = X[:, 0] * X[:, 1] > 0


class Answer(NamedTuple):
    result: optim.Result
    numbers: Any


def dense(found):
    return Answer(found.result, found.dense())


def minimized(method):
    def solve(**options):
        space = torchlr.geometry.ThreeFactor(9, 7, 2)
        W = torchlr.ManifoldParameter(space.random(generator(), torch.float64), space)
        result = optim.minimize(lambda: (W.dense() - normal(9, 7)).square().sum(), [W], method, **options)
        return Answer(result, W.dense().detach())

    return solve


def completed(data, *arguments, **fixed):
    return lambda **options: dense(complete(data, *arguments, **fixed, **options))


def fitted(kind, data, attribute, *arguments, **fixed):
    def solve(**options):
        estimator = kind(*arguments, **fixed, **options).fit(*data)
        result = estimator.model_.result if hasattr(estimator, "model_") else estimator.result_
        return Answer(result, estimator.transform(data[0]) if attribute is None else getattr(estimator, attribute))

    return solve


def path(**options):
    found = solvers.trace_norm_path(solvers.CompletionLoss(NOISY), [3.0], **options)
    return dense(found[-1])


def spectrum(solver, A):
    return lambda **options: Answer((found := solver(A, 2, **options)).result, found.values)


def recommended(**options):
    model = torchlr.recommender(X @ X.T > 1, 4, tol=1e-4, **options)
    return Answer(model.result, model.predict(np.arange(60)[:, None], np.arange(60)))


RESUMABLE = {
    "recommender": recommended,
    "learned": completed(NOISY),
    "exact": completed(EXACT),
    "scarce": completed(SCARCE, 2),
    "band": completed(BAND, 2),
    "validated": completed(NOISY, validation=0.2),
    "ridge at a learned rank": completed(NOISY, regularization=0.5),
    "least squares": completed(ILL, 3, regularization=0, optimizer="rcg"),
    "alternation": completed(ILL, 3, regularization=0),
    "alternation on noise": completed(low_rank_matrix(40, 30, 2, 6, noise=0.1).train, 2, regularization=0),
    "growth": completed(NOISY, regularization=0, rank_strategy="grow"),
    "epochs": completed(EXACT, 2, regularization=0, optimizer="rsgd"),
}
SOLVERS = {
    **{method: minimized(method) for method in ("rcg", "rgd", "rlbfgs", "rtr")},
    **RESUMABLE,
    "tensor": lambda **options: dense(complete_tensor(CUBE, 3, regularization=0.1, rank_strategy="fixed", **options)),
    "tensor's growth": lambda **options: dense(complete_tensor(CUBE, 3, rank_strategy="grow", **options)),
    "tensor's ranks": lambda **options: dense(complete_tensor(CUBE, **options)),
    "distances": lambda **options: dense(complete_distances(*RANGES, **options)),
    "anchors": lambda **options: dense(complete_distances(*RANGES, anchors=([0, 1, 2], SITES[:3]), **options)),
    "trace norm": lambda **options: dense(solvers.trace_norm(solvers.CompletionLoss(NOISY), 3.0, **options)),
    "path": path,
    "eigenspace": spectrum(solvers.eigenspace, LAPLACIAN),
    "singular subspaces": spectrum(solvers.singular_subspaces, normal(40, 30)),
    "lyapunov": lambda **options: dense(solvers.lyapunov(LAPLACIAN, np.ones(40), tol=1e-10, **options)),
    "sylvester": lambda **options: dense(solvers.sylvester(LAPLACIAN, LAPLACIAN, (X[:40, :1], Y[:40, :1]), **options)),
}
ESTIMATORS = {
    "imputer": fitted(estimators.LowRankImputer, [np.where(Y > 1, np.nan, X[:, :1] + 0.3 * Y)], None),
    "metric": fitted(estimators.MetricLearner, [X, LABELS], "components_"),
    "metric by epochs": fitted(estimators.MetricLearner, [X, LABELS], "components_", batch_size=20),
    "kernel": fitted(estimators.KernelLearner, [X, LABELS], "embedding_", 2),
    "reduced rank": fitted(estimators.ReducedRankRegressor, [X, Y], "coef_", alpha=5.0),
    "bilinear": fitted(estimators.BilinearRegressor, [X, Y[:, 0]], "coef_", 1, split=3),
}


@functools.cache
def undisturbed(name):
    return (SOLVERS | ESTIMATORS)[name]()


def moments(result):
    """Iterations at which to intervene: early, late, and on both sides of each change of phase."""
    changes = [b.iteration for a, b in itertools.pairwise(result.history) if a.phase != b.phase][:3]
    chosen = {1, result.iterations // 2, result.iterations - 1, *changes, *(k - 1 for k in changes)}
    return sorted(k for k in chosen if 0 < k < result.iterations)


def watch(monkeypatch, callback):
    """Estimators take no callbacks, so every run is given this one."""
    begin = Run.__init__

    def watched(run, *arguments):
        begin(run, *arguments)
        run.callbacks.append(callback)

    monkeypatch.setattr(Run, "__init__", watched)


def interrupt():
    raise KeyboardInterrupt


def poison(monkeypatch):
    """From now on, every new iterate or sweep has a loss of NaN."""
    assign = object.__setattr__
    monkeypatch.setattr(State, "__setattr__", lambda s, name, v: assign(s, name, math.nan if name == "loss" else v))


EVENTS = {
    "stop": (Status.STOPPED, lambda monkeypatch: True),
    "early stop": (Status.EARLY_STOPPED, lambda monkeypatch: Status.EARLY_STOPPED),
    "Ctrl-C": (Status.INTERRUPTED, lambda monkeypatch: interrupt()),
    "NaN": (Status.NO_DESCENT, poison),
    "max_iter": (Status.MAX_ITERATIONS, None),
    "resume": (Status.MAX_ITERATIONS, None),
}
# "resume" begins with all that "max_iter" does.
CASES = [(name, event) for name in SOLVERS | ESTIMATORS for event in EVENTS]
CASES = [(name, event) for name, event in CASES if event != ("max_iter" if name in RESUMABLE else "resume")]
CASES.remove(("tensor's growth", "max_iter"))  # It shares `max_iter` out over its stages, so its moments would move.


@pytest.mark.parametrize(("name", "event"), CASES)
def test_every_entry_point_ends_alike(name, event, tmp_path):
    solve, (status, act) = (SOLVERS | ESTIMATORS)[name], EVENTS[event]
    whole = undisturbed(name)
    assert moments(whole.result)
    for moment in moments(whole.result):
        options = {} if act else {"max_iter": moment}
        options |= {"checkpoint": tmp_path / "checkpoint"} if event == "resume" else {}
        with pytest.MonkeyPatch.context() as patch:
            if act:
                watch(patch, lambda snapshot: snapshot.iteration == moment and act(patch))  # noqa: B023
            if event == "Ctrl-C" and name in ESTIMATORS:
                # An estimator passes it on, or a grid search could not be ended.
                with pytest.raises(KeyboardInterrupt):
                    solve()
                continue
            result, numbers = solve(**options)
        assert (result.status, result.iterations) == (status, moment)
        assert np.isfinite(np.asarray(numbers)).all() and numbers.shape == whole.numbers.shape
        assert math.isfinite(result.loss) and all(math.isfinite(record.loss) for record in result.history)
        if event == "resume":
            resumed = solve(checkpoint=options["checkpoint"])
            assert resumed.result.history[0].phase == result.history[-1].phase
            assert resumed.result.history[0].loss == pytest.approx(result.history[-1].loss, rel=1e-3, abs=1e-15)
            assert resumed.result.converged and not options["checkpoint"].exists()
            assert relative_error(resumed.numbers, whole.numbers) < (1e-7 if whole.result.loss < 1e-10 else 1e-2)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "path"])
def test_early_stopping_returns_the_best_state_of_any_stage(name):
    """The state is told by what a run that is stopped there returns."""
    solve = SOLVERS[name]
    for moment in moments(undisturbed(name).result)[:-1]:
        errors = (abs(k - moment) for k in itertools.count())
        found = solve(callbacks=[optim.EarlyStopping(lambda: next(errors), patience=2)])  # noqa: B023
        errors = (-k for k in itertools.count())
        at_best = [optim.EarlyStopping(lambda: next(errors)), lambda snapshot: snapshot.iteration == moment]  # noqa: B023
        assert found.result.status is Status.EARLY_STOPPED and found.result.iterations <= moment + 2
        assert relative_error(found.numbers, solve(callbacks=at_best).numbers) < 1e-6


def test_a_nan_at_the_start_is_an_error(monkeypatch):
    poison(monkeypatch)
    for solve in (SOLVERS | ESTIMATORS).values():
        with pytest.raises(ValueError, match="not finite at the starting point"):
            solve()


@pytest.mark.parametrize(
    ("name", "phases"),
    [
        ("learned", ["sweeps"]),
        ("exact", ["polish"]),
        ("band", ["sweeps", "polish"]),
        ("scarce", ["sweeps", "polish", "sweeps"]),
        ("ridge at a learned rank", ["sweeps", "least squares"]),
        ("growth", ["least squares"]),
        ("tensor's ranks", ["growth", "sweeps", "refit"]),
        ("anchors", ["embedding", "unfolding", "embedding", "refinement", "robust trial", "anchoring"]),
    ],
)
def test_the_result_records_the_plan(name, phases):
    assert undisturbed(name).result.phases == phases
