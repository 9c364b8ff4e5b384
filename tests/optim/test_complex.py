"""Complex points under every optimizer, against closed forms."""

import pytest
import torch
from torch import nn

from tests.catalogue import COMPLEX, distinct, generator, normal, over, relative_error, represented
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g

C = torch.complex128
RULES = [lambda p: optim.RSGD(p, 0.02, momentum=0.5), lambda p: optim.RAdamW(p, 0.03), optim.RMuon]


def train(optimizer, loss, steps):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)


@over(distinct(COMPLEX))
def test_every_optimizer_descends_beside_a_real_parameter(space):
    x = space.random(generator(), C)
    target = represented(space, space.retract(x, 0.3 * space.project(x, normal(*space.shape, seed=1, dtype=C))))
    rate = 0.002 if getattr(space, "metric", "") == "natural" else 0.02
    for make in (optim.RCG, optim.RLBFGS, optim.RTR, lambda p: optim.RSGD(p, rate, momentum=0.5), *RULES[1:]):
        bias, W = nn.Parameter(normal(3) / 10), ManifoldParameter(x.clone(), space)

        def loss():
            return (represented(space, W) - target).norm() ** 2 + bias.square().sum()  # noqa: B023

        first = loss().item()
        train(optimizer := make([bias, W]), loss, 9 if isinstance(optimizer, optim.Rule) else 4)
        assert loss() < 0.8 * first and space.contains(W), make


@pytest.mark.parametrize("method", ["rcg", "rlbfgs", "rtr"])
def test_minimize_finds_the_truncated_svd_and_the_nearest_unitary_matrix(method):
    U, s, Vh = torch.linalg.svd(A := normal(6, 6, dtype=C))
    for space, expected in [(g.TwoFactor(6, 6, 2), U[:, :2] * s[:2] @ Vh[:2]), (g.Unitary(6), U @ Vh)]:
        W = ManifoldParameter(space.random(generator(1), C), space)
        assert optim.minimize(lambda: (W.dense() - A).norm() ** 2, [W], method).converged  # noqa: B023
        assert relative_error(W.dense(), expected) < 1e-6


@pytest.mark.parametrize("make", RULES)
def test_a_rule_ignores_the_phases_of_the_factors_and_resumes(make):
    """A missing conjugate would still descend, but would tell G Hᴴ from (G O) (H O)ᴴ."""
    space, A = g.TwoFactor(7, 5, 2), normal(7, 5, dtype=C, seed=3)
    x, ends = space.random(generator(), C), []
    for turn in (torch.eye(2, dtype=C), torch.tensor([1j, 0.6 + 0.8j], dtype=C).diag()):
        W = ManifoldParameter(x @ turn, space)
        train(first := make([W]), lambda: (W.dense() - A).norm() ** 2, 9)  # noqa: B023
        (second := make([W])).load_state_dict(first.state_dict())
        optim.balance(second)
        train(second, lambda: (W.dense() - A).norm() ** 2, 9)  # noqa: B023
        ends.append(W.dense())
    assert relative_error(*ends) < 1e-6


def test_a_complex_loss_is_refused():
    z = nn.Parameter(normal(2, dtype=C))
    with pytest.raises(TypeError, match="a real one"):
        optim.minimize(lambda: (z * z).sum(), [z])


def test_a_radio_channel_comes_back_from_its_pilots(run_example, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    completed, interpolated = run_example("radio_channel")
    assert completed < 0.08 < interpolated
