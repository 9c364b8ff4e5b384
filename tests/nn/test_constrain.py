"""Existing weights as points of manifolds, and starts that are off them."""

import copy
import pickle
import warnings

import pytest
import scipy.linalg
import torch
from torch import nn

from tests.catalogue import normal, relative_error, smooth_cost
from tests.nn.zoo import geometries, on_their_manifolds, train
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g
from torchlr.nn import OrthogonalLinear, constrain

LAYERS = {
    "wide": (lambda: nn.Linear(7, 3), (4, 7)),
    "tall": (lambda: nn.Linear(3, 7), (4, 3)),
    "wide convolution": (lambda: nn.Conv2d(2, 3, 2), (4, 2, 3, 3)),
    "tall convolution": (lambda: nn.Conv1d(2, 7, 2), (4, 2, 3)),
}
NEAREST = {
    "orthogonal": lambda W: torch.from_numpy(scipy.linalg.polar(W)[0]),
    "subspace": lambda W: torch.from_numpy(scipy.linalg.polar(W)[0]),
    "unit_rows": lambda W: W / W.norm(dim=1, keepdim=True),
    "unit_norm": lambda W: W / W.norm(),
}


@pytest.mark.parametrize("name", NEAREST)
@pytest.mark.parametrize(("make", "shape"), LAYERS.values(), ids=LAYERS)
def test_a_weight_starts_from_the_nearest_point_and_trains_on_the_manifold(make, shape, name):
    model = nn.Sequential(layer := make()).double()
    weight, before, optimizer = layer.weight, layer.weight.detach().flatten(1).clone(), optim.RAdamW(model.parameters())

    def loss(model):
        return (model(normal(*shape)) - 1).square().mean()

    assert constrain(model, "0.weight", name) is model and layer.weight is weight
    assert relative_error(weight.flatten(1), NEAREST[name](before)) < 1e-12
    assert loss(model) > loss(train(model, optimizer, 5, loss))
    assert relative_error(NEAREST[name](weight.detach().flatten(1)), weight.flatten(1)) < 1e-12
    nn.Sequential(make()).load_state_dict(model.state_dict())
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model).to("meta").to_empty(device="cpu")):
        assert geometries(twin) == geometries(model) != {}


def test_a_reshaped_geometry_has_the_right_derivatives():
    space = constrain(nn.Conv2d(2, 3, 2), "weight", "orthogonal").weight.geometry
    assert g.check_gradient(space, smooth_cost(space)) == pytest.approx(2, abs=0.1)
    assert g.check_hessian(space, smooth_cost(space)) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("space", [g.TwoFactor(3, 8, 2), g.Polar(8, 3, 2)], ids=repr)
def test_a_geometry_of_factors_starts_from_the_truncated_svd(space):
    layer = nn.Conv2d(2, 3, 2).double()
    U, s, Vh = torch.linalg.svd(layer.weight.detach().flatten(1))
    constrain(layer, "weight", space)
    assert relative_error(layer.weight.flatten(1), U[:, :2] * s[:2] @ Vh[:2]) < 1e-12
    train(layer, optim.RAdamW(layer.parameters(), 0.1), 3, lambda layer: layer(normal(2, 3, 3)).sum())
    assert list(geometries(layer).values()) == [space] and on_their_manifolds(layer)
    assert torch.linalg.matrix_rank(layer.weight.flatten(1)) == 2


def test_other_parameters_and_geometries():
    rnn, norm, square = nn.RNN(2, 4).bfloat16(), nn.LayerNorm(3), nn.Linear(3, 3)
    nearest = NEAREST["orthogonal"](rnn.weight_hh_l0.detach().float())
    constrain(rnn, "weight_hh_l0", g.Orthogonal(4, "qr"))
    assert relative_error(rnn.weight_hh_l0.float(), nearest) < 0.01
    square.weight.data += 2 * torch.eye(3)
    model = nn.Sequential(constrain(norm, "weight", "positive"), constrain(square, "weight", "positive_definite"))
    for each, loss in (
        (model, lambda m: m(normal(3).float()).sum()),
        (rnn, lambda m: m(normal(3, 2).bfloat16())[1].sum()),
    ):
        assert on_their_manifolds(train(each, optim.RAdamW(each.parameters(), 0.5), 6, loss))
    assert geometries(constrain(nn.Linear(5, 2, device="meta"), "weight", "orthogonal"))


def test_misuse_is_named_and_changes_nothing():
    layer = nn.Linear(4, 3)
    layer.weight.data[0] = 0
    before = layer.weight.detach().clone()
    for name, space, message in [
        ("kernel", "orthogonal", "no parameter 'kernel'"),
        ("weight", "unitary", "unknown geometry"),
        ("weight", g.Stiefel(6, 2), "represents arrays of shape"),
        ("weight", "positive_definite", "represents arrays of shape"),
        ("weight", "positive", "values that are positive"),
        ("weight", "unit_rows", "row is zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            constrain(layer, name, space)
    with pytest.raises(ValueError, match="is tied"):
        constrain(nn.Sequential(layer, nn.ParameterList([layer.weight])), "0.weight", g.TwoFactor(3, 4, 2))
    assert type(layer.weight) is nn.Parameter and torch.equal(layer.weight, before)
    with pytest.raises(ValueError, match="already"):
        constrain(OrthogonalLinear(3, 3), "point", "orthogonal")


@pytest.mark.parametrize("make", [optim.RAdamW, lambda params: optim.RSGD(params, 0.1), optim.RCG])
def test_a_start_off_the_manifold_is_warned_of(make):
    for space in (g.Stiefel(4, 2), g.Batch(g.Positive(2), 4)):
        with pytest.warns(UserWarning, match="the data is not a point of"):
            ManifoldParameter(normal(4, 2), space)
    layer = OrthogonalLinear(2, 4).double()

    def closure():
        (loss := layer(normal(2)).square().sum()).backward()
        return loss

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ManifoldParameter(normal(4, 2), g.Stiefel(4, 2), check=False)
        make(layer.parameters()).step(closure)
    nn.init.normal_(layer.point)
    with pytest.warns(UserWarning, match="a parameter is not a point of Stiefel"):
        make(layer.parameters()).step(closure)
