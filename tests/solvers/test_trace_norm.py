import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from torchlr import Observations
from torchlr.datasets import low_rank_matrix
from torchlr.objectives import Penalized
from torchlr.optim import Status
from torchlr.solvers import CompletionLoss, RegressionLoss, SmoothLoss, trace_norm
from torchlr.sparse import use_backend


def noisy(seed, n=12, m=9, rank=2, missing=0.4):
    random = np.random.default_rng(seed)
    Y = random.standard_normal((n, rank)) @ random.standard_normal((rank, m)) + 0.3 * random.standard_normal((n, m))
    return np.where(random.random((n, m)) < missing, np.nan, Y)


def make_case(name, cp=None):
    """A loss, and a function that writes it for `cp`, the module CVXPY."""

    def masked_squares(fitted, Y, weights=1.0):
        return cp.sum_squares(cp.multiply(np.sqrt(weights) * ~np.isnan(Y), fitted - np.nan_to_num(Y)))

    """A loss, and the same loss as a CVXPY expression of a variable."""
    random, Y = np.random.default_rng(1), noisy(0)
    X = random.standard_normal((12, 6)) * np.logspace(-1, 1, 6) + 1
    full, known = np.nan_to_num(Y), torch.from_numpy(~np.isnan(Y))
    signs = torch.from_numpy(np.sign(full))
    if name == "completion":
        return CompletionLoss(Y), lambda W: masked_squares(W, Y)
    if name == "weighted":
        weights, (rows, cols) = random.random(Y.shape) * 3, np.nonzero(~np.isnan(Y))
        data = Observations(rows, cols, Y[rows, cols], Y.shape, weights[rows, cols])
        return CompletionLoss(data), lambda W: masked_squares(W, Y, weights)
    if name == "regression":
        return RegressionLoss(X, full), lambda W: masked_squares(X @ W, full)
    if name == "wide":
        return RegressionLoss(X[:4], full[:4]), lambda W: masked_squares(X[:4] @ W, full[:4])
    if name == "multitask":
        fitted = lambda W: X @ W + np.ones((12, 1)) @ cp.Variable((1, 9))  # noqa: E731
        return RegressionLoss(X, Y, intercept=True), lambda W: masked_squares(fitted(W), Y)
    if name == "huber":
        loss = SmoothLoss(lambda W: 2 * torch.nn.functional.huber_loss(W, 3 * signs, reduction="sum"), Y.shape)
        return loss, lambda W: cp.sum(cp.huber(W - 3 * signs.numpy()))
    logistic = lambda W: cp.sum(cp.multiply(known.numpy(), cp.logistic(-cp.multiply(signs.numpy(), W))))  # noqa: E731
    if name == "logistic":
        return SmoothLoss(lambda W: torch.nn.functional.softplus(-signs * W)[known].sum(), Y.shape), logistic
    data = Observations(*known.nonzero(as_tuple=True), signs[known], Y.shape)
    sampled = lambda G, H: torch.nn.functional.softplus(-data.values * data.sample(G, H)).sum()  # noqa: E731
    return SmoothLoss(sampled, Y.shape, factored=True), logistic


CASES = ["completion", "weighted", "regression", "wide", "multitask", "huber", "logistic", "factored"]


@pytest.mark.parametrize("lam", [0.1, 1.0])
@pytest.mark.parametrize("name", CASES)
def test_objective_agrees_with_cvxpy_and_the_gap_bounds_the_error(name, lam):
    loss, expression = make_case(name, cp := pytest.importorskip("cvxpy"))
    W = cp.Variable(loss.shape)
    optimum = cp.Problem(cp.Minimize(expression(W) + lam * cp.normNuc(W))).solve(cp.CLARABEL)
    solution = trace_norm(loss, lam)
    assert solution.result.status is Status.CONVERGED
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.spectral_excess < 1e-4
    if isinstance(loss, SmoothLoss):
        assert solution.duality_gap is solution.lower_bound is None
        return
    assert solution.duality_gap <= 1e-6
    for rough in [solution, trace_norm(loss, lam, tol=0.1), trace_norm(loss, lam, max_iter=3)]:
        assert rough.lower_bound <= optimum * (1 + 1e-8)
        assert rough.objective / optimum - 1 <= rough.duality_gap + 1e-8


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_matches_differences_and_the_preconditioner_is_symmetric_positive(name):
    objective = Penalized(make_case(name)[0], 0.7, 3)
    x, u, v = torch.randn(3, *objective.geometry.shape, dtype=torch.float64)
    above, below = objective.evaluate(x + 1e-6 * u)[0], objective.evaluate(x - 1e-6 * u)[0]
    assert float((objective.evaluate(x)[1] * u).sum()) == pytest.approx((above - below) / 2e-6, rel=1e-6)
    Pu, Pv = objective.precondition(x, u), objective.precondition(x, v)
    assert float((Pu * v).sum()) == pytest.approx(float((Pv * u).sum()))
    assert (Pu * u).sum() > 0


@given(st.integers(1, 7), st.integers(1, 7), st.floats(0.01, 1.2), st.integers(-8, 8), st.integers(0, 99))
def test_a_full_matrix_gets_its_singular_values_thresholded(n, m, fraction, exponent, seed):
    Y = np.random.default_rng(seed).standard_normal((n, m)) * 10.0**exponent
    U, s, Vh = np.linalg.svd(Y, full_matrices=False)
    solution = trace_norm(CompletionLoss(Y), 2 * fraction * s[0], tol=1e-11)
    assert solution.converged
    np.testing.assert_allclose(solution.dense(), U * np.maximum(s - fraction * s[0], 0) @ Vh, atol=1e-5 * s[0])


@given(st.integers(0, 999), st.floats(0.02, 0.9), st.sampled_from([2, 5, 1000]))
def test_the_certificate_holds_against_a_dense_svd(seed, fraction, max_iter):
    Y = noisy(seed, 30, 25, 3)
    lam = 2 * fraction * np.linalg.norm(np.nan_to_num(Y), 2)
    solution = trace_norm(CompletionLoss(Y), lam, max_iter=max_iter, tol=1e-4)
    S = 2 * np.nan_to_num(solution.dense().numpy() - Y)
    assert solution.objective == pytest.approx((S**2).sum() / 4 + lam * np.linalg.norm(solution.dense(), "nuc"))
    assert np.linalg.norm(S, 2) / lam - 1 <= solution.spectral_excess + 1e-9


@pytest.mark.parametrize(("lam", "published"), [(10, 6.33e-2), (1e-2, 7.42e-5), (1e-5, 7.11e-8), (1e-8, 6.89e-11)])
def test_table_5_4_of_mishra(lam, published):
    problem = low_rank_matrix(100, 100, 10, 8000 / 1900)
    solution, truth = trace_norm(CompletionLoss(problem.train), lam, tol=1e-5), problem.G @ problem.H.T
    assert solution.rank == 10 and solution.converged
    assert float((solution.dense() - truth).norm() / truth.norm()) == pytest.approx(published, rel=0.15)
    assert solution.result.iterations < 40


def thresholded_descent(Y, weights, lam):
    """The minimum by dense proximal gradients with momentum."""
    Y, weights = torch.tensor(Y), torch.tensor(weights)
    X = before = torch.zeros_like(Y)
    step = 1 / (2 * weights.max())
    for k in range(600):
        ahead = X + k / (k + 3) * (X - before)
        U, s, Vh = torch.linalg.svd(ahead - 2 * step * weights * (ahead - Y), full_matrices=False)
        s = (s - step * lam).clamp_min(0)
        before, X = X, (U * s) @ Vh
    return float((weights * (X - Y) ** 2).sum() + lam * s.sum()), int(s.count_nonzero())


@pytest.mark.parametrize("seed, scale, spread", [(0, 1.0, 0.0), (1, 1e-12, 0.0), (2, 1e3, 1.0), (3, 1e12, 1.0)])
def test_a_minimum_of_high_rank_agrees_with_dense_proximal_gradients(seed, scale, spread):
    Y = noisy(seed, 70, 50) * scale
    seen = ~np.isnan(Y)
    weights = seen * (1 + spread * np.random.default_rng(seed).random(Y.shape))
    minimum, rank = thresholded_descent(np.nan_to_num(Y), weights, 2 * scale)
    loss = CompletionLoss(Observations(*seen.nonzero(), Y[seen], Y.shape, weights[seen] if spread else None))
    solution = trace_norm(loss, 2 * scale, tol=1e-9)
    assert solution.converged and solution.rank == rank > 20
    assert solution.objective == pytest.approx(minimum, rel=1e-8, abs=0)
    assert torch.allclose(solution.V.mT @ solution.V, torch.eye(rank, dtype=torch.float64), atol=1e-12)


def test_a_run_cut_short_at_high_rank_keeps_its_bounds_and_can_go_on():
    loss = CompletionLoss(noisy(4, 70, 50))
    whole = trace_norm(loss, 2.0)
    capped, early = trace_norm(loss, 2.0, max_rank=20), trace_norm(loss, 2.0, max_iter=whole.result.iterations - 2)
    assert (capped.rank, capped.result.status) == (20, Status.RANK_LIMIT)
    assert early.rank > 20 and early.result.status is Status.MAX_ITERATIONS
    for part in capped, early:
        assert part.lower_bound <= whole.lower_bound <= part.objective
        assert trace_norm(loss, 2.0, init=part).objective == pytest.approx(whole.objective, rel=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda W, Y: W.exp() - Y.exp() * W,
        lambda W, Y: (W - Y).square() - (1 - W.square()).log(),
        lambda W, Y: torch.nn.functional.huber_loss(W, 300 * Y, reduction="none"),
    ],
    ids=["steep", "infinite outside a box", "flat far from its minimum"],
)
def test_losses_far_from_quadratic_meet_the_conditions_of_optimality(function):
    Y = torch.from_numpy(noisy(0, missing=0))
    solution = trace_norm(SmoothLoss(lambda W: function(W, Y).sum(), Y.shape), 1.0)
    S = torch.autograd.functional.jacobian(lambda W: function(W, Y).sum(), solution.dense())
    assert solution.converged and float(torch.linalg.matrix_norm(S, 2)) == pytest.approx(1, abs=1e-5)
    assert float((S * solution.dense()).sum()) == pytest.approx(-float(solution.singular_values.sum()), rel=1e-5)


@pytest.mark.parametrize("function", [torch.abs, torch.neg])
def test_a_loss_with_kinks_or_without_a_minimum_does_not_converge(function):
    Y = torch.from_numpy(noisy(0, missing=0))
    assert not trace_norm(SmoothLoss(lambda W: function(W - Y).sum(), Y.shape), 1.0, max_iter=8).converged


@pytest.mark.parametrize("seed", range(3))
def test_rounds_that_stall_on_an_ill_conditioned_regression_still_close_the_gap(seed):
    random = np.random.default_rng(seed)
    X, Y = random.standard_normal((60, 12)) * np.logspace(0, 4, 12), random.standard_normal((60, 8))
    solution = trace_norm(RegressionLoss(X, Y), 20.0, tol=1e-8)
    assert solution.result.status is Status.CONVERGED and solution.duality_gap <= 1e-8


def test_a_penalty_below_rounding_does_not_fit_the_rounding():
    solution = trace_norm(CompletionLoss(low_rank_matrix(40, 40, 2, 7).train), 1e-16)
    assert solution.rank == 2 and solution.result.status is Status.PRECISION_LIMIT


def test_the_answer_is_zero_from_the_largest_useful_lam_upwards():
    Y = noisy(0)
    largest = 2 * np.linalg.norm(np.nan_to_num(Y), 2)
    zero = trace_norm(CompletionLoss(Y), largest * 1.0001)
    assert (zero.rank, zero.duality_gap, zero.converged) == (0, 0, True)
    assert torch.equal(zero.dense(), torch.zeros(12, 9).double()) and zero.predict([0], [1]) == 0
    below = trace_norm(CompletionLoss(Y), torch.tensor(largest * 0.99))
    assert below.rank == 1
    assert trace_norm(CompletionLoss(Y), largest * 1.01, init=below).rank == 0
    assert trace_norm(CompletionLoss(np.zeros((3, 4))), 1e-3).rank == 0
    assert trace_norm(RegressionLoss(np.ones((12, 3)), Y, intercept=True), 1e-3).rank == 0


def test_a_given_conjugate_gives_a_gap_and_a_wrong_one_is_caught():
    Y = torch.from_numpy(noisy(0, missing=0))

    def solve(conjugate):
        return trace_norm(SmoothLoss(lambda X: (X - Y).square().sum(), Y.shape, conjugate), 2.0)

    solution = solve(lambda M: M.square().sum() / 4 + (M * Y).sum())
    assert solution.duality_gap <= 1e-6
    assert solution.objective == pytest.approx(trace_norm(CompletionLoss(Y), 2.0).objective)
    with pytest.raises(ValueError, match="conjugate"):
        solve(lambda M: 2 * (M * Y).sum())


def test_forms_of_data_and_back_ends_agree_and_nothing_global_changes():
    Y, state = noisy(2), torch.get_rng_state()
    rows, cols = np.nonzero(~np.isnan(Y))
    expected = trace_norm(CompletionLoss(Y), 1.0, tol=1e-9).dense()
    with use_backend("torch"):
        sparse = trace_norm(CompletionLoss(scipy.sparse.coo_array((Y[rows, cols], (rows, cols)))), 1.0, tol=1e-9)
    named = trace_norm(CompletionLoss(([f"u{i}" for i in rows], cols + 100, Y[rows, cols].astype("f"))), 1.0)
    torch.testing.assert_close(sparse.dense(), expected, atol=1e-6, rtol=0)
    assert named.predict(["u10", "new"], [103, 103]).tolist() == pytest.approx([float(expected[10, 3]), 0], abs=1e-3)
    assert torch.equal(state, torch.get_rng_state())


def test_nothing_as_large_as_the_matrix_is_formed():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.layout == torch.strided:
                self.size = max(self.size, result.numel())
            return result

    data = low_rank_matrix(1000, 1000, 1, 25).train
    with Largest() as largest:
        assert trace_norm(CompletionLoss(data), 20.0, tol=1e-2).rank == 1
    assert 0 < largest.size < 1000 * 1000 / 5


def test_limits_callbacks_and_interrupts_are_reported():
    loss = CompletionLoss(noisy(0))
    capped = trace_norm(loss, 0.1, max_rank=2)
    assert (capped.rank, capped.result.status, capped.converged) == (2, Status.RANK_LIMIT, False)
    assert capped.lower_bound < trace_norm(loss, 0.1, init=capped).objective < capped.objective
    short = trace_norm(loss, 0.1, max_iter=4)
    assert (short.result.status, short.result.iterations) == (Status.MAX_ITERATIONS, 4)
    assert trace_norm(loss, 0.1, callbacks=[lambda seen: seen.iteration == 2]).result.status is Status.STOPPED

    def interrupt(seen):
        if seen.iteration == 3:
            raise KeyboardInterrupt

    interrupted = trace_norm(loss, 0.1, callbacks=[interrupt])
    assert interrupted.result.status is Status.INTERRUPTED and interrupted.rank > 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: trace_norm(CompletionLoss(noisy(0)), 0), ValueError, "lam"),
        (lambda: trace_norm(noisy(0), 1.0), TypeError, "CompletionLoss"),
        (lambda: trace_norm(CompletionLoss(noisy(0)), 1.0, max_rank=10), ValueError, "max_rank"),
        (lambda: trace_norm(SmoothLoss(lambda X: X.log().sum(), (2, 2)), 1.0), ValueError, "not finite"),
        (lambda: trace_norm(SmoothLoss(lambda X: X.detach().sum(), (2, 2)), 1.0), ValueError, "graph"),
        (lambda: trace_norm(SmoothLoss(lambda X: X, (2, 2)), 1.0), TypeError, "one number"),
        (lambda: trace_norm(SmoothLoss(lambda X: (torch.eye(2) @ X).sum(), (2, 2)), 1.0), TypeError, "float64"),
        (lambda: RegressionLoss(noisy(0), noisy(0)), ValueError, "X must be finite"),
        (lambda: RegressionLoss(np.eye(3), np.eye(4)), ValueError, "same number of rows"),
        (lambda: RegressionLoss(scipy.sparse.eye(3), np.eye(3)), TypeError, "dense"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
