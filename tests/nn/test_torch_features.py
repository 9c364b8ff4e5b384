"""Layers, and modules that hold a bare point, under what PyTorch does to any module."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn

from tests.nn.zoo import (
    GEOMETRIES,
    Everything,
    assert_same_weights,
    batch,
    geometries,
    loss_of,
    on_their_manifolds,
    train,
)
from torchlr import ManifoldParameter, geometry, optim
from torchlr import nn as lr

IDS, TARGET = batch()


def saved(value, **options):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


def through_safetensors(model):
    twin = Everything()
    twin.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    return twin


def assigned(model):
    with torch.device("meta"):
        twin = Everything()
    twin.load_state_dict(saved(model.state_dict()), assign=True)
    return twin


def emptied(model):
    twin = pickle.loads(pickle.dumps(copy.deepcopy(model))).to("meta").to_empty(device="cpu")
    twin.load_state_dict(saved(model.state_dict()))
    return twin


def swapped(model):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return emptied(model).double().float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


def pickled(model):
    return saved(model, weights_only=False)


@pytest.mark.parametrize("clone", [copy.deepcopy, pickled, through_safetensors, assigned, emptied, swapped])
def test_a_copy_keeps_its_geometries_and_trains_alike(clone):
    model = Everything()
    twin = clone(model)
    assert geometries(twin) == geometries(model) and len(geometries(twin)) == 7
    for each in (model, twin):
        train(each, optim.RAdamW(each.parameters(), 0.02), 3)
    assert_same_weights(model, twin, rtol=0, atol=0)
    assert on_their_manifolds(twin)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_initialisation_after_the_meta_device(geometry):
    with torch.device("meta"):
        model = Everything(geometry=geometry)
    del model.bare
    for layer in model.to_empty(device="cpu").children():
        layer.reset_parameters()
    assert on_their_manifolds(model) and len(geometries(model)) == 6


def test_a_point_in_a_container_survives_and_a_misfit_is_refused():
    holder = nn.ParameterDict({"frame": lr.OrthogonalLinear(3, 3).point})
    assert geometries(holder.to("meta").to_empty(device="cpu")).keys() == {"frame"}
    with pytest.raises(ValueError, match="`del` it first"):
        holder["frame"] = nn.Parameter(torch.ones(2))
    assert type(nn.Linear(2, 2)._parameters) is type(nn.Module()._parameters)


@pytest.mark.parametrize("geometry", ["two_factor", "polar"])
@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("rank", [1, 4])
def test_a_checkpoint_loads_at_another_rank(geometry, assign, rank):
    source, model = Everything(3, geometry), Everything(rank, geometry)
    _graph_of_the_old_shape = loss_of(model)
    model.load_state_dict(saved(source.state_dict()), assign=assign)
    assert geometries(model) == geometries(source) and torch.equal(model(IDS), source(IDS))
    assert loss_of(train(model, optim.RAdamW(model.parameters()), 2)) < loss_of(source)


def test_a_checkpoint_of_another_size_is_refused_and_one_of_another_geometry_converted():
    source, layer = lr.LowRankLinear(6, 5, 2), lr.LowRankLinear(6, 5, 3, geometry="subspace")
    with pytest.raises(RuntimeError, match="size mismatch for point"):
        layer.load_state_dict(lr.LowRankLinear(7, 5, 2).state_dict())
    layer.load_state_dict(source.state_dict())
    torch.testing.assert_close(layer.weight.dense(), source.weight.dense())
    assert on_their_manifolds(layer)


@pytest.mark.parametrize(("geometry", "dtype"), [("two_factor", torch.float16), ("three_factor", torch.bfloat16)])
def test_mixed_precision_with_a_scaler_clipping_and_a_schedule(geometry, dtype):
    model, scaler = Everything(geometry=geometry), torch.amp.GradScaler("cpu", init_scale=2.0**8)
    optimizer, before = optim.RAdamW(model.parameters()), loss_of(model)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.03, total_steps=20)
    for step in range(20):
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype):
            scaler.scale(loss_of(model) * (torch.inf if step == 5 else 1)).backward()
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            scaler.step(optimizer)
        scaler.update()
        schedule.step()
    assert loss_of(model) < before / 2 and on_their_manifolds(model)
    assert optimizer.state[model.linear.point]["step"] == 19


def test_accumulated_gradients_equal_one_large_batch():
    whole = Everything().double()
    parts = copy.deepcopy(whole)
    for model, size in [(whole, 16), (parts, 4)]:
        optimizer = optim.RAdamW(model.parameters(), 0.01)
        for _ in range(3):
            optimizer.zero_grad(set_to_none=False)
            for ids, target in zip(IDS.split(size), TARGET.split(size), strict=True):
                (model(ids) - target).square().sum().backward()
            optimizer.step()
    assert_same_weights(whole, parts)


def adapted():
    model = nn.Sequential(nn.Embedding(11, 6), nn.Flatten(), nn.Linear(18, 1), nn.Flatten(0))
    return lr.add_adapters(model, None, 2)


@pytest.mark.parametrize("make", [Everything, adapted])
def test_compiled_training_follows_eager_training(make):
    eager = make()
    twin = copy.deepcopy(eager)
    # Tracing is what a layer can break. Generating code from the graph takes a compiler and many seconds.
    for model in (eager, torch.compile(twin, fullgraph=True, backend="aot_eager")):
        train(model, optim.RAdamW(model.parameters(), 0.01), 3)
    assert_same_weights(eager, twin)


@pytest.mark.parametrize("make", [Everything, adapted])
def test_export(make):
    model = make()
    before = geometries(train(model, optim.RAdamW(model.parameters(), 0.01), 2).eval())
    program = torch.export.export(model, (IDS,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    torch.testing.assert_close(loaded(IDS[:5]), model(IDS[:5]))
    assert geometries(model) == before


def test_functional_calls_give_gradients_by_sample():
    layer, x = lr.LowRankLinear(5, 4, 2), torch.randn(3, 5)
    weights = {name: p.detach() for name, p in layer.named_parameters()}
    gradient = torch.func.grad(lambda weights, row: torch.func.functional_call(layer, weights, row).square().sum())
    layer(x).square().sum().backward()
    torch.testing.assert_close(torch.vmap(gradient, (None, 0))(weights, x)["point"].sum(0), layer.point.grad)


def test_a_point_of_ones_own_has_its_methods_in_a_functional_call():
    class Own(nn.Module):
        def __init__(self):
            super().__init__()
            space = geometry.Batch(geometry.ThreeFactor(5, 4, 2), 2)
            self.W = ManifoldParameter(space.random(), space)

        def forward(self, x):
            return (x @ self.W.dense()).sum() + self.W.factors()[1].sum() + self.W.rows(torch.tensor([1])).sum()

    model, x = Own(), torch.randn(3, 5)
    weights = {"W": model.W.detach().clone()}
    gradient = torch.func.grad(lambda weights, row: torch.func.functional_call(model, weights, row))
    sum(model(row) for row in x).backward()
    torch.testing.assert_close(torch.vmap(gradient, (None, 0))(weights, x)["W"].sum(0), model.W.grad)
    assert torch.func.functional_call(model, weights, x) == model(x)
    assert vars(weights["W"]) == {} and isinstance(model.W, ManifoldParameter)
