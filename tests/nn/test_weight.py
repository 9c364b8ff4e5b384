"""`layer.weight` is the matrix that the layer applies, for whoever reads or writes it."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.nn.test_adapters import shaken
from tests.nn.test_layers import LargestTensor
from tests.nn.zoo import GEOMETRIES, TOKENS, TRANSFORMERS, inputs_of, tiny_transformer, train
from torchlr import nn as lr
from torchlr import optim


def adapted(layer):
    return shaken(lr.add_adapters(layer, None, 2, alpha=5))


class Transposing(nn.Linear):
    """As Falcon's linear layer."""

    def forward(self, input):
        return input @ self.weight.T + self.bias


LAYERS = {
    **{name: lambda m, n, name=name: lr.LowRankLinear(m, n, 3, geometry=name) for name in GEOMETRIES},
    "orthogonal": lr.OrthogonalLinear,
    "adapted": lambda m, n: adapted(nn.Linear(m, n)),
    "adapted low rank": lambda m, n: adapted(lr.LowRankLinear(m, n, 3, geometry="polar")),
    "adapted subclass": lambda m, n: adapted(Transposing(m, n)),
    "adapter": lambda m, n: adapted(nn.Linear(m, n)).adapter,
}
each_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


class Product(torch.autograd.Function):
    """As a fused loss: it takes the weight a slice at a time, and only if that needs a gradient."""

    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x, weight)
        return torch.cat([x @ weight[:2].t(), x @ weight[2:].t()], -1)

    @staticmethod
    def backward(ctx, gradient):
        x, weight = ctx.saved_tensors
        return gradient @ weight, gradient.T @ x if weight.requires_grad else None


READERS = {
    "product": lambda x, layer: x @ layer.weight.T,
    "linear": lambda x, layer: functional.linear(x, layer.weight),
    "by name": lambda x, layer: functional.linear(x, weight=getattr(layer, "weight")),  # noqa: B009
    "einsum": lambda x, layer: torch.einsum("oi,bi->bo", layer.weight, x),
    "rows": lambda x, layer: torch.stack([x @ row for row in layer.weight], 1),
    "dense": lambda x, layer: x @ layer.weight.dense().T,
    "own function": lambda x, layer: Product.apply(x, layer.weight),
    "vmap": lambda x, layer: torch.vmap(lambda row: layer.weight @ row)(x),
}


@each_layer
@pytest.mark.parametrize("sides", [(5, 7), (7, 5)])
def test_every_reader_gets_the_layers_outputs_and_gradients(make, sides):
    layer, x = make(*sides).double(), torch.randn(4, sides[0], dtype=torch.float64)
    points = [p for name, p in layer.named_parameters() if p.requires_grad and name != "bias"]
    expected = layer(x) - (0 if layer.bias is None else layer.bias)
    gradients = torch.autograd.grad(expected.sin().sum(), points)
    assert layer.weight.shape == sides[::-1] and layer.weight.dtype == torch.float64
    for name, read in READERS.items():
        torch.testing.assert_close(output := read(x, layer), expected, msg=name)
        torch.testing.assert_close(torch.autograd.grad(output.sin().sum(), points), gradients, msg=name)
        with torch.inference_mode():
            torch.testing.assert_close(read(x, layer), expected, msg=name)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin.weight, layer.weight) and type(twin) is type(layer)


@pytest.mark.parametrize("make", [make for name, make in LAYERS.items() if name != "orthogonal"])
def test_a_forward_pass_and_plain_reads_form_no_matrix(make):
    layer, x = make(200, 300), torch.randn(2, 200)
    with LargestTensor() as largest:
        assert layer.weight.size() == (300, 200) and layer.weight.device == x.device and layer.weight.requires_grad
        (layer(x) + functional.linear(x, layer.weight) + x @ layer.weight.T).sum().backward()
    assert 0 < largest.size < 3000


@pytest.mark.parametrize("kind", TRANSFORMERS)
def test_in_real_models(kind):
    lr.compress(model := tiny_transformer(kind), ratio=0.8, calibration=inputs_of(kind))
    shaken(lr.add_adapters(model, None, 2, alpha=3, modules_to_save=[]))
    layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear | lr.LowRankLinear)]
    for layer in layers:
        x = torch.randn(3, layer.in_features)
        torch.testing.assert_close(x @ layer.weight.clone().T + (0 if layer.bias is None else layer.bias), layer(x))
    assert len(layers) > 4


@pytest.mark.parametrize(
    ("dense", "function", "inputs"),
    [
        (nn.Conv2d(4, 6, 2, groups=2), lambda x, w, b: functional.conv2d(x, w, b, groups=2), [torch.randn(4, 3, 3)]),
        (nn.Bilinear(3, 4, 2), functional.bilinear, [torch.randn(5, 3), torch.randn(5, 4)]),
        (nn.Embedding(9, 4), lambda x, w, _: functional.embedding(x, w), [torch.arange(9)]),
    ],
)
def test_other_layers_have_the_weight_of_their_dense_counterparts(dense, function, inputs):
    lr.compress(model := nn.Sequential(copy.deepcopy(dense)), 2, targets="0")
    for layer in (model[0], adapted(copy.deepcopy(model[0])), adapted(copy.deepcopy(dense))):
        assert layer.weight.shape == dense.weight.shape
        torch.testing.assert_close(function(*inputs, layer.weight, getattr(layer, "bias", None)), layer(*inputs))


def test_a_weight_that_is_kept_follows_the_layer():
    layer, x = adapted(nn.Linear(5, 4, bias=False)), torch.eye(5)
    weight = layer.weight
    for _ in range(2):
        train(layer, optim.RAdamW(layer.parameters(), 0.1), 1, lambda _, weight=weight: weight.sum())
        with torch.no_grad():
            torch.testing.assert_close(weight.clone(), layer(x).T)
            with lr.without_adapters(layer):
                assert torch.equal(weight, layer.state_dict()["weight"])
    with pytest.raises(ValueError, match="non-leaf"):
        optim.RAdamW([layer.weight])


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.dense, self.low = adapted(Transposing(5, 5)), lr.LowRankLinear(5, 4, 2)

    def forward(self, x):
        G, H = self.low.weight.factors()
        return self.dense(x) @ self.low.weight.T + (self.dense.weight @ H @ G.T).sum() + self.low.weight.dense().sum()


def test_readers_compile_export_and_run_under_torch_func():
    model, x = Reader(), torch.randn(3, 5)
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x))
    torch.testing.assert_close(torch.export.export(model, (x,)).module()(x), model(x))
    values = {name: p.detach() for name, p in model.named_parameters()}
    gradients = torch.func.grad(lambda values: torch.func.functional_call(model, values, x).sum())(values)
    model(x).sum().backward()
    torch.testing.assert_close(gradients["dense.adapter.point"], model.dense.adapter.point.grad)


INITIALIZERS = {
    "normal": lambda weight: nn.init.normal_(weight, std=0.02),
    "data": lambda weight: weight.data.normal_(0, 0.02),
    "truncated": lambda weight: nn.init.trunc_normal_(weight, std=0.02, a=-0.04, b=0.04),
    "xavier": nn.init.xavier_uniform_,
    "kaiming": nn.init.kaiming_uniform_,
    "constant": lambda weight: nn.init.constant_(weight, 0.3),
}


@pytest.mark.parametrize("geometry", ["two_factor", "polar"])
@pytest.mark.parametrize("initialize", INITIALIZERS.values(), ids=INITIALIZERS)
def test_initializers_set_the_size_of_the_matrix(initialize, geometry):
    layer, dense = lr.LowRankLinear(90, 70, 4, geometry=geometry), nn.Linear(90, 70)
    initialize(layer.weight), initialize(dense.weight)
    assert layer(torch.eye(90)).sub(layer.bias).norm().item() == pytest.approx(dense.weight.norm().item(), rel=0.15)
    assert layer.geometry.contains(layer.point)


def test_a_weight_of_zeros_can_learn():
    layer, x = lr.LowRankLinear(8, 8, 8, bias=False), torch.eye(8)
    nn.init.zeros_(layer.weight)
    assert not layer(x).any()
    train(layer, optim.RAdamW(layer.parameters(), 0.05), 60, lambda layer: (layer(x) - x).square().sum())
    assert (layer.weight - x).norm() < 0.3


@pytest.mark.parametrize("make", [make for name, make in LAYERS.items() if name != "adapted low rank"])
def test_writes_reach_the_layer_or_raise(make):
    layer, x = make(7, 6), torch.eye(7)
    before = layer.weight.clone()
    try:
        layer.weight.data[2].zero_()
        with torch.no_grad():
            layer.weight.mul_(2)
    except ValueError:
        assert isinstance(layer, lr.OrthogonalLinear)
        nn.init.orthogonal_(layer.weight)
        assert not torch.allclose(layer.weight, before) and layer.point.geometry.contains(layer.point)
        return
    expected = 2 * before.index_fill(0, torch.tensor(2), 0)
    torch.testing.assert_close((layer(x) - layer(0 * x)).T, expected, atol=1e-4, rtol=1e-4)
    if isinstance(layer, lr.LowRankLayer):
        with pytest.raises(ValueError, match="cannot take them"):
            nn.init.eye_(layer.weight)
        torch.testing.assert_close(layer.weight.clone(), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["two_factor", "adapted"])
def test_assigning_data_sets_the_matrix(name):
    layer, matrix = LAYERS[name](7, 6), torch.randn(6, 2) @ torch.randn(2, 7)
    layer.weight.data = matrix
    torch.testing.assert_close((layer(torch.eye(7)) - layer.bias).T, matrix, atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match="cannot be resized"):
        layer.weight.data = matrix[:3]


def test_weights_are_tied_by_assignment():
    table, head = lr.LowRankEmbedding(9, 4, 2), lr.LowRankLinear(4, 9, 2)
    head.weight = table.weight
    assert head.point is table.point
    (dense := nn.Linear(4, 9)).weight = nn.Parameter(table.weight.data)
    assert type(dense.weight) is nn.Parameter and torch.equal(dense.weight, copy.deepcopy(table.weight))
    with pytest.raises(TypeError, match="cannot share"):
        nn.Linear(4, 9).weight = table.weight
    with pytest.raises(TypeError, match="its `point`"):
        head.weight = nn.Linear(4, 9).weight
    with pytest.raises(ValueError, match="cannot be replaced"):
        adapted(nn.Linear(4, 9)).weight = nn.Linear(4, 9).weight


@pytest.mark.parametrize("targets", ["embed_tokens", "lm_head", None, "compressed"])
def test_transformers_can_tie_weights_again(targets):
    model = tiny_transformer("tied llama")
    lr.compress(model, 3, targets="*") if targets == "compressed" else shaken(lr.add_adapters(model, targets, 2))
    expected, parameters = model(TOKENS).logits, list(map(id, model.parameters()))
    model.tie_weights()
    assert torch.equal(model(TOKENS).logits, expected) and list(map(id, model.parameters())) == parameters


def test_accelerate_moves_the_base_weight_without_the_update():
    from accelerate.utils import set_module_tensor_to_device

    layer, x = adapted(nn.Linear(5, 4)), torch.randn(3, 5)
    expected = layer(x)
    set_module_tensor_to_device(layer, "weight", torch.device("cpu", 1))
    assert torch.equal(layer(x), expected) and not dict(layer.named_parameters())["weight"].requires_grad


@pytest.mark.parametrize("hook_first", [False, True])
def test_accelerates_wrapper_of_forward_sees_the_update_once(hook_first):
    from accelerate.hooks import AlignDevicesHook, add_hook_to_module

    layer, x = nn.Linear(5, 4), torch.randn(3, 5)
    steps = [adapted, lambda layer: add_hook_to_module(layer, AlignDevicesHook("cpu"))]
    for step in reversed(steps) if hook_first else steps:
        step(layer)
    state = layer.state_dict()
    expected = functional.linear(x, state["weight"] + 2.5 * layer.adapter.point.dense(), state["bias"])
    torch.testing.assert_close(layer(x), expected)
    torch.testing.assert_close(lr.merge_adapters(layer)(x), expected)
