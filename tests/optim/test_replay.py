"""On CUDA, steps are recorded as graphs and replayed. That must change nothing but their time."""

import copy
import gc
import math
from unittest import mock

import pytest
import torch
from torch import nn

from tests.catalogue import relative_error
from tests.simulated_device import REAL
from torchlr import nn as lr
from torchlr import optim
from torchlr.optim import _moments, _replay

both = pytest.mark.parametrize("kind", [optim.RAdamW, optim.RMuon])


def on_a_card(test):
    return pytest.mark.gpu(pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")(test))


def network(rank=4, width=16, copies=2, **where):
    torch.manual_seed(0)
    alike = [lr.LowRankLinear(width, width, rank) for _ in range(copies)]
    layers = nn.Linear(8, width), *alike, lr.LowRankLinear(width, 2 * width, rank), nn.Linear(2 * width, 1)
    return nn.Sequential(*layers).to(**where)


def train(model, optimizer, steps, step=None, between=lambda number: None):
    """The rate changes at every step, as under a scheduler, and is zero at one."""
    for number in steps:
        between(number)
        for group in optimizer.param_groups:
            group["lr"] = 0.0005 * abs(number - 14)
        x = torch.randn(32, 8, generator=torch.Generator().manual_seed(number)).to(model[0].weight)
        optimizer.zero_grad()
        (model(x) - x[:, :1]).square().mean().backward()
        (step or optimizer.step)()
    return torch.cat([parameter.detach().flatten().double() for parameter in model.parameters()])


def never_recording():
    return mock.patch.object(_replay, "_STEPS_BEFORE_RECORDING", math.inf)


@both
def test_rates_may_be_tensors(kind):
    def as_tensors(_, step, space, x, egrad, state, group):
        rates = _moments.Rates(*x.new_tensor(_moments.Rates.of(group, state["step"])))
        step(space, x, egrad, state, rates, group)

    def run():
        model = network(dtype=torch.float64)
        return train(model, kind(model, weight_decay=0.1), range(20))

    with mock.patch.object(torch.Tensor, "is_cpu", False, create=True):
        expected = run()
        with mock.patch.object(_replay.Replays, "__call__", as_tensors):
            assert relative_error(run(), expected) < 1e-10


@on_a_card
@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("sizes", [(1, 16, 1), (4, 256, 2), (40, 64, 12), (130, 256, 1), (520, 528, 1)])
def test_replayed_steps_have_the_bits_of_launched_ones(kind, dtype, sizes):
    def run():
        model = network(*sizes, device="cuda", dtype=dtype)
        return train(model, kind(model, weight_decay=0.1), range(26))

    with mock.patch("torch.cuda.graph", wraps=torch.cuda.graph) as recorded:
        replayed = run()
    with never_recording():
        assert 2 <= recorded.call_count <= 3 and replayed.isfinite().all() and torch.equal(replayed, run())


@on_a_card
@both
@pytest.mark.parametrize(
    "change",
    [
        lambda model, optimizer: optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict())),
        lambda model, optimizer: [group.update(betas=(0.5, 0.9)) for group in optimizer.param_groups],
        lambda model, optimizer: [group.update(weight_decay=0, amsgrad=True) for group in optimizer.param_groups[:1]],
        lambda model, optimizer: lr.set_rank(model[1], 3, optimizer),
        lambda model, optimizer: optim.balance(optimizer),
        lambda model, optimizer: model.cpu().cuda(),
        lambda model, optimizer: model[1].requires_grad_(False),
    ],
)
def test_a_graph_follows_what_changes_between_steps(kind, change):
    def run():
        model = network(device="cuda")
        optimizer = kind(model, weight_decay=0.1, **{"amsgrad": True} if kind is optim.RAdamW else {})
        return train(model, optimizer, range(40), between=lambda number: number == 18 and change(model, optimizer))

    replayed = run()
    with never_recording():
        assert torch.equal(replayed, run())


def trained(kind, device, wrap=lambda step: step):
    model = network(device=device)
    optimizer = kind(model)
    return train(model, optimizer, range(20), wrap(optimizer.step)).cpu()


@both
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=REAL.marks)])
def test_a_step_may_be_given_to_the_compiler(kind, device):
    assert torch.equal(trained(kind, device, lambda step: torch.compile(step, backend="eager")), trained(kind, device))


@on_a_card
@both
def test_steps_may_run_on_any_stream(kind):
    expected = trained(kind, "cuda")
    with torch.cuda.stream(torch.cuda.Stream()):
        assert torch.equal(trained(kind, "cuda"), expected)


@on_a_card
def test_checkpoints_do_not_make_memory_grow():
    model, held = network(device="cuda"), []
    optimizer = optim.RMuon(model)
    for _ in range(6):
        train(model, optimizer, range(12))
        gc.collect()
        held.append(torch.cuda.memory_reserved())
        optimizer.state_dict()
    assert held[-1] <= held[1]
