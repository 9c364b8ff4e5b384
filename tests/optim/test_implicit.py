"""Gradients through `minimize`, against finite differences and closed forms."""

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

from tests.catalogue import generator, normal, relative_error, represented
from tests.geometry.test_batch import Oblique
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g
from torchlr.linalg import squared_norm


class Unconnected(g.Sphere):
    connection = g.Geometry.connection


REAL = [g.TwoFactor(4, 3, 2), g.Embedded(4, 3, 2), g.PSDPolar(4, 2), g.Grassmann(4, 2), g.SPD(2), g.Simplex(3)]
CASES = [(space, torch.float64) for space in (*REAL, g.Batch(g.Rotations(3), 2), Oblique(), Unconnected(3))]


@pytest.mark.parametrize(("space", "dtype"), [*CASES, (g.Stiefel(4, 2), torch.complex128)], ids=str)
def test_gradcheck_with_one_parameter_that_is_used_again(space, dtype):
    W = ManifoldParameter(space.random(generator(), dtype), space)
    A = represented(space, W).detach()

    def nearest(A):
        result = optim.minimize(lambda: squared_norm(represented(space, W) - A), [W], differentiable=True)
        return represented(space, result.points[0])

    assert gradcheck(nearest, (A + 0.03 * normal(*A.shape, seed=1, dtype=dtype)).requires_grad_(), fast_mode=True)
    assert W.grad is None and W.is_leaf and W.requires_grad


def test_ridge_regression_passes_gradients_to_an_earlier_layer_and_to_its_weight():
    layer, ridge, y = nn.Linear(4, 3).double(), torch.tensor(0.5).double().requires_grad_(), normal(9, seed=1)
    w, b = nn.Parameter(torch.zeros(3).double()), nn.Parameter(torch.zeros(()).double())
    X, inputs = layer(normal(9, 4)), (layer.weight, ridge)
    result = optim.minimize(
        lambda: (X @ w + b - y).square().sum() + ridge * (w @ w + b * b), [w, b], differentiable=True
    )
    found = torch.autograd.grad(result.points[0].sin().sum() + result.points[1].sin(), inputs, retain_graph=True)
    X = nn.functional.pad(X, (0, 1), value=1)
    exact = torch.linalg.solve(X.T @ X + ridge * torch.eye(4), X.T @ y)
    assert max(map(relative_error, found, torch.autograd.grad(exact.sin().sum(), inputs))) < 1e-6
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(result.points[1], ridge, create_graph=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("size", [3, 3000])
def test_residuals_that_are_exactly_zero_have_their_curvature(dtype, size):
    a, w = normal(size, dtype=dtype), nn.Parameter(torch.zeros(size, dtype=dtype))
    a[1] = 0
    a.requires_grad_()
    (x,) = optim.minimize(
        lambda: (w - a).abs().square().sum() + (w.conj() * w).real.sum(), [w], differentiable=True
    ).points
    assert x[1] == 0 and torch.equal(x, w)
    torch.testing.assert_close(torch.autograd.grad(x.real.sum(), a)[0], torch.full_like(a, 0.5))


@pytest.mark.parametrize("space", [g.Embedded(4, 3, 2), g.TwoFactor(4, 3, 2), g.Stiefel(4, 2)], ids=str)
def test_a_start_that_fits_exactly_has_the_gradient_of_a_smooth_loss(space):
    def gradient(square):
        W, b = ManifoldParameter(space.random(generator(), torch.complex128), space), nn.Parameter(normal(2))
        A, c = W.dense().detach().clone().requires_grad_(), b.detach().clone()
        x, _ = optim.minimize(lambda: square(W.dense() - A) + square(b - c), [W, b], differentiable=True).points
        return torch.autograd.grad(space.dense(x).sin().real.sum(), A)[0]

    expected = gradient(squared_norm)
    assert relative_error(gradient(lambda z: z.abs().square().sum()), expected) < 1e-7
    assert relative_error(gradient(lambda z: z.norm() ** 2), expected) < 1e-7


def test_a_smooth_loss_of_equal_eigenvalues():
    A, W = torch.eye(3).double().requires_grad_(), ManifoldParameter(torch.eye(3).double(), g.SPD(3))
    (x,) = optim.minimize(lambda: (W * A).sum() - torch.linalg.eigvalsh(W).log().sum(), [W], differentiable=True).points
    B = normal(3, 3)
    assert relative_error(torch.autograd.grad((x * B).sum(), A)[0], -(B + B.T) / 2) < 1e-7  # The minimizer is A⁻¹.


def test_a_loss_on_the_choice_of_basis_is_warned_of():
    A, space = normal(5, 5).requires_grad_(), g.Grassmann(5, 2)
    X = ManifoldParameter(space.random(generator(), A.dtype), space)
    (basis,) = optim.minimize(lambda: (X.T @ A @ X).trace(), [X], "rtr", tol=1e-14, differentiable=True).points
    with pytest.warns(RuntimeWarning, match="choice of factors or basis"):
        basis[0, 0].backward()
