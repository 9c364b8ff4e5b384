"""Independence of the representative, and the awkward points that are ordinary in practice."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import vjp

from tests.catalogue import GEOMETRIES, fixed_rank, generator, normal, over, relative_error, represented, smooth_cost
from torchlr import geometry as g
from torchlr.nn.layers._pivoted import Pivoted


def other_representative(space, x):
    r = x.shape[-1]
    P, Q = (torch.linalg.qr(normal(r, r, seed=seed)).Q for seed in (1, 2))
    factors = space.factors(x)
    if isinstance(space, g.TwoFactor):
        M = P * torch.logspace(0, 2, r, dtype=x.dtype) @ Q
        return space.pack(factors[0] @ M, factors[1] @ M.inverse().T)
    if isinstance(space, g.ThreeFactor | g.Embedded):
        return space.pack(factors[0] @ P, P.T @ factors[1] @ Q, factors[2] @ Q)
    if isinstance(space, g.Polar | g.PSDPolar):
        return space.pack(factors[0] @ P, P.T @ factors[1] @ P, *(V @ P for V in factors[2:]))
    return x @ P


def descend(space, cost, x, step=1e-3):
    return space.retract(x, -step * space.gradient(x, vjp(cost, x)[1]))


MATRIX_QUOTIENTS = (g.FixedRank, g.PSDFlat, g.PSDPolar, g.Grassmann)


@over([s for s in GEOMETRIES if isinstance(s, MATRIX_QUOTIENTS) and s != g.TwoFactor(7, 5, 3, "euclidean")])
def test_a_step_does_not_depend_on_the_representative(space):
    x, cost = space.random(generator(), torch.float64), smooth_cost(space)
    twin = other_representative(space, x)
    assert relative_error(twin, x) > 0.1
    first, second = (represented(space, descend(space, cost, point)) for point in (x, twin))
    assert relative_error(first, represented(space, x)) > 1e-5
    assert relative_error(second, first) < 1e-10


@given(n=st.integers(1, 6), m=st.integers(1, 6), data=st.data())
def test_any_shape_and_rank_truncates_like_the_svd_and_descends(n, m, data):
    rank, X = data.draw(st.integers(1, min(n, m))), normal(n, m, seed=9)
    U, s, Vh = torch.linalg.svd(X, full_matrices=False)
    for space in fixed_rank(n, m, rank):
        x, cost = space.from_dense(X), smooth_cost(space)
        assert relative_error(space.dense(x), U[:, :rank] * s[:rank] @ Vh[:rank]) < 1e-12
        assert relative_error(space.svd(x)[1], s[:rank]) < 1e-12
        assert cost(descend(space, cost, x, 1e-4)) < cost(x)


@over([*GEOMETRIES, Pivoted(7, 5, 3)])
def test_rescaling_scales_the_matrix_unless_its_norm_is_fixed(space):
    y = space.rescale(x := space.random(generator(), torch.float64), 0.3)
    factor = 1 if isinstance(space, g.Stiefel | g.Sphere | g.Simplex) else 0.3
    assert space.contains(y) and relative_error(space.dense(y), factor * space.dense(x)) < 1e-12


@over(fixed_rank(7, 5, 3))
@pytest.mark.parametrize("values", [(1, 1, 1), (1, 1e-6, 1e-12), (1, 1, 0), (0, 0, 0)])
def test_equal_tiny_and_zero_singular_values_stay_finite(space, values):
    U, _, V = space.svd(space.random(generator(), torch.float64))
    x = space.from_svd(U, torch.tensor(values, dtype=torch.float64), V)
    grad = space.gradient(x, vjp(smooth_cost(space), x)[1])
    assert space.project(x, grad).isfinite().all()
    assert space.contains(space.retract(x, -1e-3 * grad))


def test_checks_expose_a_wrong_gradient_hessian_and_retraction():
    class WrongGradient(g.Sphere):
        def gradient(self, x, egrad):
            return 1.01 * super().gradient(x, egrad)

    class NoConnection(g.TwoFactor):
        def connection(self, x, egrad, u):
            return 0 * u

    class WrongRetraction(g.Sphere):
        def retract(self, x, u):
            return super().retract(x, 2 * u)

    assert g.check_gradient(WrongGradient(5), smooth_cost(g.Sphere(5))) == pytest.approx(1, abs=0.1)
    space = NoConnection(7, 5, 3)
    assert g.check_hessian(space, smooth_cost(space)) == pytest.approx(2, abs=0.1)
    assert g.check_retraction(WrongRetraction(5)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: g.TwoFactor(4, 3, 4), ValueError, "rank 4 is impossible"),
        (lambda: g.Polar(4, 3, 0), ValueError, "rank must be at least 1"),
        (lambda: g.Embedded(4, 3, 1.5), TypeError, "rank must be an integer"),
        (lambda: g.ThreeFactor(4, 3, 2, "euclidean"), ValueError, "unknown metric"),
        (lambda: g.PSDPolar(4, 2, 1.5), ValueError, "subspace_weight"),
        (lambda: g.Stiefel(3, 2, -torch.eye(3)), ValueError, "not positive definite"),
        (lambda: g.Stiefel(2, 1, torch.tensor([[0.0, 1], [1, 0]]).to_sparse()), ValueError, "not positive"),
        (lambda: g.Grassmann(3, 2, torch.ones(3, 3).triu()), ValueError, "symmetric"),
        (lambda: g.TwoFactor(4, 3, 2).pack(torch.ones(3, 2), torch.ones(4, 2)), ValueError, "shapes"),
        (lambda: g.SPD(3).from_dense(torch.eye(4)), ValueError, "shape"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
