"""Complex matrices are completed by least squares."""

import pytest
import torch

from tests.catalogue import relative_error
from torchlr import complete
from torchlr.datasets import low_rank_matrix

EASY = low_rank_matrix(60, 50, 2, 5, dtype=torch.complex128)


def error(model, problem=EASY):
    return relative_error(model.dense(), problem.G @ problem.H.mH)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"rank": 2, "init": name} for name in (None, "random", "lmafit", "submatrix", "annealed")),
        *({"rank": 2, "geometry": name, "optimizer": "rtr"} for name in ("three_factor", "polar", "embedded")),
    ],
)
def test_every_route_recovers(options):
    model = complete(EASY.train, **options)
    assert model.rank == 2 and model.result.converged and error(model) < 1e-9 and EASY.error(model) < 1e-9


def test_scarce_and_noisy_entries():
    scarce = low_rank_matrix(100, 100, 3, 1.7, min_entries=4, dtype=torch.complex128)
    noisy = low_rank_matrix(60, 50, 2, 5, noise=0.1, dtype=torch.complex64)
    assert error(complete(scarce.train, 3), scarce) < 1e-8
    assert (model := complete(noisy.train)).rank == 2 and error(model, noisy) < 0.07


@pytest.mark.parametrize("geometry", [None, "polar"])
def test_a_full_matrix_is_soft_thresholded(geometry):
    A = torch.randn(12, 9, dtype=torch.complex128)
    U, s, Vh = torch.linalg.svd(A)
    G, H = complete(A, 3, regularization=1.5, geometry=geometry, tol=1e-14).factors()
    assert relative_error(G @ H.mH, U[:, :3] * (s[:3] - 1.5) @ Vh[:3]) < 1e-4


@pytest.mark.parametrize(
    "options", [{"biases": True}, {"likelihood": "robust"}, {"order": "rows"}, {"row_features": torch.ones(60, 1)}]
)
def test_what_stays_real_says_so(options):
    with pytest.raises(ValueError, match="need real values"):
        complete(EASY.train, **options)
