"""Eigenspaces and singular subspaces against dense solvers, and the thesis's claims about its metrics."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, splu

from tests.catalogue import normal, relative_error
from tests.solvers.operators import FORMS, dense, grid, rod, rod_mass
from torchlr.optim import Status
from torchlr.solvers import eigenspace, singular_subspaces

unconverged = pytest.mark.filterwarnings("ignore:.*did not converge")
MANTON = scipy.sparse.diags(np.linspace(10, 11, 500))


def distance(X, Y):
    return float(np.linalg.norm(scipy.linalg.subspace_angles(np.asarray(X), np.asarray(Y))))


def assert_matches(found, A, B=None, largest=False, tol=1e-10):
    B = torch.eye(len(A), dtype=A.dtype) if B is None else B
    expected = torch.from_numpy(scipy.linalg.eigvalsh(A, B))
    X, k = found.vectors, len(found.values)
    assert found.converged
    assert torch.allclose(found.values, (expected.flip(0) if largest else expected)[:k], rtol=tol, atol=1e-12)
    assert torch.allclose(X.T @ B @ X, torch.eye(k, dtype=X.dtype), atol=1e-10)
    assert (A @ X - B @ X * found.values).norm() <= 1e-7 * A.norm() * X.norm()


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize(
    ("form", "mass_form"),
    [*((form, form) for form in FORMS), ("scipy", None), ("scipy", "numpy"), ("torch", "scipy"), ("function", None)],
)
def test_every_form_at_either_end(form, mass_form, largest):
    A, B = grid(8), rod_mass(64)
    found = eigenspace(FORMS[form](A), 4, mass_form and FORMS[mass_form](B), largest, n=64)
    assert_matches(found, dense(A), mass_form and dense(B), largest)


@given(n=st.integers(1, 30), rank=st.integers(0, 30), data=st.data(), largest=st.booleans(), mass=st.booleans())
def test_any_size_inertia_and_multiplicity(n, rank, data, largest, mass):
    G, H = normal(n, rank, seed=1), normal(n, n, seed=2)
    A, B = G * normal(rank, seed=3).sign() @ G.T, H @ H.T + torch.eye(n) if mass else None
    assert_matches(eigenspace(A, data.draw(st.integers(1, n)), B, largest), A, B, largest)


@pytest.mark.parametrize("largest", [False, True])
def test_a_grid_with_double_eigenvalues_takes_few_iterations(largest):
    line = 4 * np.sin(np.arange(1, 61) * np.pi / 122) ** 2
    expected = np.sort(np.add.outer(line, line).ravel())[:: -1 if largest else 1][:5]
    found = eigenspace(grid(60), 5, largest=largest)
    assert np.allclose(found.values, expected, rtol=1e-11, atol=0) and found.result.iterations < 30


@pytest.mark.parametrize("largest", [False, True])
def test_the_shift_finds_a_clustered_end_of_a_pencil(largest):
    A, B = rod(300) + 50 * rod_mass(300), rod(300) + 1e-3 * scipy.sparse.eye(300)
    found = eigenspace(A, 4, B, largest)
    assert_matches(found, dense(A), dense(B), largest)
    assert found.result.iterations < 60


def test_stiff_and_singular_matrices():
    beam = rod(200) @ rod(200)
    expected = 16 * np.sin(np.arange(1, 4) * np.pi / 402) ** 4
    assert np.allclose(eigenspace(beam, 3).values, expected, rtol=1e-8, atol=0)
    two_islands = scipy.sparse.csgraph.laplacian(scipy.sparse.block_diag([abs(grid(9)), abs(rod(30))]))
    assert_matches(eigenspace(two_islands, 4), dense(two_islands))


def test_a_preconditioner_and_a_start_save_iterations():
    A = grid(20)
    plain = eigenspace(aslinearoperator(A), 3)
    helped = eigenspace(aslinearoperator(A), 3, preconditioner=splu(A.tocsc()).solve)
    assert_matches(helped, dense(A))
    assert helped.result.iterations < plain.result.iterations / 4
    assert eigenspace(aslinearoperator(A), 3, init=plain.vectors).result.iterations <= 1


def test_float32_matrices_and_a_hessian_by_autograd():
    A, point = dense(grid(6)).float(), torch.zeros(36, requires_grad=True)

    def hessian(V):
        (gradient,) = torch.autograd.grad(point @ A @ point / 2, point, create_graph=True)
        return torch.autograd.grad(gradient, point, V.T, is_grads_batched=True)[0].T

    state = torch.get_rng_state()
    for operator in (A, A.matmul, hessian):
        found = eigenspace(operator, 3, largest=True, n=36)
        assert found.converged and found.values.dtype == torch.float32
        assert torch.allclose(found.values, torch.linalg.eigvalsh(A).flip(0)[:3])
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("optimizer", ["lobpcg", "rcg", "rgd"])
@pytest.mark.parametrize("omega", ["adaptive", "restart"])
def test_the_tuned_family_with_every_optimizer(omega, optimizer, largest):
    A, B = rod(40), rod_mass(40)
    found = eigenspace(A, 3, B, largest, omega=omega, optimizer=optimizer)
    assert_matches(found, dense(A), dense(B), largest)
    assert found.result.iterations < 50


@unconverged
def test_unit_steps_at_omega_zero_are_inverse_iteration():
    A, B, X = dense(grid(6)), dense(rod_mass(36)), normal(36, 3)
    found = eigenspace(A, 3, B, omega=0, optimizer="rgd", init=X, max_iter=5)
    for _ in range(5):
        X = torch.linalg.solve(A, B @ X)
    assert [record.step for record in found.result.history[1:]] == [1.0] * 5
    assert distance(found.vectors, X) < 1e-10


@unconverged
def test_unit_steps_at_omega_zero_are_power_iteration_near_the_solution():
    A = dense(rod(30))
    X = torch.linalg.eigh(A).eigenvectors[:, -3:] + 1e-2 * normal(30, 3)
    found = eigenspace(A, 3, largest=True, omega=0, optimizer="rgd", init=X, max_iter=5)
    assert distance(found.vectors, A.matrix_power(5) @ X) < 1e-10 < 1e-3 < distance(found.vectors, X)


@unconverged
def test_figure_3_5_the_tuned_metric_ends_where_the_standard_one_stalls():
    solution = np.eye(500, 5)
    for seed in range(2):
        tuned = eigenspace(MANTON, 5, metric="tuned", optimizer="rgd", seed=seed, tol=1e-10)
        assert tuned.result.iterations < 30 and distance(tuned.vectors, solution) < 1e-6
        weights = [record.metrics["omega"] for record in tuned.result.history[1:]]
        assert weights[:3] == [0, 0.5, 0.75] and weights[-1] > 0.999
    standard = eigenspace(MANTON, 5, metric="euclidean", optimizer="rgd", max_iter=500)
    assert not standard.converged and distance(standard.vectors, solution) > 1e-4


def test_the_safeguard_withdraws_a_weight_that_is_too_large():
    found = eigenspace(rod(40), 2, omega=0.999, optimizer="rgd")
    weights = [record.metrics["omega"] for record in found.result.history[1:]]
    assert found.converged and weights[0] == 0 and weights[-1] == pytest.approx(0.999)


def twisted(n, angle):
    """A rod in a magnetic field."""
    return scipy.sparse.diags([-np.exp(-1j * angle), 2.0, -np.exp(1j * angle)], [-1, 0, 1], (n, n)).tocsr()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("largest", [False, True])
def test_hermitian_matrices_match_eigh(form, largest):
    A = scipy.sparse.kronsum(twisted(9, 0.3), twisted(8, 1.0)).tocsr()
    found, (values, vectors) = eigenspace(FORMS[form](A), 3, largest=largest, n=72), torch.linalg.eigh(dense(A))
    order = [-1, -2, -3] if largest else [0, 1, 2]
    assert found.converged and found.values.dtype == torch.float64 and torch.allclose(found.values, values[order])
    assert torch.allclose((found.vectors.conj() * vectors[:, order]).sum(0).abs(), torch.ones(3).double())


@pytest.mark.parametrize("options", [{}, {"optimizer": "rcg"}, {"metric": "tuned"}])
def test_real_and_complex_operators_mix(options):
    for A, B in [(twisted(70, 0.3), rod_mass(70)), (rod(70), twisted(70, 0.3) + scipy.sparse.eye(70))]:
        expected = scipy.linalg.eigvalsh(A.toarray(), B.toarray())[:3]
        assert np.allclose(eigenspace(A, 3, B, **options).values, expected, rtol=1e-10)


def test_every_copy_of_a_multiple_eigenvalue_is_found():
    islands = scipy.sparse.csgraph.laplacian(scipy.sparse.block_diag([abs(grid(7))] * 9))
    for k in (3, 10, 20):
        assert_matches(eigenspace(islands, k), dense(islands))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("form", "largest"), [("dense", False), ("sparse", True), ("function", False)])
def test_gradcheck(dtype, form, largest):
    def pairs(M, F):
        A, B = M + M.mH, F @ F.mH / 9 + torch.eye(9)
        if form == "sparse":
            A = torch.sparse_coo_tensor(torch.ones(9, 9).nonzero().T, A.flatten(), check_invariants=True)
        A = A.matmul if form == "function" else A
        return (found := eigenspace(A, 2, B, largest, n=9, tol=1e-12)).values, found.vectors

    inputs = [normal(9, 9, seed=seed, dtype=dtype).requires_grad_() for seed in (1, 2)]
    assert torch.autograd.gradcheck(pairs, inputs, fast_mode=True)


@pytest.mark.parametrize("k", [3, 16])
def test_a_subspace_with_equal_eigenvalues_has_its_gradient(k):
    def projector(M):
        X = eigenspace(dense(grid(4)) + M + M.T, k, tol=1e-13).vectors
        return X @ X.T

    assert torch.autograd.gradcheck(projector, torch.zeros(16, 16).double().requires_grad_(), fast_mode=True)


def test_singular_subspaces_take_complex_matrices_and_refuse_gradients():
    A = normal(30, 20, dtype=torch.complex128)
    for operator in (A, A.to_sparse(), (A.matmul, A.mH.matmul)):
        assert torch.allclose(singular_subspaces(operator, 3, shape=A.shape).values, torch.linalg.svdvals(A)[:3])
    for operator in (A.requires_grad_(), (A.matmul, A.mH.matmul)):
        with pytest.raises(ValueError, match="passes no gradient back"):
            singular_subspaces(operator, 3, shape=A.shape)


def test_not_converging_is_reported():
    with pytest.warns(RuntimeWarning, match="3 of 3 vectors did not converge") as caught:
        found = eigenspace(aslinearoperator(grid(20)), 3, max_iter=2)
    assert caught[0].filename == __file__
    assert not found.converged and found.result.status is Status.MAX_ITERATIONS
    assert torch.allclose(found.residuals, (dense(grid(20)) @ found.vectors - found.vectors * found.values).norm(dim=0))


@pytest.mark.parametrize("form", FORMS)
def test_asymmetry_and_a_mass_that_is_not_definite_are_refused(form):
    with pytest.raises(ValueError, match="A is not symmetric"):
        eigenspace(FORMS[form](scipy.sparse.triu(rod(12))), 2, n=12)
    lumped, free = scipy.sparse.diags([1.0, 0.0] * 6), scipy.sparse.csgraph.laplacian(abs(rod(12)) * 0.1)
    for B in (lumped, free, rod(12) - scipy.sparse.eye(12)):
        with pytest.raises(ValueError, match="B is not positive definite"):
            eigenspace(rod(12), 2, FORMS[form](B))


@pytest.mark.parametrize(
    ("A", "options", "error", "message"),
    [
        (rod(5), {"k": 6}, ValueError, "k 6 is impossible"),
        (np.ones((3, 4)), {}, ValueError, "must be square"),
        (np.full((3, 3), np.nan), {}, ValueError, "finite"),
        (np.eye(3) * 1j, {}, ValueError, "not Hermitian"),
        (rod(5), {"B": rod(4)}, ValueError, "B must have shape"),
        (rod(5), {"omega": 1}, ValueError, "below 1"),
        (rod(5), {"omega": 0, "metric": "euclidean"}, ValueError, "takes neither"),
        (rod(5), {"init": np.ones(4)}, ValueError, "init must have 5 rows"),
        (lambda X: X, {}, ValueError, "size must be given"),
        (lambda X: X[1:], {"n": 5}, ValueError, "must map a block"),
        ("A.mtx", {}, TypeError, "got str"),
    ],
)
def test_bad_arguments_are_named(A, options, error, message):
    with pytest.raises(error, match=message):
        eigenspace(A, **{"k": 1, **options})


@pytest.mark.parametrize("shape", [(60, 40), (40, 60), (4, 9)])
@pytest.mark.parametrize("form", FORMS)
def test_singular_subspaces(form, shape):
    A = normal(*shape) * 0.8 ** torch.arange(shape[1])
    operator = (A.matmul, A.T.matmul) if form == "function" else FORMS[form](scipy.sparse.csr_matrix(A))
    found, (U, s, Vh) = singular_subspaces(operator, 4, shape=shape), torch.linalg.svd(A)
    assert found.converged and relative_error(found.values, s[:4]) < 1e-12
    assert relative_error(found.left * found.values @ found.right.T, U[:, :4] * s[:4] @ Vh[:4]) < 1e-6


def test_singular_subspaces_beyond_the_rank_and_of_a_wrong_pair():
    A = normal(30, 2) @ normal(2, 20)
    found = singular_subspaces(A, 4)
    assert torch.allclose(found.values, torch.linalg.svdvals(A)[:4], atol=1e-10)
    assert torch.allclose(found.left.T @ found.left, torch.eye(4).double(), atol=1e-12)
    with pytest.raises(ValueError, match="does not match"):
        singular_subspaces((A.matmul, (2 * A.T).matmul), 2, shape=A.shape)
    with pytest.raises(TypeError, match="pair of functions"):
        singular_subspaces(A.matmul, 2, shape=A.shape)
