"""The identities that every geometry satisfies."""

import copy
import pickle
from collections.abc import Callable

import pytest
import torch
from torch import Tensor
from torch.autograd.functional import jacobian, jvp, vhp, vjp

from ..geometry import Geometry, check_gradient, check_hessian, check_retraction
from ..linalg import dot, real_coordinates
from ._samples import generator, normal, relative_error, represented, smooth_cost


def _noise(x: Tensor, seed: int) -> Tensor:
    return normal(*x.shape, seed=seed, dtype=x.dtype)


def _direction(space: Geometry, x: Tensor, seed: int) -> Tensor:
    return space.project(x, _noise(x, seed))


def _matrix_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    basis = torch.eye(len(real_coordinates(x)), dtype=torch.float64, device="cpu").view(x.dtype)
    return torch.stack([real_coordinates(function(e.view_as(x))) for e in basis], 1)


def _dim(space: Geometry, x: Tensor) -> int | None:
    return space.dim_if_complex if x.is_complex() else space.dim


class GeometryContract:
    """Subclass it as `TestSomething`, and define the fixture `space`: a geometry with a few dozen entries."""

    def represented(self, space: Geometry, x: Tensor) -> Tensor:
        """What a point stands for, whichever representative it is. Override it if that is not `space.dense(x)`."""
        return represented(space, x)

    @pytest.fixture
    def dtype(self) -> torch.dtype:
        """Override it with `torch.complex128` to test complex points."""
        return torch.float64

    @pytest.fixture
    def x(self, space: Geometry, dtype: torch.dtype) -> Tensor:
        """A point that a step has taken away from any special form, such as a diagonal middle factor."""
        start = space.random(generator(3), dtype)
        return space.retract(start, 0.1 * space.tangent(start, _noise(start, 4)))

    @pytest.fixture
    def cost(self, space: Geometry) -> Callable[[Tensor], Tensor]:
        return lambda x: smooth_cost(self.represented(space, x))

    def test_points_belong(self, space: Geometry, x: Tensor) -> None:
        assert space.contains(x) and x.is_contiguous()
        assert space.contains(space.retract(x, _direction(space, x, 1)))
        assert not space.contains(x * torch.nan)
        assert not space.contains(x[1:])
        assert torch.equal(space.pack(*space.factors(x)), x)

    def test_from_dense_inverts_dense(self, space: Geometry, x: Tensor) -> None:
        assert relative_error(space.dense(space.from_dense(space.dense(x))), space.dense(x)) < 1e-12

    def test_gradient_slope(self, space: Geometry, x: Tensor, cost: Callable[[Tensor], Tensor]) -> None:
        assert check_gradient(space, cost, x) == pytest.approx(2, abs=0.1)

    def test_retraction_slope(self, space: Geometry, x: Tensor) -> None:
        assert check_retraction(space, x) > 1.9

    def test_hessian_slope_and_symmetry(self, space: Geometry, x: Tensor, cost: Callable[[Tensor], Tensor]) -> None:
        if type(space).connection is Geometry.connection:
            pytest.skip("without `connection`, trust regions difference gradients")
        assert check_hessian(space, cost, x) == pytest.approx(3, abs=0.2)
        egrad, u, v = vjp(cost, x)[1], _direction(space, x, 1), _direction(space, x, 2)
        Hu, Hv = (space.hessian(x, egrad, vhp(cost, x, w)[1], w) for w in (u, v))
        assert float(space.inner(x, Hu, v)) == pytest.approx(float(space.inner(x, u, Hv)), rel=1e-9)
        assert relative_error(space.project(x, Hu), Hu) < 1e-10

    def test_projection_is_idempotent_with_rank_dim(self, space: Geometry, x: Tensor) -> None:
        P = _matrix_of(lambda u: space.project(x, u), x)
        assert relative_error(P @ P, P) < 1e-10
        assert torch.linalg.matrix_rank(P, rtol=1e-9) == _dim(space, x)

    def test_projection_removes_exactly_the_vertical_space(self, space: Geometry, x: Tensor) -> None:
        """The vertical space is found independently: tangent vectors that leave the matrix unchanged."""
        left, values, _ = torch.linalg.svd(_matrix_of(lambda u: space.tangent(x, u), x))
        tangents = left[:, values > 1e-9]
        rows = jacobian(lambda y: real_coordinates(self.represented(space, y)), x)
        motion = real_coordinates(rows).view(len(rows), -1) @ tangents
        values, vectors = torch.linalg.eigh(motion.T @ motion)
        verticals = (tangents @ vectors[:, values < 1e-12 * values[-1]]).T.contiguous()
        assert len(verticals) == tangents.shape[1] - _dim(space, x)
        u = _direction(space, x, 1)
        for vertical in verticals.view(x.dtype) if len(verticals) else ():
            assert abs(space.inner(x, u, vertical.view_as(x))) < 1e-9 * space.norm(x, u)
            assert space.project(x, vertical.view_as(x)).norm() < 1e-9

    def test_gradient_of_any_cost_is_tangent_and_represents_its_derivative(self, space: Geometry, x: Tensor) -> None:
        egrad, u = _noise(x, 7), space.tangent(x, _noise(x, 8))
        grad = space.gradient(x, egrad)
        assert relative_error(space.tangent(x, grad), grad) < 1e-10
        assert float(space.inner(x, grad, u)) == pytest.approx(float(dot(egrad, u)), rel=1e-9)

    def test_transport_is_horizontal_and_continuous(self, space: Geometry, x: Tensor) -> None:
        u, y = _direction(space, x, 1), space.retract(x, 1e-6 * _direction(space, x, 2))
        moved = space.transport(x, y, u)
        assert relative_error(space.project(y, moved), moved) < 1e-10
        assert relative_error(jvp(space.dense, y, moved)[1], jvp(space.dense, x, u)[1]) < 1e-4

    @pytest.mark.parametrize("narrow", [torch.float32, torch.bfloat16])
    def test_narrow_dtypes_under_autocast(self, space: Geometry, x: Tensor, narrow: torch.dtype) -> None:
        egrad, narrow = _noise(x, 1), torch.complex64 if x.is_complex() else narrow
        expected = space.retract(x, -1e-3 * space.gradient(x, egrad))
        with torch.autocast("cpu", dtype=torch.bfloat16):
            y = space.retract(x.to(narrow), -1e-3 * space.gradient(x.to(narrow), egrad.to(narrow)))
        assert y.dtype == narrow
        assert relative_error(space.dense(y.to(x.dtype)), space.dense(expected)) < 30 * torch.finfo(narrow).eps
        assert space.contains(space.random(generator(), narrow))

    def test_random_leaves_the_global_generator_alone(self, space: Geometry) -> None:
        before = torch.get_rng_state()
        assert torch.equal(space.random(generator(2)), space.random(generator(2)))
        assert torch.equal(torch.get_rng_state(), before)

    def test_copies_behave_alike(self, space: Geometry, x: Tensor) -> None:
        u = _noise(x, 0)
        for twin in (copy.deepcopy(space), pickle.loads(pickle.dumps(space))):
            assert torch.equal(twin.gradient(x, u), space.gradient(x, u))
