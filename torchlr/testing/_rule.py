"""What users expect of any optimizer for minibatches."""

import copy
import io
from collections.abc import Iterable
from typing import Any

import pytest
import torch
from torch import Tensor

from ..geometry import Batch, Embedded, Euclidean, Geometry, Stiefel, TwoFactor
from ..nn import set_rank
from ..optim import Rule, balance
from ..parameter import ManifoldParameter
from ._samples import generator, normal, relative_error, represented, smooth_cost

_SPACES = Euclidean(4), Euclidean(5, 4), TwoFactor(6, 5, 2), Embedded(5, 4, 2), Stiefel(5, 2)


def _point(space: Geometry, seed: int = 0, dtype: torch.dtype = torch.float64) -> ManifoldParameter:
    return ManifoldParameter(space.random(generator(seed), dtype), space)


def _cost(W: ManifoldParameter) -> Tensor:
    return smooth_cost(represented(W.geometry, W)) / 10


def _train(optimizer: Rule, points: Iterable[ManifoldParameter], steps: int) -> None:
    for _ in range(steps):
        optimizer.zero_grad()
        torch.stack(list(map(_cost, points))).sum().backward()
        optimizer.step()


class RuleContract:
    """Subclass it as `TestSomething`, and define `make`. Override the fixture `space` to try other geometries."""

    def make(self, params: Any) -> Rule:
        """The optimizer, at a rate that suits entries and gradients of about one."""
        raise NotImplementedError("define make(self, params) in your subclass")

    @pytest.fixture(params=_SPACES, ids=str)
    def space(self, request: pytest.FixtureRequest) -> Geometry:
        return request.param

    def test_it_descends_and_stays_on_the_manifold(self, space: Geometry) -> None:
        before = _cost(W := _point(space)).item()
        _train(self.make([W]), [W], 10)
        assert space.contains(W) and W.is_contiguous() and _cost(W) < before

    def test_points_move_together_as_they_would_alone(self, space: Geometry) -> None:
        together, alone = [_point(space, seed) for seed in range(3)], _point(space, 1)
        for points in (together, [alone]):
            _train(self.make(points), points, 10)
        assert relative_error(together[1].dense(), alone.dense()) < 1e-8

    @pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
    def test_resuming_gives_the_same_bits(self, space: Geometry, dtype: torch.dtype) -> None:
        optimizer = self.make(points := [_point(space, seed, dtype) for seed in range(2)])
        _train(optimizer, points, 5)
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        resumed = self.make(twins := copy.deepcopy(points))
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        _train(optimizer, points, 5)
        _train(resumed, twins, 5)
        assert all(map(torch.equal, points, twins))

    def test_a_step_at_rate_zero_changes_no_point_and_no_gradient(self, space: Geometry) -> None:
        """A warm-up starts so."""
        optimizer, before = self.make([W := _point(space)]), W.dense().detach().clone()
        optimizer.param_groups[0]["lr"], W.grad = 0.0, normal(*space.shape)
        optimizer.step()
        assert relative_error(W.dense(), before) < 1e-12 and torch.equal(W.grad, normal(*space.shape))

    def test_a_gradient_of_zero_does_no_harm(self, space: Geometry) -> None:
        optimizer, before = self.make([W := _point(space, dtype=torch.float32)]), _cost(W).item()
        W.grad = torch.zeros_like(W)
        optimizer.step()
        _train(optimizer, [W], 10)
        assert space.contains(W) and _cost(W) < before

    def test_nan_stays_within_its_point(self, space: Geometry) -> None:
        optimizer = self.make(points := [_point(space, seed) for seed in range(2)])
        for _ in range(9):
            points[0].grad, points[1].grad = normal(*space.shape) * torch.nan, normal(*space.shape) / 100
            optimizer.step()
        assert points[0].isnan().any() and space.contains(points[1])

    def test_a_sparse_gradient_moves_its_rows_alone(self, space: Geometry) -> None:
        optimizer, before = self.make([table := _point(Batch(space, 4))]), table.detach().clone()
        for row in (1, 3, 1):
            optimizer.zero_grad()
            smooth_cost(represented(space, table.rows(torch.tensor([row], device="cpu"))[0])).div(10).backward()
            optimizer.step()
        assert list(map(torch.equal, table, before)) == [True, False, True, False] and table.isfinite().all()

    @pytest.mark.parametrize("zero", [0, 1], ids=["G", "H"])
    def test_a_matrix_leaves_zero(self, zero: int) -> None:
        """As an adapter must."""
        W = _point(TwoFactor(6, 5, 2), dtype=torch.float32)
        W.geometry.factors(W.data)[zero].zero_()
        before = _cost(W).item()
        _train(self.make([W]), [W], 10)
        assert _cost(W) < before

    @pytest.mark.parametrize("kind", [TwoFactor, Embedded])
    def test_training_goes_on_after_a_change_of_rank_or_of_factors(self, kind: Any) -> None:
        optimizer = self.make(points := [_point(kind(6, 5, 2), seed) for seed in range(2)])
        _train(optimizer, points, 3)
        for rank in (4, 1):
            set_rank(points[0], rank, optimizer)
            balance(optimizer)
            before = _cost(points[0]).item()
            _train(optimizer, points, 5)
            assert points[0].geometry.contains(points[0]) and _cost(points[0]) < before
