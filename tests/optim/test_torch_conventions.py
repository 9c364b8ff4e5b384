"""The optimizers and `ManifoldParameter` behave as `torch.optim` users expect."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

from tests.catalogue import generator, normal, relative_error
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g

CLOSURE_OPTIMIZERS = [optim.RCG, optim.RLBFGS, optim.RTR]
OPTIMIZERS = [*CLOSURE_OPTIMIZERS, lambda params: optim.RSGD(params, 0.02, momentum=0.8, nesterov=True)]


class Problem:
    def __init__(self, make, dtype=torch.float64, imbalance=1.0):
        space = g.TwoFactor(8, 6, 2)
        G, H = space.factors(space.random(generator(), dtype))
        self.W = ManifoldParameter(space.pack(G * imbalance, H / imbalance), space)
        self.bias, self.unused = (nn.Parameter(torch.zeros(6, dtype=dtype)) for _ in range(2))
        self.frozen = nn.Parameter(torch.ones(1, dtype=dtype), requires_grad=False)
        self.parameters = [self.frozen, self.W, self.bias, self.unused]
        self.optimizer = make(self.parameters)

    def closure(self):
        self.optimizer.zero_grad()
        loss = (self.W.dense() + self.bias * self.frozen - normal(8, 6, seed=1).to(self.W)).square().sum()
        loss.backward()
        return loss

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(self.closure)
        return self


@pytest.mark.parametrize("make", OPTIMIZERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_five_steps_saved_and_five_more_equal_ten(make, dtype):
    first, second, file = Problem(make, dtype).steps(5), Problem(make, dtype), io.BytesIO()
    torch.save([first.optimizer.state_dict(), [p.detach() for p in first.parameters]], file)
    file.seek(0)
    state, values = torch.load(file)
    second.optimizer.load_state_dict(state)
    for parameter, value in zip(second.parameters, values, strict=True):
        parameter.data.copy_(value)
    assert torch.equal(second.steps(5).W, first.steps(5).W)
    assert first.frozen == 1 and not first.unused.any()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": 0.9},
        {"momentum": 0.9, "nesterov": True},
        {"momentum": 0.9, "dampening": 0.3, "maximize": True, "foreach": True},
        {"momentum": 0.9, "fused": True},
    ],
)
def test_rsgd_is_sgd_on_plain_parameters(options):
    results = []
    for kind in (optim.RSGD, torch.optim.SGD):
        x = nn.Parameter(normal(5))
        optimizer = kind([x], lr=0.1, weight_decay=0.1, **options)
        schedule = torch.optim.lr_scheduler.StepLR(optimizer, 2)
        for _ in range(6):
            optimizer.zero_grad()
            x.cos().sum().backward()
            optimizer.step()
            schedule.step()
        results.append(x)
    assert torch.equal(*results)


def test_dampening_and_maximize_mean_on_a_manifold_what_they_mean_to_sgd():
    """The geometry of Y Yᵀ is flat in Y."""
    W = ManifoldParameter(normal(4, 2), g.PSDFlat(4, 2))
    Y = nn.Parameter(normal(4, 2))
    for x, kind in ((W, optim.RSGD), (Y, torch.optim.SGD)):
        optimizer = kind([{"params": [x], "maximize": True}], 0.1, momentum=0.9, dampening=0.4)
        for _ in range(4):
            optimizer.zero_grad()
            (x @ x.T).cos().sum().backward()
            optimizer.step()
    assert relative_error(W, Y) < 1e-14
    with pytest.raises(TypeError, match="give dampening by name"):
        optim.RSGD([W], 0.1, 0.9, 0.4)


@pytest.mark.parametrize("make", [optim.RAdamW, OPTIMIZERS[-1]])
def test_hooks_decide_what_is_loaded_and_have_the_last_word(make):
    source, target = Problem(make, torch.bfloat16).steps(2), Problem(make, torch.bfloat16)
    key = source.optimizer._momentum_key
    saved = source.optimizer.state_dict()
    with target.optimizer.register_load_state_dict_pre_hook(lambda _, wrapped: wrapped["inside"]):
        target.optimizer.load_state_dict({"inside": saved})
    assert torch.equal(target.optimizer.state[target.W][key], source.optimizer.state[source.W][key])
    target.optimizer.register_load_state_dict_post_hook(lambda optimizer: optimizer.state.clear())
    target.optimizer.load_state_dict(saved)
    assert not target.optimizer.state


@pytest.mark.parametrize("make", [lambda params: optim.RAdamW(params, 0.01), lambda params: optim.RSGD(params, 0.02)])
@pytest.mark.parametrize("space", [g.Embedded(8, 7, 3), g.Tucker((5, 4, 3), 2, "embedded")], ids=repr)
def test_averaged_weights_are_nearer_than_the_last_ones(make, space):
    W = ManifoldParameter(space.random(generator(), torch.float64), space)
    optimizer, target, history = make([W]), W.dense().detach(), []
    for seed in range(60):
        optimizer.zero_grad()
        (W.dense() - target - normal(*target.shape, seed=seed + 1)).square().sum().backward()
        optimizer.step()
        history.append(W.detach().clone())
    live = sum(relative_error(space.dense(x), target) for x in history) / len(history)
    assert relative_error(space.dense(torch.stack(history).mean(0)), target) < live


@pytest.mark.parametrize("space", [g.TwoFactor(5, 4, 2), g.Embedded(5, 4, 2), g.PSDFlat(4, 2), g.SPD(3)], ids=repr)
def test_weight_decay_shrinks_the_matrix(space):
    W = ManifoldParameter(space.random(generator(), torch.float64), space)
    before, W.grad = W.dense().detach().clone(), torch.zeros_like(W)
    optim.RSGD([W], lr=0.1, weight_decay=0.5).step()
    assert relative_error(W.dense(), before / 1.05) < 1e-12


@pytest.mark.parametrize("make", CLOSURE_OPTIMIZERS)
@pytest.mark.parametrize("fault", ["raises", "nan"])
def test_a_fault_at_trial_points_leaves_the_parameters(make, fault):
    problem = Problem(make).steps(1)
    before, calls = problem.W.detach().clone(), []

    def closure():
        calls.append(None)
        if len(calls) > 1 and fault == "raises":
            raise RuntimeError("out of data")
        return problem.closure() * (1 if len(calls) == 1 else torch.nan)

    if fault == "raises":
        with pytest.raises(RuntimeError, match="out of data"):
            problem.optimizer.step(closure)
    else:
        problem.optimizer.step(closure)
    assert torch.equal(problem.W, before)


@pytest.mark.parametrize("make", OPTIMIZERS)
def test_balancing_does_not_change_the_course_of_training(make):
    plain, balanced = Problem(make, imbalance=3.0).steps(2), Problem(make, imbalance=3.0).steps(2)
    optim.balance(balanced.optimizer, every=1)
    G, H = balanced.steps(3).W.factors()
    assert relative_error(G.T @ G, H.T @ H) < 1e-10
    assert relative_error(balanced.W.dense(), plain.steps(3).W.dense()) < 1e-5


def test_annealed_step_size():
    optimizer = optim.RSGD([nn.Parameter(torch.zeros(1))], lr=0.6)
    schedule, rates = optim.AnnealedLR(optimizer, half_life=2), []
    for _ in range(3):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        schedule.step()
    assert rates == pytest.approx([0.6, 0.4, 0.3])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_copies_keep_the_geometry_and_the_state(clone):
    problem = Problem(optim.RCG).steps(2)
    twin = clone(problem)
    assert type(twin.W) is ManifoldParameter and twin.W.geometry == problem.W.geometry
    assert twin.W.data_ptr() != problem.W.data_ptr()
    assert torch.equal(twin.steps(2).W, problem.steps(2).W)


def test_misuse_is_named():
    x = nn.Parameter(torch.ones(3))
    with pytest.raises(TypeError, match="needs a closure"):
        optim.RCG([x]).step()
    with pytest.raises(ValueError, match="backward"):
        optim.RCG([x]).step(x.sum)
    with pytest.raises(ValueError, match="unknown beta"):
        optim.RCG([x], beta="pr")
    with pytest.raises(ValueError, match="no lr"):
        optim.RTR([{"params": [x], "lr": 0.1}])
    with pytest.raises(TypeError, match="unknown option 'beta'"):
        optim.minimize(x.sum, [x], "rtr", beta="none")
    with pytest.raises(ValueError, match="not finite at the start"):
        optim.minimize(lambda: (x - 2).log().sum(), [x])
    with pytest.raises(ValueError, match="not a point of Sphere"):
        optim.minimize(x.sum, [ManifoldParameter(x, g.Sphere(3))])
    with pytest.raises(ValueError, match="has shape"):
        ManifoldParameter(torch.ones(4, 3), g.TwoFactor(4, 3, 2))
