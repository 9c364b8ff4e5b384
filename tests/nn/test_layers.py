"""Each layer computes what its `torch.nn` counterpart would with the dense weight."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.catalogue import normal
from tests.nn.zoo import GEOMETRIES, train
from torchlr import nn as lr
from torchlr import optim

every_geometry = pytest.mark.parametrize("geometry", GEOMETRIES)


def assert_same_function(layer, dense, *inputs):
    """In value, and in the gradient that reaches the factors."""
    weights = {"weight": layer.weight.dense().reshape(dense.weight.shape)}
    if layer.bias is not None:
        weights["bias"] = layer.bias
    outputs = layer(*inputs), torch.func.functional_call(dense, weights, inputs)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y.cos().sum() + y.sum(), layer.point) for y in outputs))


@every_geometry
@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 6), st.lists(st.integers(0, 3), max_size=2), st.booleans())
def test_linear_and_bilinear(geometry, m, n, rank, batch, bias):
    options = {"bias": bias, "geometry": geometry, "dtype": torch.float64}
    x, y, rank = normal(*batch, m), normal(*batch, n, seed=1), min(rank, m, n)
    assert_same_function(lr.LowRankLinear(m, n, rank, **options), nn.Linear(m, n, bias), x)
    if x.numel():
        assert_same_function(lr.LowRankBilinear(m, n, 2, rank, **options), nn.Bilinear(m, n, 2, bias), x, y)


@pytest.mark.parametrize("geometry", ["two_factor", "polar"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stride": 2, "padding": (1, 2), "bias": False},
        {"padding": "same", "dilation": 2, "padding_mode": "reflect"},
        {"groups": 2, "padding": 1, "padding_mode": "circular"},
        {"groups": 4},
    ],
    ids=str,
)
def test_convolution(geometry, options):
    layer = lr.LowRankConv2d(4, 8, (3, 2), 3, geometry=geometry, dtype=torch.float64, **options)
    for x in (normal(2, 4, 7, 6), normal(4, 7, 6)):
        assert_same_function(layer, nn.Conv2d(4, 8, (3, 2), **options), x)


@every_geometry
def test_embedding_keeps_its_padding_row_at_zero(geometry):
    layer, ids = (lr.LowRankEmbedding(9, 6, 3, padding_idx=-2, geometry=geometry).double(), torch.arange(18) % 9)
    assert_same_function(layer, nn.Embedding(9, 6, padding_idx=-2), ids.view(2, 9))
    train(layer, optim.RAdamW(layer.parameters(), 0.05), 5, lambda layer: (layer(ids) - 1).square().sum())
    assert layer(torch.tensor(7)).abs().max() < 1e-10


def test_max_norm_shortens_only_long_rows():
    layer, ids = lr.LowRankEmbedding(30, 6, 3, max_norm=2.0), torch.arange(30)
    dense = nn.Embedding.from_pretrained(layer.weight.dense().detach(), max_norm=2.0)
    torch.testing.assert_close(layer(ids), dense(ids))


@pytest.mark.parametrize("geometry", ["psd_flat", "psd_polar"])
def test_mahalanobis(geometry):
    layer, x, y = lr.Mahalanobis(5, 3, geometry=geometry).double(), normal(4, 1, 5), normal(6, 5, seed=1)
    train(layer, optim.RAdamW(layer.parameters(), 0.1), 3, lambda layer: (layer(x, y) - 1).square().mean())
    expected = torch.einsum("ijk,kl,ijl->ij", x - y, layer.weight.dense(), x - y)
    torch.testing.assert_close(layer(x, y), expected)
    torch.testing.assert_close(torch.cdist(layer.transform(x[:, 0]), layer.transform(y)) ** 2, expected)
    root = lr.Mahalanobis(5, squared=False, geometry=geometry, dtype=torch.float64)
    distances = root(y[:, None], y)
    torch.testing.assert_close(distances, torch.cdist(y, y))
    assert torch.autograd.grad(distances.sum(), root.point)[0].isfinite().all()


@pytest.mark.parametrize(("m", "n"), [(3, 7), (7, 3), (4, 4)])
def test_orthogonal_layer_stays_orthogonal(m, n):
    layer = lr.OrthogonalLinear(m, n, bias=False, dtype=torch.float64)
    train(layer, optim.RAdamW(layer.parameters(), 0.1), 5, lambda layer: layer(normal(5, m)).sin().sum())
    values = torch.linalg.svdvals(layer(torch.eye(m).double()))
    torch.testing.assert_close(values, torch.ones(min(m, n)).double())


@every_geometry
def test_new_layers_preserve_variance(geometry):
    options, x = {"rank": 4, "geometry": geometry}, torch.randn(2000, 30)
    outputs = [
        lr.LowRankLinear(30, 70, bias=False, **options)(x),
        lr.LowRankBilinear(30, 30, 5, bias=False, **options)(x, torch.randn(2000, 30)),
        lr.LowRankConv2d(6, 10, 3, bias=False, **options)(torch.randn(20, 6, 12, 12)),
        lr.LowRankEmbedding(200, 30, **options)(torch.arange(200)),
    ]
    assert [output.square().mean().item() for output in outputs] == pytest.approx([1] * 4, rel=0.1)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_meta and not function.is_view:
            self.size = max(self.size, result.numel())
        return result


@every_geometry
def test_nothing_forms_the_full_weight(geometry):
    x, options = torch.randn(2, 200), {"rank": 2, "geometry": geometry}
    with LargestTensor() as largest:
        for layer, inputs in [
            (lr.LowRankLinear(200, 200, **options), [x]),
            (lr.LowRankBilinear(200, 200, 1, **options), [x, x]),
            (lr.LowRankConv2d(200, 200, 1, **options), [x[..., None, None]]),
            (lr.LowRankEmbedding(200, 200, **options), [torch.arange(2)]),
            (lr.Mahalanobis(200, 2), [x, -x]),
        ]:
            layer(*inputs).sum().backward()
            optim.RAdamW(layer.parameters()).step()
    assert 0 < largest.size < 2000


def test_a_layer_placed_in_a_transformer_by_hand_is_not_bypassed():
    block, x = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True), torch.randn(2, 5, 8)
    block.linear1 = lr.LowRankLinear(8, 16, 2)
    expected = block(x)
    with torch.no_grad():
        torch.testing.assert_close(block.eval()(x), expected)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: lr.LowRankLinear(4, 3, 4), ValueError, "rank 4 is impossible"),
        (lambda: lr.LowRankLinear(4, 3, 0), ValueError, "rank must be at least 1"),
        (lambda: lr.LowRankLinear(4.0, 3, 2), TypeError, "in_features"),
        (lambda: lr.LowRankLinear(4, 3, 2, geometry="svd"), ValueError, "unknown geometry"),
        (lambda: lr.LowRankEmbedding(4, 3, 2, sparse=True), ValueError, "sparse"),
        (lambda: lr.LowRankEmbedding(4, 3, 2, padding_idx=4), ValueError, "padding_idx"),
        (lambda: lr.LowRankConv2d(4, 3, 2, 1, groups=2), ValueError, "divisible by groups"),
        (lambda: lr.Mahalanobis(4, 5), ValueError, "rank 5"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
