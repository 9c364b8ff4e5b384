"""The completion layer, against soft-thresholding, finite differences and the truth."""

import pytest
import torch
from torch import nn

from tests.catalogue import normal, relative_error
from tests.test_entry_points import RULES, under
from torchlr.nn import Completion


def gappy(*shape, rank=2, noise=0.1, dtype=torch.float64):
    *batch, n, m = shape
    X = normal(*batch, n, rank, dtype=dtype) @ normal(*batch, rank, m, seed=1, dtype=dtype)
    return X, (X + noise * normal(*shape, seed=2, dtype=dtype)).masked_fill(normal(*shape, seed=3) > 0.5, torch.nan)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_it_recovers_each_matrix_and_keeps_what_was_known(dtype):
    X, Y = gappy(2, 3, 20, 15, noise=0, dtype=dtype)
    filled = Completion(2, 0)(Y)
    assert relative_error(filled, X) < 1e4 * torch.finfo(dtype).eps
    assert filled.dtype == dtype and torch.equal(filled[~Y.isnan()], Y[~Y.isnan()])


def test_the_fit_is_the_fixed_point_of_soft_thresholding():
    Y = gappy(12, 9)[1]
    fit = Completion(5, 1.5, denoise=True)(Y)
    U, s, Vh = torch.linalg.svd(Y.where(~Y.isnan(), fit), full_matrices=False)
    assert relative_error(U * (s - 1.5).relu() @ Vh, fit) < 1e-9 and s[4] < 1.5


@pytest.mark.parametrize(("rank", "dtype"), [(2, torch.float64), (4, torch.float64), (2, torch.complex128)])
def test_gradcheck(rank, dtype):
    Y, ridge = gappy(2, 7, 6, dtype=dtype)[1], torch.tensor([0.6, 0.9], dtype=torch.float64, requires_grad=True)

    def filled(values, ridge):
        return Completion(rank, 1.0)(values.masked_fill(Y.isnan(), torch.nan), ridge)

    assert torch.autograd.gradcheck(filled, (Y.nan_to_num().requires_grad_(), ridge), fast_mode=True)


def test_neither_units_nor_the_rest_of_the_batch_change_a_gradient():
    Y, scales = gappy(10, 8)[1], torch.tensor([1e-9, 1, 1e9], dtype=torch.float64)
    batch = (Y * scales[:, None, None]).requires_grad_()
    (Completion(2, 0.3 * scales)(batch) * normal(10, 8)).sum().backward()
    assert max(relative_error(gradient, batch.grad[1]) for gradient in batch.grad) < 1e-8
    assert not batch.grad[batch.isnan()].any()


def test_empty_rows_and_matrices_are_filled_with_zeros():
    Y = gappy(3, 8, 7)[1].float()
    Y[0], Y[1, 2], Y[2] = torch.nan, torch.nan, 0 * Y[2]
    layer = Completion(2, nn.Parameter(torch.tensor(0.1)))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        (filled := layer(Y.requires_grad_())).sum().backward()
    assert max(filled[0].norm(), filled[1, 2].norm(), filled[2].norm()) < 1e-5
    assert Y.grad.isfinite().all() and 0 < abs(next(layer.parameters()).grad) < 1e3


@pytest.mark.parametrize(
    ("Y", "ridge", "message"),
    [
        (torch.ones(3), 1, "floating-point matrices"),
        (torch.ones(3, 1), 1, "rank 2 is impossible"),
        (torch.ones(3, 3) / 0, 1, "finite entries"),
        (torch.ones(3, 3), torch.tensor(-1.0), "0 or more"),
    ],
)
def test_bad_input_is_named(Y, ridge, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Completion(2, ridge)(Y)


def test_a_network_learns_through_it(run_example, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with_first_layer, without = run_example("learning_through_completion", 20)
    assert with_first_layer < 0.8 * without


@pytest.mark.parametrize("rule", RULES)
def test_a_device_gives_the_same_gradient(rule):
    Y = gappy(2, 9, 8)[1].float().requires_grad_()
    (expected,) = torch.autograd.grad(Completion(2, 0.5)(Y).square().sum(), Y)
    with under(rule) as counter:
        there = Y.detach().to(counter.device).requires_grad_()
        Completion(2, 0.5)(there).square().sum().backward()
        assert relative_error(there.grad.cpu(), expected) < 1e-3
