"""`RAdamW`, and what it shares with `RSGD`."""

import copy
import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.catalogue import GEOMETRIES, generator, normal, over, relative_error, represented, smooth_cost
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g

OPTIMIZERS = {
    "RAdamW": lambda params: optim.RAdamW(params, 0.02, weight_decay=0.1),
    "RSGD": lambda params: optim.RSGD(params, 0.02, momentum=0.9, weight_decay=0.1),
}
both = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)


def point(space, dtype=torch.float64, seed=0):
    return ManifoldParameter(space.random(generator(seed), dtype), space)


def run(optimizer, loss, steps, first=0):
    for step in range(first, first + steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()


def regression(W, batch=8):
    """A new minibatch at every step."""
    space = W.geometry
    truth = (normal(space.n, space.rank, seed=1) @ normal(space.rank, space.m, seed=2)).to(W) / space.rank**0.5
    return lambda step: ((W.dense() - truth) @ normal(space.m, batch, seed=100 + step).to(W)).square().mean()


def mixing(rank, condition, seed=7):
    U, _, Vh = torch.linalg.svd(normal(rank, rank, seed=seed))
    return U * condition ** torch.linspace(-0.5, 0.5, rank).double() @ Vh


def mixed(W, M):
    G, H = W.factors()
    return ManifoldParameter(W.geometry.pack(G @ M, H @ M.inverse().mT), W.geometry)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
@pytest.mark.parametrize(
    "options",
    [{}, {"amsgrad": True, "maximize": True}, {"foreach": True, "betas": (0.5, 0.9), "eps": 1e-3}, {"fused": True}],
    ids=str,
)
def test_it_is_adamw_on_plain_parameters(options, dtype):
    results = []
    for kind in (optim.RAdamW, torch.optim.AdamW):
        x = nn.Parameter(normal(5).to(torch.float32 if "fused" in options else dtype))
        optimizer = kind([x, nn.Parameter(torch.ones(1))], 0.1, **options)
        run(optimizer, lambda step, x=x: (x * step).cos().abs().sum(), 6)
        results.append((x, optimizer.state[x]))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@both
@pytest.mark.parametrize("start", ["random", "zero G", "zero H"])
@pytest.mark.parametrize("steps", [20, 80])
def test_training_does_not_depend_on_the_factors(make, start, steps):
    W = point(g.TwoFactor(30, 20, 4))
    if start != "random":
        W.geometry.factors(W.data)["GH".index(start[-1])].zero_()
    twin = mixed(W, mixing(4, 1000))
    for each in (W, twin):
        run(make([each]), regression(each), steps)
    assert relative_error(twin.dense(), W.dense()) < 1e-7


def test_unequal_factors_train_alike_in_float32():
    W = point(g.TwoFactor(30, 20, 4))
    twins = [ManifoldParameter(x.float(), W.geometry) for x in (W, mixed(W, mixing(4, 1000)))]
    for each in twins:
        run(optim.RAdamW([each], 0.02), regression(each), 20)
    assert relative_error(twins[1].dense(), twins[0].dense()) < 0.02


def test_first_step_against_dense_algebra():
    W, E, lr = point(g.TwoFactor(9, 7, 3)), normal(9, 7, seed=3), 1e-7
    before = W.dense().detach()
    run(optim.RAdamW([W], lr, eps=0, weight_decay=0), lambda _: (W.dense() * E).sum(), 1)
    U, s, Vh = torch.linalg.svd(before)
    U, V = U[:, :3], Vh[:3].T

    def whitened(Z):
        Z = Z / Z.square().mean(1, keepdim=True).sqrt()
        values, vectors = torch.linalg.eigh(Z.T @ Z / len(Z))
        return Z @ vectors / (values + 0.251).sqrt() @ vectors.T

    expected = (1 + s.square().sum() / 3) ** 0.25 * (whitened(E @ V) @ V.T + U @ whitened(E.T @ U).T)
    assert relative_error((before - W.dense()) / lr, expected) < 1e-5


@over(GEOMETRIES)
@pytest.mark.parametrize("amsgrad", [False, True])
def test_it_descends_on_every_geometry_whatever_the_scale_of_the_loss(space, amsgrad):
    cost, ends = smooth_cost(space), []
    for scale in (1.0, 1e4):
        W = point(space)
        before = cost(W).item()
        run(optim.RAdamW([W], 0.02, eps=1e-12, amsgrad=amsgrad), lambda _, W=W, scale=scale: scale * cost(W), 10)
        assert space.contains(W) and cost(W) < before
        ends.append(represented(space, W))
    assert relative_error(*ends) < 1e-5


@over([kind(12, 9, 3) for kind in (g.TwoFactor, g.ThreeFactor, g.Embedded, g.Polar, g.SubspaceProjection)])
def test_it_finds_the_truncated_svd(space):
    target = normal(12, 3, seed=1) @ normal(3, 9, seed=2) + 0.1 * normal(12, 9, seed=3)
    W = ManifoldParameter(space.from_dense(target + 2 * normal(12, 9, seed=4)), space)
    optimizer = optim.RAdamW([W], 0.1, weight_decay=0, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 250)
    for _ in range(250):
        run(optimizer, lambda _: -(W.dense() - target).square().sum(), 1)
        schedule.step()
    assert relative_error(W.dense(), space.dense(space.from_dense(target))) < 5e-3


@both
@given(st.integers(1, 8), st.integers(1, 8), st.integers(1, 8), st.sampled_from([0.0, 1e-12, 1e-4, 1.0]), st.booleans())
def test_near_a_lower_rank_steps_stay_small(make, n, m, rank, size, shrink_G):
    """One sample a step leaves the factors short of full rank, which is where r x r inverses blow up."""
    W = point(g.TwoFactor(n, m, min(rank, n, m)), torch.float32)
    W.geometry.factors(W.data)[0 if shrink_G else 1].mul_(size)
    optimizer, loss = make([W]), regression(W, batch=1)
    for step in range(12):
        before = W.dense().detach()
        run(optimizer, loss, 1, step)
        assert 0 < (W.dense() - before).norm() < 3


@both
@over([g.TwoFactor(8, 6, 2), g.Polar(8, 6, 2)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_five_steps_saved_and_five_more_equal_ten(make, space, dtype):
    W = point(space, dtype)
    run(optimizer := make([W]), regression(W), 5)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = make([twin := copy.deepcopy(W)])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    run(optimizer, regression(W), 5, 5)
    run(resumed, regression(twin), 5, 5)
    assert torch.equal(W, twin)
    kinds = {value.dtype for value in resumed.state[twin].values() if isinstance(value, torch.Tensor)}
    assert kinds == {torch.promote_types(dtype, torch.float32)}


def test_steps_below_the_spacing_of_bfloat16_add_up():
    low = point(g.TwoFactor(8, 6, 2), torch.bfloat16)
    high = ManifoldParameter(low.data.float(), low.geometry)
    start = high.dense().detach()
    for W in (low, high):
        run(optim.RAdamW([W], 1e-3), regression(W), 70)
    assert relative_error(low.dense().float() - start, high.dense() - start) < 0.1


def test_points_that_step_together_move_as_they_would_alone():
    spaces = [g.TwoFactor(8, 6, 2), g.TwoFactor(5, 9, 2), g.TwoFactor(7, 7, 3), g.TwoFactor(4, 4, 2)]
    together = [point(space, seed=seed) for seed, space in enumerate(spaces)]
    together[1].data[:5] = 0
    alone = copy.deepcopy(together)
    run(optim.RAdamW(together, 0.02), lambda step: sum(regression(W)(step) for W in together), 12)
    for W, expected in zip(together, alone, strict=True):
        run(optim.RAdamW([expected], 0.02), regression(expected), 12)
        assert relative_error(W.dense(), expected.dense()) < 1e-10


def test_balancing_carries_the_state():
    W = mixed(point(g.TwoFactor(8, 6, 3)), mixing(3, 30))
    twin = copy.deepcopy(W)
    optim.balance(optimizer := optim.RAdamW([twin], 0.02), every=3)
    run(optimizer, regression(twin), 12)
    run(optim.RAdamW([W], 0.02), regression(W), 12)
    G, H = twin.factors()
    assert relative_error(G.T @ G, H.T @ H) < 1e-10 and relative_error(twin.dense(), W.dense()) < 1e-10


def test_factors_changed_behind_its_back_do_no_harm():
    W = point(g.TwoFactor(8, 6, 3))
    run(optimizer := optim.RAdamW([W], 0.01), regression(W), 10)
    W.data.copy_(mixed(W, mixing(3, 1e4)))
    before = W.dense().detach()
    run(optimizer, regression(W), 1)
    assert relative_error(W.dense(), before) < 0.05


@over([g.TwoFactor(5, 4, 2), g.Embedded(5, 4, 2), g.PSDFlat(4, 2), g.SPD(3)])
def test_without_a_gradient_only_weight_decay_acts(space):
    W = point(space)
    before = W.dense().detach().clone()
    run(optim.RAdamW([W], 0.1, weight_decay=0.5), lambda _: 0 * W.sum(), 2)
    assert relative_error(W.dense(), before * 0.95**2) < 1e-12


@over([g.TwoFactor(5, 4, 2), g.Polar(5, 4, 2)])
def test_nan_spreads_as_under_adamw_but_not_to_other_points(space):
    W, other = point(space), point(space)
    run(optim.RAdamW([W, other]), lambda _: W.sum() * torch.nan + other.dense().sum(), 4)
    assert W.isnan().any() and space.contains(other)


def test_misuse_is_named():
    W = point(g.TwoFactor(5, 4, 2))
    for options in ({"lr": -1}, {"betas": (0.9, 1)}, {"eps": torch.nan}, {"capturable": True}):
        with pytest.raises(ValueError, match=next(iter(options))):
            optim.RAdamW([W], **options)
    run(adamw := torch.optim.AdamW([W]), regression(W), 1)
    (optimizer := optim.RAdamW([W])).load_state_dict(adamw.state_dict())
    with pytest.raises(ValueError, match="saved by AdamW"):
        optimizer.step()
    W.data = W.data.flatten()
    with pytest.raises(ValueError, match="flattened or sharded"):
        optim.RAdamW([W])


def test_a_three_factor_gradient_keeps_its_digits_near_a_lower_rank():
    """Errors there made the loss spike whenever the rank was above the target's."""
    space, E = g.ThreeFactor(12, 9, 3), normal(12, 9, seed=3)
    U, _, V = space.factors(space.random(generator(), torch.float64))
    x = space.pack(U, mixing(3, 1) * torch.tensor([1, 0.5, 1e-4]) @ mixing(3, 1, seed=8), V).float()
    egrad = torch.autograd.functional.vjp(space.dense, x, E.float())[1]
    exact = space.gradient(x.double(), egrad.double())
    assert space.norm(x.double(), space.gradient(x, egrad) - exact) < 0.01 * space.norm(x.double(), exact)
