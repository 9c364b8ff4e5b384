"""Changing ranks in training, and watching spectra."""

import copy

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from tests.catalogue import normal, relative_error
from tests.nn.zoo import GEOMETRIES, on_their_manifolds, train
from tests.optim.test_radamw import OPTIMIZERS, both, mixed, mixing
from torchlr import nn as lr
from torchlr import optim

TARGET = normal(10, 4, seed=1) @ normal(4, 8, seed=2) / 2


def loss(layer):
    return (layer(torch.eye(8).to(layer.weight)).T - TARGET).square().sum() / 2


def linear(rank, geometry="two_factor"):
    return lr.LowRankLinear(8, 10, rank, bias=False, geometry=geometry, dtype=torch.float64)


@pytest.mark.parametrize("make", [*OPTIMIZERS.values(), lambda params: torch.optim.AdamW(params, 0.02)])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_growth_keeps_the_function_and_truncation_is_the_svd(make, geometry):
    layer = linear(2, geometry)
    train(layer, optimizer := make(layer.parameters()), 5, loss)
    graph_of_the_old_shape, before, state = loss(layer), layer.weight.dense().detach(), torch.get_rng_state()
    lr.set_rank(layer, 5, optimizer)
    assert layer.rank == 5 and on_their_manifolds(layer)
    assert relative_error(layer.weight.dense(), before) < (0.02 if geometry in ("polar", "subspace") else 1e-10)
    assert loss(train(layer, optimizer, 5, loss)) < graph_of_the_old_shape
    U, s, Vh = torch.linalg.svd(layer.weight.dense().detach())
    lr.set_rank(layer.weight, 1, optimizer)
    assert relative_error(layer.weight.dense(), s[0] * U[:, :1] @ Vh[:1]) < 1e-10
    assert loss(train(layer, optimizer, 2, loss)).isfinite() and torch.equal(state, torch.get_rng_state())


@both
@pytest.mark.parametrize("geometry", ["two_factor", "three_factor", "embedded"])
def test_new_directions_are_learned(make, geometry):
    layer = linear(2, geometry)
    train(layer, optimizer := make(layer.parameters()), 30, loss)
    lr.set_rank(layer, 4, optimizer)
    assert loss(train(layer, optimizer, 110, loss)) < torch.linalg.svdvals(TARGET)[2:].square().sum() / 8


@both
def test_growing_and_truncating_again_loses_no_state(make):
    layer = linear(3)
    layer.point = mixed(layer.point, mixing(3, 30))
    ends = []
    for each, detour in [(copy.deepcopy(layer), False), (layer, True)]:
        train(each, optimizer := make(each.parameters()), 7, loss)
        if detour:
            lr.set_rank(each, 5, optimizer)
            lr.set_rank(each, 3, optimizer)
        ends.append(train(each, optimizer, 5, loss).weight.dense())
    assert relative_error(*ends) < 1e-9


def test_truncating_a_new_adapter_leaves_it_trainable():
    layer = lr.add_adapters(nn.Linear(8, 10, dtype=torch.float64), None, 4)
    lr.set_rank(layer, 2)
    assert train(layer, optim.RAdamW(layer.parameters()), 1, loss).adapter.singular_values().min() > 1e-4


def test_a_closure_optimizer_goes_on_at_the_new_rank():
    layer = linear(2)
    optimizer = optim.RLBFGS(layer.parameters())

    def closure():
        (value := loss(layer)).backward()
        return value

    for step in range(50):
        lr.set_rank(layer, 2 if step < 10 else 4, optimizer)
        optimizer.step(closure)
    assert loss(layer) < 1e-8


def test_misuse_is_named():
    layer = linear(2)
    train(layer, optimizer := optim.RAdamW(layer.parameters()), 1, loss)
    with pytest.raises(ValueError, match="rank 9 is impossible"):
        lr.set_rank(layer, 9, optimizer)
    with pytest.raises(ValueError, match="does not hold"):
        lr.set_rank(linear(2), 3, optimizer)
    with pytest.raises(TypeError, match="got Linear"):
        lr.set_rank(nn.Linear(3, 3), 2)
    with pytest.raises(ValueError, match="at rank 1 the factors hold 18"):
        lr.RankScheduler(layer, optimizer, 17)
    lr.set_rank(layer, 3)
    with pytest.raises(ValueError, match="give set_rank the optimizer"):
        train(layer, optimizer, 1, loss)


@pytest.mark.parametrize(("start", "adapters"), [(1, False), (1, True), (4, True), (9, False)])
def test_the_scheduler_finds_the_ranks_that_the_layers_need(start, adapters):
    truths = [normal(20, rank, seed=rank).float() @ normal(rank, 20).float() / 10 for rank in (1, 7, 4)]
    model = nn.ModuleList(nn.Linear(20, 20) if adapters else lr.LowRankLinear(20, 20, start) for _ in truths)
    if adapters:
        lr.add_adapters(model, None, start)
    optimizer, sizes = optim.RAdamW(model.parameters(), 0.06), []
    scheduler = lr.RankScheduler(model, optimizer, 12 * 40, every=12, ramp=36, until=96)
    points = [layer.adapter.point if adapters else layer.point for layer in model]

    def error(_):
        return sum((W.dense() - truth).square().sum() for W, truth in zip(points, truths, strict=True))

    for _ in range(100):
        train(model, optimizer, 1, error)
        scheduler.step()
        sizes.append(scheduler.size)
    assert [W.shape[1] for W in points] == [1, 7, 4] and max(sizes[35:]) <= 480
    assert start != 9 or 480 < sizes[23] < sizes[11] < sizes[0]
    resumed = lr.RankScheduler(model, optimizer, 120, every=1, until=96)
    resumed.load_state_dict(scheduler.state_dict())
    assert not resumed.step()


def test_spectra_reach_tensorboard_whatever_they_hold(tmp_path):
    model = nn.Sequential(linear(3), linear(2).bfloat16(), linear(2), lr.add_adapters(nn.Linear(4, 4), None, 2))
    model[2].point.data[0] = torch.nan
    scheduler = lr.RankScheduler(model, optim.RAdamW(model.parameters()), 100, every=1, writer=tmp_path)
    assert not scheduler.step()
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Tags()["histograms"] == [f"singular_values/{name}" for name in ("0", "1", "3.adapter")]
    assert events.Scalars("rank/0")[0].value == 3
    largest = torch.linalg.matrix_norm(model[0].weight.dense(), 2).item()
    assert events.Scalars("largest_singular_value/0")[0].value == pytest.approx(largest)
