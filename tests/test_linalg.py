import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.catalogue import generator, normal, relative_error
from torchlr import linalg


@given(st.integers(1, 6), st.integers(1, 6))
def test_sylvester_matches_scipy(n, m):
    A, B, C = linalg.gram(normal(9, n)), linalg.gram(normal(9, m, seed=1)), normal(n, m, seed=2)
    expected = torch.from_numpy(scipy.linalg.solve_sylvester(A.numpy(), B.numpy(), C.numpy()))
    assert relative_error(linalg.solve_sylvester(A, B, C), expected) < 1e-10


def test_positive_inverse_is_accurate_for_very_unequal_columns():
    scale, A = torch.logspace(0, -12, 4, dtype=torch.float64), normal(9, 4)
    inverse = linalg.positive_inverse(linalg.gram(A * scale))
    assert relative_error(inverse * scale * scale[:, None], (A.T @ A).inverse()) < 1e-12


@pytest.mark.parametrize(("n", "m", "inner"), [(80, 60, 60), (5, 70, 5), (70, 5, 5), (40, 40, 2), (1, 9, 1)])
def test_partial_svd_matches_the_dense_one(n, m, inner):
    A, rank, before = normal(n, inner) @ normal(inner, m, seed=1), min(3, n), torch.get_rng_state()
    U, s, V = linalg.partial_svd(
        A.matmul, A.T.matmul, (n, m), rank, generator=generator(), dtype=A.dtype, tol=1e-10, max_iter=100
    )
    assert relative_error(s, torch.linalg.svdvals(A)[:rank]) < 1e-12
    assert relative_error(A.T @ U, V * s) < 1e-9
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_full_precision_suspends_autocast_and_rounded_products_and_restores_them(setting):
    A = torch.randn(64, 64)
    exact = A @ A
    torch.set_float32_matmul_precision(setting)
    try:
        with torch.autocast("cpu"):
            with pytest.raises(KeyError), linalg.full_precision(A.device):
                assert torch.get_float32_matmul_precision() == "highest" and torch.equal(A @ A, exact)
                raise KeyError
            assert torch.get_float32_matmul_precision() == setting and (A @ A).dtype == torch.bfloat16
    finally:
        torch.set_float32_matmul_precision("highest")
