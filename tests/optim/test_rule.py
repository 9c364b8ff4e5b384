"""`Rule`: what a user's own update gets from the optimizer around it, and that ours keep the same contract."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from tests.catalogue import normal, over, relative_error
from tests.nn.zoo import GEOMETRIES, assert_same_weights, train
from tests.optim.test_lora_groups import Net, loss, wrapped
from tests.optim.test_radamw import point, regression, run
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g
from torchlr import nn as lr
from torchlr.testing import RuleContract


class Adagrad(optim.Rule):
    """It makes new tensors, starts from other than zeros, and does not say how to recombine them."""

    def __init__(self, params, lr=0.02, maximize=False):
        super().__init__(params, {"lr": lr, "maximize": maximize})

    def initial_state(self, geometry, x, group):
        return {"sum": torch.full_like(x, 0.1)}

    def update(self, geometry, x, egrad, state, group):
        total = state["sum"] + egrad**2
        return geometry.retract(x, -group["lr"] * geometry.tangent(x, egrad / total.sqrt())), {"sum": total}


KINDS = {"RAdamW": optim.RAdamW, "RSGD": optim.RSGD, "RMuon": optim.RMuon, "a user's": Adagrad}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


class TestRules(RuleContract):
    @pytest.fixture(autouse=True, params=KINDS)
    def _kind(self, request):
        self.kind = KINDS[request.param]

    def make(self, params):
        return self.kind(params, 0.02, **({"momentum": 0.5} if self.kind is optim.RSGD else {}))


def test_a_rule_that_mixes_its_points_breaks_the_contract():
    class Mixing(Adagrad):
        def update(self, geometry, x, egrad, state, group):
            return x - group["lr"] * egrad / egrad.norm(), state

    class Contract(RuleContract):
        make = Mixing

    with pytest.raises(AssertionError):
        Contract().test_points_move_together_as_they_would_alone(g.Euclidean(3))


@pytest.mark.parametrize("maximize", [False, True])
def test_a_users_adagrad_is_torchs_on_a_plain_model(maximize):
    model = nn.Sequential(nn.Embedding(12, 3), nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(3, 2)).double()
    model.register_parameter("temperature", nn.Parameter(torch.tensor(1.0).double()))
    twin = copy.deepcopy(model)
    peer = torch.optim.Adagrad(twin.parameters(), 0.02, initial_accumulator_value=0.1, eps=0, maximize=maximize)
    for each, optimizer in ((model, Adagrad(model, maximize=maximize)), (twin, peer)):
        train(each, optimizer, 5, lambda model: loss(model) / model.temperature)
    assert_same_weights(model, twin, rtol=1e-12, atol=1e-14)


def test_rows_that_first_move_late_start_from_the_initial_state():
    optimizer = Adagrad([table := point(g.Batch(g.Euclidean(2), 3))])
    run(optimizer, lambda step: table.rows(torch.tensor([step])).sum(), 2)
    assert optimizer.state[table]["sum"][:, 0].tolist() == [1.1, 1.1, 0.1]


@pytest.mark.parametrize("kind", [Adagrad, optim.RMuon])
def test_steps_below_the_spacing_of_bfloat16_add_up(kind):
    ends = []
    for dtype in (torch.bfloat16, torch.float32):
        optimizer = kind([x := nn.Parameter(torch.ones(3, 3, dtype=dtype))], 1e-3)
        run(optimizer, lambda _, x=x: x.diagonal().sum(), 100)
        ends.append(x.float() - 1)
    assert relative_error(*ends) < 0.15


def test_a_remainder_is_added_once_when_training_resumes_in_float32():
    run(optimizer := optim.RMuon([low := point(g.TwoFactor(5, 4, 2), torch.bfloat16)]), regression(low), 3)
    exact = low.float() + optimizer.state[low]["remainder"]
    resumed = optim.RMuon([high := ManifoldParameter(low.data.float(), low.geometry)])
    resumed.load_state_dict(optimizer.state_dict())
    resumed.param_groups[0]["lr"] = 0
    run(resumed, regression(high), 5)
    assert torch.equal(high, exact)


@each_kind
def test_given_a_peft_model_it_moves_the_pairs(kind):
    model = wrapped(modules_to_save=["head"])
    paired = [p for group in kind(model, 0.02).param_groups if group.get("pairs") for p in group["params"]]
    assert list(map(id, paired)) == list(map(id, optim.lora_groups(model)[0]["params"]))
    before = loss(model)
    assert loss(train(model, kind(model, 0.02), 10, loss)) < before


def test_given_another_model_it_has_the_state_of_its_parameters():
    model = lr.add_adapters(Net().double(), None, 2)
    train(model, optimizer := optim.RAdamW(model.parameters()), 2, loss)
    (resumed := optim.RAdamW(twin := copy.deepcopy(model))).load_state_dict(optimizer.state_dict())
    assert_same_weights(train(model, optimizer, 2, loss), train(twin, resumed, 2, loss), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", [*KINDS.values(), optim.RLBFGS])
@pytest.mark.parametrize("adapt", [wrapped, lambda: lr.add_adapters(Net().double(), None, 2, alpha=4)])
def test_distributed_checkpoint_resumes_from_files(kind, adapt, tmp_path):
    def start():
        model = adapt()
        return model, kind(model.parameters()) if kind is optim.RLBFGS else kind(model, 0.02)

    def advance(model, optimizer):
        for _ in range(3):
            optimizer.step(lambda: (optimizer.zero_grad(), (value := loss(model)).backward(), value)[2])
        return model

    first, second = start(), start()
    advance(*first)
    saved, loaded = (dict(zip(("model", "optimizer"), get_state_dict(*each), strict=True)) for each in (first, second))
    dcp.save(saved, checkpoint_id=tmp_path)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(*second, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"])
    if kind is optim.RLBFGS:  # A fresh one has no memory for the files to fill.
        assert loss(advance(*second)) < loss(first[0])
    else:
        assert_same_weights(advance(*second), advance(*first), rtol=0, atol=0)


@pytest.mark.parametrize("kind", [optim.RAdamW, optim.RMuon])
@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("size", [1e18, 1e22, 1e37])
def test_one_huge_gradient_leaves_the_weights_in_range(kind, geometry, size):
    optimizer = kind(layer := lr.LowRankLinear(12, 10, 3, geometry=geometry, bias=False))
    for step in range(20):
        optimizer.zero_grad()
        (layer(normal(16, 12).float()) - 1).square().mean().backward()
        if step == 3:
            layer.point.grad.div_(layer.point.grad.abs().max()).mul_(size)
        optimizer.step()
    assert layer.geometry.contains(layer.point) and layer.point.dense().norm() < 10


@pytest.mark.parametrize(("kind", "rate"), [(optim.RAdamW, 1e-3), (optim.RMuon, 2e-3)])
def test_an_average_of_factors_follows_the_average_of_the_matrices(kind, rate):
    layer = lr.add_adapters(nn.Sequential(nn.Linear(32, 32)), None, 4)[0].adapter
    change, optimizer = (normal(32, 4) @ normal(4, 32, seed=1)).float() / 400, kind(layer, rate)
    average, matrices = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(0.98)), None
    for step in range(200):
        run(optimizer, lambda _: ((layer.point.dense() - change) @ torch.randn(32, 32)).square().mean(), 1)
        average.update_parameters(layer)
        matrices = layer.point.dense().detach() if step == 0 else matrices.lerp(layer.point.dense().detach(), 0.02)
        assert step < 100 or relative_error(average.module.point.dense(), matrices) < 0.15


@over([g.TwoFactor(40, 5, 3), g.TwoFactor(5, 40, 3)])
def test_noise_cannot_make_the_factors_drift_far(space):
    """Left alone, one factor grows a hundredfold in 64 steps here."""
    W = point(space, torch.float32)
    start, optimizer = W.norm().item(), optim.RAdamW([W], 0.1)
    for first in range(0, 400, 8):
        run(optimizer, lambda step: (W.dense() - normal(space.n, space.m, seed=step)).square().sum(), 8, first)
        assert W.norm() < 5 * start


def test_a_rule_without_an_update_says_so():
    with pytest.raises(NotImplementedError, match="Rule has no `update`"):
        run(optim.Rule([W := point(g.TwoFactor(4, 3, 2))], {"lr": 0.1}), regression(W), 1)
