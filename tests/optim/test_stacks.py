"""Points that step together, in one parameter or in many, move as they would alone, at the cost of one."""

import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.catalogue import GEOMETRIES, generator, normal, over, relative_error
from tests.geometry.test_batch import Oblique
from tests.optim.test_radamw import OPTIMIZERS, both, point
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g

FEW = [g.Sphere(4), g.Stiefel(5, 2), g.TwoFactor(5, 4, 2), g.Embedded(5, 4, 2), g.SPD(2), g.Euclidean(3), Oblique()]


def pull(space, x, seed):
    """A loss that is a sum over the points of `x`, and the same for each."""
    X = space.dense(x)
    return (X - normal(*space.dense(space.random(generator())).shape, seed=seed).to(X)).square().sum() / 4


def step(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def apart(W):
    return [ManifoldParameter(x.clone(), W.geometry.space) for x in W.detach().flatten(0, len(W.geometry.sizes) - 1)]


def matrices(points):
    return torch.stack([W.dense() for W in points])


@both
@over([*GEOMETRIES, Oblique()])
def test_a_batch_a_list_and_a_single_point_move_alike(make, space):
    batch = point(g.Batch(space, 3, 1))
    listed, single = apart(batch), apart(batch)[1]
    optimizers = make([batch]), make(listed), make([single])
    for seed in range(3):
        for optimizer in optimizers:
            points = apart_views(batch) if optimizer is optimizers[0] else optimizer.param_groups[0]["params"]
            step(optimizer, sum(pull(space, x, seed) for x in points))
    assert relative_error(batch.dense()[:, 0], matrices(listed)) < 1e-9
    assert relative_error(single.dense(), listed[1].dense()) < 1e-9


def apart_views(W):
    return W.flatten(0, len(W.geometry.sizes) - 1).unbind()


@both
@settings(max_examples=8)
@given(st.lists(st.sets(st.integers(0, 2), min_size=1), min_size=2, max_size=6), st.sampled_from(FEW[:4]))
def test_points_may_sit_steps_out_and_have_their_state_replaced(make, turns, space):
    together = apart(point(g.Batch(space, 3)))
    alone = copy.deepcopy(together)
    shared, own = make(together), [make([W]) for W in alone]
    for seed, moving in enumerate([{0, 1, 2}, *turns]):
        step(shared, sum(pull(space, together[i], seed) for i in moving))
        for i in moving:
            step(own[i], pull(space, alone[i], seed))
        for state in (shared.state[together[0]], own[0].state[alone[0]]) if seed == 1 else ():
            state[shared._momentum_key] = 0 * state[shared._momentum_key]
    assert relative_error(matrices(together), matrices(alone)) < 1e-9


def test_renewing_and_balancing_treat_each_point_of_a_batch_alone():
    batch = point(g.Batch(space := g.TwoFactor(6, 5, 2), 3))
    batch.data[0, :6], batch.data[1, :6] = 0, batch.data[1, :6] * 9
    alone = apart(batch)[:2]
    optimizers = [optim.RAdamW([W], 0.02) for W in (batch, *alone)]
    for seed in range(66):
        for optimizer, W in zip(optimizers, (batch, *alone), strict=True):
            step(optimizer, pull(space, W, seed))
            if seed == 3:
                optim.balance(optimizer)
    assert relative_error(batch.dense()[:2], matrices(alone)) < 1e-9


@both
@over(FEW)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_sparse_gradient_moves_its_rows_and_no_others(make, space, dtype):
    table, ids = point(g.Batch(space, 6, 2), dtype), torch.tensor([4, 1, 4])
    before, few = table.detach().clone(), ManifoldParameter(table.detach()[[1, 4]], g.Batch(space, 2, 2))
    optimizers = make([table]), make([few])
    for seed in range(3):
        for optimizer, rows in zip(optimizers, (table.rows(ids), few[[1, 0, 1]]), strict=True):
            step(optimizer, sum(pull(space, x, seed) for x in rows.flatten(0, 1)))
    step(optimizers[0], table.rows(ids[:0]).sum())
    assert table.grad.is_sparse and torch.equal(table[[0, 2, 3, 5]], before[[0, 2, 3, 5]])
    assert torch.equal(table[[1, 4]], few) and not torch.equal(few, before[[1, 4]])


def test_entries_that_gather_picks_move_their_rows():
    ends = []
    for sparse in (True, False):
        table = point(g.Batch(g.Sphere(3), 4))
        step(optim.RAdamW([table]), table.gather(0, torch.tensor([[1, 3, 1]]), sparse_grad=sparse).sum())
        ends.append(table)
    torch.testing.assert_close(*ends)


class Operations(TorchDispatchMode):
    """Counts the operations that compute, and the numbers in the largest new tensor."""

    count = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count += not function.is_view
        if isinstance(result, torch.Tensor) and not (result.is_sparse or function._schema.is_mutable):
            self.largest = max(self.largest, result.numel())
        return result


@both
def test_a_step_on_rows_makes_nothing_as_large_as_the_table(make):
    table = point(g.Batch(g.Sphere(4), 1000))
    step(optimizer := make([table]), table.rows(torch.tensor([3])).sum())
    nn.functional.embedding(torch.tensor([5, 9]), table, sparse=True).sum().backward()
    with Operations() as operations:
        optimizer.step()
    assert 0 < operations.largest <= 3 * 4


@pytest.mark.parametrize("make", [*OPTIMIZERS.values(), optim.RMuon], ids=[*OPTIMIZERS, "RMuon"])
@pytest.mark.parametrize("kind", ["adapters", "pairs", "frames"])
def test_the_count_of_operations_hardly_grows_with_the_layers(make, kind):
    def count(layers):
        shapes = [(12, 12), (20, 12), (12, 20)] * layers
        spaces = [g.Stiefel(n, 2) if kind == "frames" else g.TwoFactor(n, m, 2) for n, m in shapes]
        parameters = [point(space, torch.float32) for space in spaces]
        if kind == "pairs":
            parameters = [nn.Parameter(X) for G, H in (W.factors() for W in parameters) for X in (G.data, H.data.T)]
        optimizer = make([{"params": parameters, "pairs": kind == "pairs", "lr": 1e-3}])
        for parameter in parameters:
            parameter.grad = normal(*parameter.shape, seed=1).float()
        optimizer.step()  # The first step checks each start.
        with Operations() as operations:
            for _ in range(8):
                optimizer.step()
        return operations.count

    assert count(32) <= 1.1 * count(2)


@both
@over([*FEW[:5], g.Polar(5, 4, 2), g.ThreeFactor(5, 4, 2), g.Tucker((3, 3, 2), 2, "embedded")])
def test_nan_stays_within_its_point_of_a_batch(make, space):
    batch = point(g.Batch(space, 3))
    optimizer, weights = make([batch]), torch.tensor([1, torch.nan, 1])
    for seed in range(3):
        step(optimizer, sum(weight * pull(space, x, seed) for weight, x in zip(weights, batch, strict=True)))
    assert batch[1].isnan().any() and g.Batch(space, 2).contains(batch[::2])


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_saved_state_holds_no_views_of_a_stack(name):
    points = apart(point(g.Batch(space := g.TwoFactor(50, 40, 4), 20)))
    step(optimizer := OPTIMIZERS[name](points), sum(pull(space, W, 0) for W in points))
    assert len(pickle.dumps(optimizer)) < 4 * len(pickle.dumps(points))
    step(optimizer, sum(pull(space, W, 0) for W in points))
    for state in optimizer.state_dict()["state"].values():
        tensors = [value for value in state.values() if torch.is_tensor(value)]
        assert all(t.is_contiguous() and t.untyped_storage().nbytes() == t.nbytes for t in tensors)
