"""`RMuon` against dense algebra and torch's optimizers, and what its rate means."""

import copy
import itertools

import peft
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.catalogue import GEOMETRIES, normal, over, relative_error, smooth_cost
from tests.nn.zoo import language_loss, tiny_transformer, train
from tests.optim.test_lora_groups import Net, loss
from tests.optim.test_radamw import point, regression, run
from torchlr import geometry as g
from torchlr import nn as lr
from torchlr import optim


def power(A, exponent):
    values, vectors = torch.linalg.eigh(A)
    return vectors * values**exponent @ vectors.T


def rough_polar(A):
    U, s, Vh = torch.linalg.svd(A, full_matrices=False)
    s = s / s.norm()
    for _ in range(5):
        s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
    return U * s @ Vh


def reference(factors, gradient_of, rate, steps, eigenvectors):
    """The rule with P and Q as whole matrices, and exact decompositions."""
    sides, rank = [len(X) for X in factors], factors[0].shape[1]
    momenta, diagonals, leading = [0, 0], [torch.zeros(n).double() for n in sides], [0, 0]
    inner = [torch.eye(n).double() for n in sides]
    for step in range(1, steps + 1):
        (G, H), weight, damping = factors, 0.01 / (1 - 0.99**step), 0.03 + 2 / step
        gradients = gradient_of(step) @ H, gradient_of(step).T @ G
        scaled = [X * (d + damping).sqrt()[:, None] for X, d in zip(factors, diagonals, strict=True)]
        weights, factors = [Y.T @ middle @ Y for Y, middle in zip(scaled, inner, strict=True)][::-1], []
        for i, (X, n) in enumerate(zip((G, H), sides, strict=True)):
            gradient = gradients[i] / torch.cat(gradients).norm()
            surprise, momenta[i] = gradient - momenta[i], 0.8 * momenta[i] + 0.2 * gradient
            C = power(weights[i] / weights[i].norm() + 0.01 * torch.eye(rank), -0.5)
            sample = surprise @ C @ C @ surprise.T
            sample = n * sample / sample.trace()
            diagonals[i] = (1 - weight) * diagonals[i] + weight * sample.diagonal()
            S = (diagonals[i] + damping).sqrt()
            if eigenvectors:
                values, vectors = torch.linalg.eigh((1 - weight) * leading[i] + weight * sample / S.outer(S))
                leading[i] = vectors[:, -eigenvectors:] * values[-eigenvectors:] @ vectors[:, -eigenvectors:].T
                inner[i] = leading[i] + (1 + damping - leading[i].trace() / n) * torch.eye(n)
            root = power(inner[i] * S.outer(S), -0.5)
            D = root @ rough_polar(root @ (0.8 * momenta[i] + 0.2 * gradient) @ C) @ C
            factors.append(X - rate * max(sides[0] / sides[1], 1) ** 0.5 * rank**0.5 * D / D.norm())
    return torch.cat(factors)


@pytest.mark.parametrize(
    ("sides", "eigenvectors", "tolerance"), [((30, 20), 0, 0.01), ((9, 12), 16, 0.01), ((40, 30), 4, 0.05)]
)
def test_it_follows_the_dense_reference(sides, eigenvectors, tolerance):
    """Four directions on each side stand out. With fewer eigenvectors than rows, they are tracked and not exact."""
    W, shapes = point(g.TwoFactor(*sides, 4)), [torch.eye(n) + normal(n, 4) @ normal(4, n, seed=1) for n in sides]
    start = W.detach().clone()

    def gradient_of(step):
        return shapes[0] @ normal(*sides, seed=step) @ shapes[1].T

    expected = reference(W.geometry.factors(start), gradient_of, 0.05, 30, eigenvectors)
    optimizer = optim.RMuon([{"params": [W], "eigenvectors": eigenvectors}])
    run(optimizer, lambda step: (W.dense() * gradient_of(step)).sum(), 30, 1)
    assert relative_error(W - start, expected - start) < tolerance
    unlike = reference(W.geometry.factors(start), gradient_of, 0.05, 30, 0 if eigenvectors else 4)
    assert relative_error(W - start, unlike - start) > 0.2


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has Muon from 2.9")
@pytest.mark.parametrize("shape", [(12, 7), (7, 12)])
def test_dense_matrices_take_torchs_muon_step_for_gradients_of_one_length(shape):
    ends = []
    for make in (optim.RMuon, lambda params, **options: torch.optim.Muon(params, 0.05, momentum=0.8, **options)):
        optimizer = make([W := nn.Parameter(normal(*shape).float())], weight_decay=0.1)
        for seed in range(5):
            W.grad = (E := normal(*shape, seed=seed + 1).float()) / E.norm()
            optimizer.step()
        ends.append(W - normal(*shape))
    assert relative_error(*ends) < 0.03  # Its products are in bfloat16.


@pytest.mark.parametrize(("shape", "rate"), [((), 0.01), ((30,), 0.01), ((400,), 0.005), ((7, 1600), 0.0025)])
def test_other_parameters_take_adamws_step(shape, rate):
    x, y = (nn.Parameter(normal(*shape)) for _ in range(2))
    run(optim.RMuon([{"params": [x], "matrices": False}], weight_decay=0.1), lambda step: (x * step).cos().sum(), 5)
    run(torch.optim.AdamW([y], rate, (0.8, 0.99), weight_decay=0.1), lambda step: (y * step).cos().sum(), 5)
    assert relative_error(x, y) < 1e-14


def ways(model):
    """The names of the trainable parameters that took each kind of step."""
    optimizer = optim.RMuon(model)
    for parameter in model.parameters():
        parameter.grad = torch.ones_like(parameter) if parameter.requires_grad else None
    optimizer.step()
    found = {"sketch": set(), "diagonal": set(), "momentum": set(), "exp_avg": set()}
    for name, parameter in model.named_parameters():
        if state := optimizer.state.get(parameter):
            found[next(key for key in found if key in state)].add(name)
    return list(found.values())


def test_it_sorts_the_parameters_of_a_model():
    model = nn.ModuleDict(
        {
            "table": nn.Embedding(9, 4),
            "conv": nn.Conv2d(4, 4, 2, bias=False),
            "depthwise": nn.Conv2d(4, 4, 2, groups=4, bias=False),
            "attention": nn.MultiheadAttention(4, 2, bias=False),
            "norm": nn.LayerNorm((3, 4), bias=False),
            "tied": nn.Linear(4, 9, bias=False),
            "low": lr.LowRankLinear(4, 4, 2),
            "head": nn.Linear(4, 2, bias=False),
        }
    )
    model.tied.weight, model.conv.positions = model.table.weight, nn.Parameter(torch.ones(3, 4))
    assert ways(model) == [
        {"low.point"},
        set(),
        {"conv.weight", "attention.in_proj_weight", "attention.out_proj.weight"},
        {"table.weight", "depthwise.weight", "norm.weight", "low.bias", "head.weight", "conv.positions"},
    ]


def test_it_sorts_a_language_model_and_its_adapters():
    *_, matrices, others = ways(tiny_transformer())
    assert matrices and all("_proj" in name for name in matrices) and not any("_proj" in name for name in others)
    config = peft.LoraConfig(r=2, target_modules=["q_proj"], modules_to_save=["lm_head"])
    ours = lr.add_adapters(tiny_transformer(), "q_proj", 2, modules_to_save="lm_head")
    for model in (peft.get_peft_model(tiny_transformer(), config), ours):
        sketched, diagonal, matrices, others = ways(model)
        assert not sketched and not matrices and len(others) == 1 and all("q_proj" in name for name in diagonal)


def test_a_factor_with_a_frozen_partner_takes_adamws_step():
    model = peft.get_peft_model(Net(), peft.LoraConfig(r=2, target_modules=["conv"]))
    model.conv.lora_A.requires_grad_(False)
    assert ways(model) == [set(), set(), set(), {"base_model.model.conv.lora_B.default.weight"}]


@pytest.mark.parametrize("library", ["torchlr", "peft"])
def test_alpha_changes_nothing(library):
    outputs = []
    for alpha in (1, 32):
        torch.manual_seed(0)
        if library == "peft":
            config = peft.LoraConfig(r=2, lora_alpha=alpha, target_modules=["conv", "linear"])
            model = peft.get_peft_model(Net(), config)
        else:
            model = lr.add_adapters(Net(), ["table", "conv", "linear"], 2, alpha)
        before = loss(model.double())
        outputs.append(train(model, optim.RMuon(model), 20, loss)(torch.arange(12)))
    assert relative_error(*outputs) < 1e-6 and loss(model) < 0.97 * before


@given(*[st.integers(1, 20)] * 3, st.sampled_from([0, 1e-12, 1, 1e6]), st.integers(1, 3))
def test_each_column_moves_by_the_rate_whatever_the_factors(n, m, rank, size, batch):
    W = point(g.TwoFactor(n, m, rank := min(rank, n, m)), torch.float32)
    W.data[:n] *= size
    optimizer, cost, length = optim.RMuon([W], 0.03), regression(W, batch), 0.03 * (rank * max(n / m, 1)) ** 0.5
    for step in range(6):
        before = W.detach().clone()
        run(optimizer, cost, 1, step)
        G, H = W.geometry.factors(W.detach() - before)
        assert G.isfinite().all() and H.norm() < 1.001 * length
        assert size > 1 or G.norm() == pytest.approx(length, rel=1e-3)


@over(GEOMETRIES)
def test_it_descends_on_every_geometry_whatever_the_scale_of_the_loss(space):
    cost, ends = smooth_cost(space), []
    for scale in (1.0, 1e4):
        before = cost(W := point(space)).item()
        run(optim.RMuon([W], eps=1e-12, maximize=True), lambda _, W=W, scale=scale: -scale * cost(W), 10)
        assert space.contains(W) and cost(W) < before
        ends.append(W.dense())
    assert relative_error(*ends) < 1e-5


def test_it_finds_the_truncated_svd():
    """From afar and without noise. A metric learned from uncentred gradients is still 90% off at the end."""
    target, W = normal(12, 3, seed=1) @ normal(3, 9, seed=2) + 0.1 * normal(12, 9, seed=3), point(g.TwoFactor(12, 9, 3))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer := optim.RMuon([W], 0.1), 300)
    for _ in range(300):
        run(optimizer, lambda _: (W.dense() - target).square().sum(), 1)
        schedule.step()
    assert relative_error(W.dense(), W.geometry.dense(W.geometry.from_dense(target))) < 5e-3


def test_state_is_linear_in_the_sides():
    optimizer = optim.RMuon([W := point(g.TwoFactor(300, 200, 8))])
    run(optimizer, regression(W), 1)
    assert sum(torch.as_tensor(value).numel() for value in optimizer.state[W].values()) == 500 * (8 + 1 + 16) + 3


def test_momentum_is_carried_as_a_gradient_and_the_metric_is_kept():
    E, optimizer = normal(9, 7, seed=3), optim.RMuon([W := point(g.TwoFactor(9, 7, 4))], 0.0)
    run(optimizer, lambda _: (W.dense() * E).sum(), 2)
    before = copy.deepcopy(optimizer.state[W])
    lr.set_rank(W, 2, optimizer)
    momentum, (gradient,) = optimizer.state[W]["momentum"], torch.autograd.grad((W.dense() * E).sum(), W)
    assert relative_error(momentum / momentum.norm(), gradient / gradient.norm()) < 1e-10
    assert torch.equal(optimizer.state[W]["sketch"], before["sketch"])


def test_weight_decay_shrinks_the_matrix_and_a_padding_row_stays_zero():
    table = lr.LowRankEmbedding(9, 6, 2, padding_idx=3)
    before = table.point.dense().detach()
    train(table, optim.RMuon(table, 0.1, weight_decay=0.5), 2, lambda table: 0 * table.point.sum())
    assert relative_error(table.point.dense(), before * 0.95**2) < 1e-6
    train(table, optim.RMuon(table), 5, lambda table: table(torch.arange(9)).sin().sum())
    assert not table.point[3].any()


def test_a_gradient_scaler_autocast_and_accumulation_change_little():
    model = lr.factorize(tiny_transformer(), 4)
    twin, before, scaler = copy.deepcopy(model), language_loss(model), torch.amp.GradScaler("cpu")
    optimizer = optim.RMuon(twin)
    for _, part in itertools.product(range(8), range(2)):
        with torch.autocast("cpu", torch.bfloat16):
            scaler.scale(language_loss(twin) / 2).backward()
            if part:
                scaler.step(optimizer), scaler.update(), optimizer.zero_grad()
    gain = before - language_loss(train(model, optim.RMuon(model), 8, language_loss))
    assert gain > 0.5 and (before - language_loss(twin)).item() == pytest.approx(gain.item(), rel=0.1)


def test_misuse_is_named():
    W = point(g.TwoFactor(5, 4, 2))
    for options in ({"lr": -1}, {"betas": (0.9, 1)}, {"scale": 0}, {"eigenvectors": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            optim.RMuon([{"params": [W], **options}])
    with pytest.raises(ValueError, match="another kind of optimizer"):
        optim.RMuon([W]).load_state_dict(optim.RAdamW([W]).state_dict())
