"""On a GPU an ordinary step only queues work. The host never waits for the device, which would leave it idle."""

import contextlib
import itertools

import pytest
import torch
from torch import nn

from tests.catalogue import generator, normal, relative_error
from tests.simulated_device import REAL, running_on
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g

every_device = pytest.mark.parametrize("device", ["cuda", "mps", REAL])
both = pytest.mark.parametrize("kind", [optim.RAdamW, optim.RMuon])


def groups(device, dtype):
    """A layer, two new adapters, unit vectors, a dense matrix, a bias, and a LoRA pair."""
    spaces = [g.TwoFactor(20, 12, 3), g.TwoFactor(9, 9, 2), g.TwoFactor(9, 9, 2), g.Batch(g.Sphere(4), 3)]
    points = [space.random(generator(seed)) for seed, space in enumerate(spaces)]
    points[1][:9] = points[2][:9] = 0
    plain = [nn.Parameter(normal(*shape).to(dtype).to(device)) for shape in [(6, 5), (5,), (7, 2), (2, 6)]]
    points = [ManifoldParameter(x.to(dtype).to(device), space) for x, space in zip(points, spaces, strict=True)]
    return [{"params": points + plain[:2]}, {"params": plain[2:], "pairs": True}]


@both
@every_device
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_ordinary_step_never_waits(kind, device, dtype):
    with running_on(device) as counter:
        optimizer = kind(groups(counter.device, dtype), 0.05, weight_decay=0.1)
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        for step in range(1, 12):
            for parameter in parameters:
                parameter.grad = normal(*parameter.shape, seed=step).to(dtype).to(counter.device)
            if step == 11:  # As an expert that got no token.
                parameters[1].grad = None
            before = counter.waits
            optimizer.step()
            assert counter.waits == before or step in ((1,) if kind is optim.RMuon else (1, 2, 4, 8))
        assert all(parameter.cpu().isfinite().all() for parameter in parameters)


def fitted(kind, device, rates, zero_start, disturb=lambda step, W: None):
    """The matrices along a noisy fit of a target."""
    space, target = g.TwoFactor(30, 20, 4), (normal(30, 4, seed=1) @ normal(4, 20, seed=2)).float() / 10
    x = space.random(generator()) / 4
    x[:30] *= not zero_start
    with contextlib.nullcontext() if device == "cpu" else running_on(device) as counter:
        device = counter.device if counter else device
        optimizer, history = kind([W := ManifoldParameter(x.to(device), space)]), []
        for step, optimizer.param_groups[0]["lr"] in enumerate(rates):
            disturb(step, W)
            (G, H), X = space.factors(W.detach().cpu()), normal(20, 16, seed=step).float()
            E = (G @ H.T - target) @ X @ X.T
            W.grad = torch.cat([E @ H, E.T @ G]).to(device)
            optimizer.step()
            history.append(space.dense(W.detach().cpu()))
    return history, target


@both
@every_device
def test_slow_points_move_as_on_the_cpu(kind, device):
    ends = [fitted(kind, each, [0.002] * 12, False)[0] for each in (device, "cpu")]
    assert relative_error(*(history[-1] - history[0] for history in ends)) < 1e-3


@every_device
@pytest.mark.parametrize("rates", [[0.02] * 40, torch.linspace(0, 0.02, 40).tolist(), [1e-6] * 9 + [0.02] * 31])
def test_a_fast_adapter_learns_as_on_the_cpu_though_renewed_later(device, rates):
    (actual, target), (expected, _) = (fitted(optim.RAdamW, each, rates, True) for each in (device, "cpu"))
    longest = [max((b - a).norm() for a, b in itertools.pairwise(history)) for history in (actual, expected)]
    assert longest[0] < 1.5 * longest[1]
    assert relative_error(actual[-1], target) < relative_error(expected[-1], target) + 0.05 < 0.6


@every_device
def test_factors_changed_behind_its_back_do_no_harm(device):
    def disturb(step, W):
        if step == 9:
            W.data[:30].mul_(100), W.data[30:].div_(100)

    history, _ = fitted(optim.RAdamW, device, [0.005] * 10, False, disturb)
    assert (history[9] - history[8]).norm() < 3 * (history[8] - history[7]).norm()
