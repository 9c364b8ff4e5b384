"""Lyapunov and Sylvester equations against dense solvers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import vjp

from tests.catalogue import normal, relative_error
from tests.solvers.operators import FORMS, dense, grid, rod, rod_mass
from torchlr.optim import Status
from torchlr.solvers import lyapunov, sylvester
from torchlr.solvers.equations import _energy
from torchlr.solvers.equations._energy import Energy, Side

PENZL, LAST = rod(500), np.eye(500)[-1]


def dense_lyapunov(A, F, B):
    values, vectors = map(torch.from_numpy, scipy.linalg.eigh(A, B))
    return vectors @ (vectors.T @ F @ F.T @ vectors / (values + values[:, None])) @ vectors.T


def side(n, seed):
    return Side(rod(n), rod_mass(n), ("A", "B"), normal(n, 2, seed=seed))


@pytest.mark.parametrize("sizes", [(9,), (9, 7)])
def test_energy_against_autograd(sizes):
    sides = [side(n, seed=n) for n in sizes]
    energy = Energy(sides, 3, tuned=True)
    (A, M), (B, N) = ((dense(rod(n)), dense(rod_mass(n))) for n in (sizes[0], sizes[-1]))
    C = sides[0].source @ sides[-1].source.T

    def loss(x):
        X = energy.geometry.dense(x)
        return (X * ((A @ X @ N + M @ X @ B) / 2 - C)).sum()

    x = normal(sum(sizes), 3, seed=1)
    X, (value, gradient) = energy.geometry.dense(x), vjp(loss, x)
    assert energy.evaluate(x)[0] == pytest.approx(float(value))
    assert relative_error(energy.evaluate(x)[1], gradient) < 1e-12
    assert energy.residual(x) == pytest.approx(float((A @ X @ N + M @ X @ B - C).norm()))


def test_the_preconditioner_inverts_metric_3_33_as_the_shifts_get_finer(monkeypatch):
    monkeypatch.setattr(_energy, "SHIFT_RATIO", 1 + 1e-9)
    A, B, Y, u = dense(rod(9)), dense(rod_mass(9)), normal(9, 3, seed=1), normal(9, 3, seed=2)
    lowered = 2 * (A @ u @ Y.T @ B @ Y + B @ u @ Y.T @ A @ Y)
    assert relative_error(Energy([side(9, 0)], 3, tuned=True).precondition(Y, lowered), u) < 1e-8


def test_penzls_problem_at_a_low_rank_with_few_factorizations(monkeypatch):
    factorized, factorize = [], _energy.try_factorize
    monkeypatch.setattr(_energy, "try_factorize", lambda matrix: factorized.append(1) or factorize(matrix))
    found = lyapunov(PENZL, LAST, tol=1e-6)
    A, C, X = PENZL.toarray(), np.outer(LAST, LAST), found.dense().numpy()
    assert found.converged and found.rank <= 16 and len(factorized) <= 10
    assert found.residual == pytest.approx(np.linalg.norm(A @ X + X @ A - C), rel=1e-6) and found.residual <= 1e-6
    assert relative_error(found.dense(), torch.from_numpy(scipy.linalg.solve_continuous_lyapunov(A, C))) < 1e-4


def test_figure_3_6_the_tuned_metric_ends_where_the_standard_one_stalls():
    options = {"rank": 5, "init": "random", "optimizer": "rgd", "max_iter": 500}
    for seed in range(2):
        tuned = lyapunov(PENZL, LAST, seed=seed, **options)
        assert tuned.converged and tuned.result.iterations < 100 and tuned.residual < 1e-3
    with pytest.warns(RuntimeWarning, match="did not converge"):
        standard = lyapunov(PENZL, LAST, metric="euclidean", **options)
    assert not standard.converged and standard.residual > 3 * tuned.residual


@pytest.mark.parametrize("form", FORMS)
def test_every_form_with_a_mass_matrix(form):
    A, B, F = grid(7), 1e-3 * rod_mass(49), normal(49, 2)
    found = lyapunov(FORMS[form](A), F, FORMS[form](B), tol=1e-10)
    assert found.converged and relative_error(found.dense(), dense_lyapunov(dense(A), F, dense(B))) < 1e-9


@given(n=st.integers(1, 25), q=st.integers(1, 30), stiffness=st.integers(0, 5), scale=st.integers(-20, 20))
def test_any_size_conditioning_and_units(n, q, stiffness, scale):
    Q = torch.linalg.qr(normal(n, n)).Q
    A, F = (Q * torch.logspace(scale, scale + stiffness, n, dtype=Q.dtype) @ Q.T, normal(n, q, seed=1) * 10.0**scale)
    found = lyapunov(A, F, tol=1e-8)
    X = found.dense()
    assert found.converged and relative_error(A @ X + X @ A, F @ F.T) < 1.01e-8


@pytest.mark.parametrize("optimizer", ["rcg", "rgd", "rlbfgs", "rtr"])
def test_a_fixed_rank_has_less_energy_than_the_truncated_solution(optimizer):
    A, F = dense(rod(60)), normal(60, 1)
    found = lyapunov(A, F, rank=4, optimizer=optimizer)
    values, vectors = torch.linalg.eigh(dense_lyapunov(A, F, None))
    energies = [
        (X * (A @ X - F @ F.T)).sum() for X in (found.dense(), vectors[:, -4:] * values[-4:] @ vectors[:, -4:].T)
    ]
    assert found.converged and found.rank == 4
    assert found.result.loss == pytest.approx(float(energies[0])) and energies[0] < energies[1]


def test_zero_and_exactly_low_rank_solutions():
    assert not lyapunov(rod(5), np.zeros(5)).dense().any()
    found = lyapunov(torch.eye(5), torch.ones(5), rank=3)
    assert found.converged and found.factor.shape == (5, 3)
    assert torch.allclose(found.dense(), torch.full((5, 5), 0.5))


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_rank": 3}, Status.RANK_LIMIT),
        ({"rank": 3, "tol": 1e-6}, Status.RANK_LIMIT),
        ({"max_iter": 2}, Status.MAX_ITERATIONS),
        ({"tol": 1e-20}, Status.PRECISION_LIMIT),
    ],
)
def test_a_missed_tolerance_is_reported(options, status):
    with pytest.warns(RuntimeWarning, match="did not converge") as caught:
        found = lyapunov(PENZL, LAST, **options)
    assert caught[0].filename == __file__
    assert not found.converged and found.result.status is status


@pytest.mark.parametrize("factored", [False, True])
def test_sylvester_matches_scipy(factored):
    A, B, L, R = rod(70), 30 * grid(7), normal(70, 2), normal(49, 2, seed=1)
    found = sylvester(A, B, (L, R) if factored else L @ R.T, tol=1e-9)
    expected = torch.from_numpy(scipy.linalg.solve_sylvester(A.toarray(), B.toarray(), (L @ R.T).numpy()))
    assert found.converged and found.rank < 30 and relative_error(found.dense(), expected) < 1e-8


@pytest.mark.parametrize("init", ["grow", "random"])
def test_problem_3_28_is_a_weighted_truncated_svd(init):
    A, B, C = dense(rod(30)), dense(rod_mass(20)), normal(30, 20)
    left, right = (torch.linalg.cholesky(M).inverse() for M in (A, B))
    U, s, Vh = torch.linalg.svd(left @ C @ right.T)
    found = sylvester(A, B, C, rank=3, form="product", init=init)
    assert found.converged
    assert relative_error(found.dense(), left.T @ (U[:, :3] * s[:3] @ Vh[:3]) @ right) < 1e-3


def test_complex_equations_are_refused():
    for A, F in [(rod(5) * (1 + 0j), np.ones(5)), (rod(5), np.ones(5) * 1j)]:
        with pytest.raises(TypeError, match="real numbers"):
            lyapunov(A, F)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda: lyapunov(-rod(5), np.ones(5)), "A is not positive definite.*pass its negative"),
        (lambda: lyapunov(rod(5) - scipy.sparse.eye(5), np.ones(5)), "A is not positive definite"),
        (lambda: lyapunov(scipy.sparse.triu(rod(5)), np.ones(5)), "A is not symmetric"),
        (lambda: lyapunov(rod(4), np.ones(4), np.diag([1.0, 0, 1, 0])), "B is not positive definite"),
        (lambda: lyapunov(rod(5), np.ones((1, 5))), "size 5 where it meets A"),
        (lambda: lyapunov(rod(2), [1, np.inf]), "F must be finite"),
        (lambda: lyapunov(rod(5), np.ones(5), rank=6), "rank 6 is impossible"),
        (lambda: lyapunov(rod(5), np.ones(5), init="random"), "needs a rank"),
        (lambda: sylvester(rod(5), rod(4), np.ones((5, 5))), "size 4 where it meets B"),
        (lambda: sylvester(rod(5), -rod(4), np.ones((5, 4))), "B is not positive definite"),
        (lambda: sylvester(rod(5), rod(4), (np.ones((5, 2)), np.ones(4))), "equally many columns"),
    ],
)
def test_bad_arguments_are_named(solve, message):
    with pytest.raises(ValueError, match=message):
        solve()
