"""Layers of pivot rows: their size, their accuracy, and that they do all that other layers do."""

import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from tests.catalogue import normal, relative_error
from tests.nn.test_adapters import shaken
from tests.nn.zoo import assert_same_weights, train
from torchlr import nn as lr
from torchlr import optim

pytestmark = pytest.mark.filterwarnings("ignore:the truncation")
X = normal(40, 4, 6)


def network():
    torch.manual_seed(0)
    convolutions = nn.Conv1d(4, 8, 3, padding=1), nn.Tanh(), nn.Conv1d(8, 8, 3, groups=2)
    return nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(32, 12), nn.Tanh(), nn.Linear(12, 9)).double()


def compressed(rank=5, geometry="pivoted"):
    lr.compress(model := network(), rank, targets="*", geometry=geometry)
    return model


def merged(model):
    for layer in model[::2]:
        shaken(layer.adapter)
    lr.merge_adapters(model)


def alone(matrix, rank):
    model = nn.Sequential(nn.Linear(*matrix.shape[::-1], bias=False))
    model[0].weight.data = matrix
    lr.compress(model, rank, targets="0", geometry="pivoted")
    return model[0]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 12), st.integers(0, 12), st.sampled_from([1, 1e-12]))
def test_they_hold_the_truncated_svd_in_its_degrees_of_freedom(n, m, rank, zeros, smallest):
    matrix = normal(n, m) * torch.linspace(0, 1, m).double().mul(torch.tensor(smallest).log()).exp()
    matrix[:zeros] = 0
    layer, (U, s, Vh), rank = alone(matrix, rank), torch.linalg.svd(matrix), min(rank, n, m)
    expected = U[:, :rank] * s[:rank] @ Vh[:rank]
    torch.testing.assert_close((layer.weight.dense(), layer(torch.eye(m).double()).T), (expected, expected))
    G, H = layer.weight.factors()
    torch.testing.assert_close(G @ H.T, expected)
    torch.testing.assert_close(layer.singular_values(), s[:rank])
    assert layer.point.numel() == rank * (n + m - rank) and (layer.point.factors()[0].abs() <= 1.05 + 1e-9).all()


def test_bfloat16_loses_few_digits_though_the_first_rows_are_nearly_dependent():
    G = normal(200, 60) * torch.logspace(0, -3, 60)
    G[:100] = G[0] + 1e-3 * G[:100]
    layer = alone(matrix := (G @ normal(60, 90, seed=1)).bfloat16(), 60)
    assert relative_error(layer(torch.eye(90).bfloat16()).T.double(), matrix.double()) < 0.01


def test_a_ratio_buys_higher_ranks_than_two_factors_and_less_error():
    models = {geometry: network() for geometry in (None, "two_factor")}
    reports = [lr.compress(x, ratio=0.6, targets="*", geometry=name, calibration=X) for name, x in models.items()]
    assert all(row.parameters_after == row.rank * (sum(row.shape) - row.rank) for row in reports[0].values())
    assert reports[0].parameters_after - 37 <= 0.6 * (reports[0].parameters_before - 37)
    errors = [relative_error(model(X) - model(0 * X), network()(X) - network()(0 * X)) for model in models.values()]
    assert errors[0] < 0.9 * errors[1]


def test_tables_and_tied_layers_get_two_factors():
    model = nn.Sequential(nn.Embedding(30, 8), nn.Linear(8, 8), nn.Linear(8, 30))
    model[2].weight = model[0].weight
    lr.compress(model, 3, geometry="pivoted")
    assert [layer.pivots is None for layer in model] == [True, False, True] and model[2].point is model[0].point
    with pytest.raises(TypeError, match="cannot be tied"):
        lr.LowRankLinear(8, 8, 2).weight = model[1].weight


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model,
        lambda model: [lr.set_rank(layer, 2) for layer in model[::2]],
        lambda model: [lr.set_rank(layer, 7) for layer in model[::2]],
        lambda model: model[4].weight.mul_(3),
        lambda model: merged(lr.add_adapters(model, None, 2)),
        lr.decompress,
        lr.export,
    ],
)
def test_they_do_what_two_factors_do(change):
    models = compressed(), compressed(geometry="two_factor")
    for model in models:
        torch.manual_seed(0)
        with torch.no_grad():
            change(model)
    torch.testing.assert_close(models[0](X), models[1](X))
    torch.testing.assert_close(models[0][0](X[0]), models[1][0](X[0]))
    assert sum(map(torch.numel, models[0].parameters())) <= sum(map(torch.numel, models[1].parameters()))


def test_copies_averages_and_checkpoints_keep_the_pivots(tmp_path):
    expected = (model := compressed())(X)
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.999), use_buffers=True)
    for _ in range(3):
        average.update_parameters(model)
    torch.save(model.state_dict(), tmp_path / "state.pt")
    others = [lr.load(other, tmp_path / "state.pt") for other in (network(), network().to("meta"), compressed(2))]
    for saved, other in [(model, compressed(2, "two_factor")), (compressed(geometry="two_factor"), compressed(3))]:
        other.load_state_dict(saved.state_dict())
        others.append(other)
    lr.save_adapters(lr.add_adapters(copy.deepcopy(model), "4", 2), tmp_path)
    for other in (average, pickle.loads(pickle.dumps(model)), lr.load_adapters(network(), tmp_path), *others):
        torch.testing.assert_close(other(X), expected)
    torch.testing.assert_close(torch.export.export(model, (X,)).module()(X), expected)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_an_ensemble_with_different_pivots_runs_under_vmap(mode):
    layers = [lr.LowRankLinear(6, 9, 3, geometry="pivoted").double() for _ in range(3)]
    ensemble = torch.vmap(lambda *state: torch.func.functional_call(layers[0], state, X))
    with mode():
        expected = torch.stack([layer(X) for layer in layers])
        torch.testing.assert_close(ensemble(*torch.func.stack_module_state(layers)), expected)


@torch.no_grad()
def test_a_layer_still_pickles_after_a_transform():
    layer = alone(normal(9, 6), 3)
    torch.testing.assert_close(torch.func.jacfwd(layer)(X[0, 0]), layer.weight.dense())
    assert torch.equal(pickle.loads(pickle.dumps(layer))(X), layer(X))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_new_pivots_take_effect_after_inference(mode):
    layer, other, x = alone(normal(9, 6), 3), alone(normal(9, 6, seed=1), 3), X[0]
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    with mode():
        traced = torch.jit.trace(layer, x, check_trace=False)
        torch.testing.assert_close([layer(x), layer(x)], [compiled(x)] * 2)
        scripted = torch.jit.script(layer)
        for name, values in other.state_dict().items():
            getattr(layer, name).data.copy_(values)  # As a collective does, unseen by autograd.
        torch.testing.assert_close([layer(x), compiled(x), traced(x), scripted(x)], [other(x)] * 4)
    layer(x).sum().backward()


def test_damaged_pivots_are_refused(tmp_path):
    state = compressed().state_dict()
    for damaged in ({**state, "4.pivots": 0 * state["4.pivots"]}, {k: x for k, x in state.items() if k != "4.pivots"}):
        torch.save(damaged, tmp_path / "state.pt")
        with pytest.raises(ValueError, match=r"4\.pivots"):
            lr.load(fresh := network(), tmp_path / "state.pt")
        assert_same_weights(fresh, network())
        with pytest.raises(ValueError, match=r"4\.pivots"):
            compressed().load_state_dict(damaged, strict=False)


@pytest.mark.parametrize("make", [torch.optim.AdamW, optim.RAdamW, optim.RMuon, optim.RSGD])
def test_they_train_and_grow(make):
    layer, target = (
        alone((matrix := normal(9, 4, seed=1) @ normal(4, 6, seed=2) / 4) + 0.1 * normal(9, 6), 2),
        X @ matrix.T,
    )
    optimizer = make(layer.parameters(), {optim.RMuon: 0.2, optim.RSGD: 0.5}.get(make, 0.05))
    for rank in (2, 4):
        lr.set_rank(layer, rank, optimizer)
        train(layer, optimizer, 15 * rank, lambda layer: (layer(X) - target).square().mean())
    assert (layer(X) - target).norm() < 0.7 * torch.linalg.svdvals(target.flatten(0, 1))[2:].norm()
    with pytest.raises(TypeError, match="the layer, and not its point"):
        lr.set_rank(layer.point, 3)


def test_a_new_layer_keeps_the_variance():
    layer = lr.LowRankLinear(6, 9, 2, geometry="pivoted", device="meta").to_empty(device="cpu")
    layer.reset_parameters()
    torch.testing.assert_close(torch.linalg.svdvals(layer.weight.dense())[:2], torch.full([2], 4.5**0.5))


def test_refining_keeps_their_size():
    model = compressed(3)
    with pytest.warns(UserWarning, match="smaller lr"):
        lr.refine(model, network(), X, 2, lr=30)
    assert_same_weights(model, compressed(3), rtol=0, atol=0)
    lr.refine(model, network(), X, 20, lr=0.03)
    assert relative_error(model(X), network()(X)) < 0.7 * relative_error(compressed(3)(X), network()(X))
    assert repr(model) == repr(compressed(3))
