"""Compression by truncated SVD, and the way back."""

import copy

import pytest
import torch
from torch import nn

from tests.catalogue import normal, relative_error
from tests.nn.zoo import GEOMETRIES, TOKENS, assert_same_weights, language_loss, tiny_transformer, train
from torchlr import nn as lr
from torchlr import optim


def with_spectrum(*values):
    model = nn.Sequential(nn.Linear(12, 20)).double()
    U, V = (torch.linalg.qr(normal(side, len(values))).Q for side in (20, 12))
    model[0].weight.data = U * torch.tensor(values).double() @ V.T
    return model


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(20, 16, padding_idx=3)
        self.conv = nn.Conv2d(4, 6, 2, stride=2, padding=1, groups=2, bias=False)
        self.pair, self.linear = nn.Bilinear(24, 16, 2), nn.Linear(2, 3)

    def forward(self, ids):
        rows = self.table(ids)
        return self.linear(self.pair(self.conv(rows.view(-1, 4, 2, 2)).flatten(1), rows))


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_full_rank_keeps_the_function_and_decompress_the_weights(geometry):
    original, ids = Mixed().double().eval(), torch.arange(20)
    original.linear.requires_grad_(False)
    model, state = copy.deepcopy(original), torch.get_rng_state()
    report = lr.compress(model, rank=99, targets="*", geometry=geometry)
    assert [row.rank for row in report.values()] == [16, 6, 16, 2]
    assert all(isinstance(layer, lr.LowRankLayer) and not layer.training for layer in model.children())
    torch.testing.assert_close(model(ids), original(ids))
    assert_same_weights(lr.decompress(model), original)
    assert repr(model) == repr(original) and torch.equal(state, torch.get_rng_state())
    assert [p.requires_grad for p in model.parameters()] == [p.requires_grad for p in original.parameters()]


@pytest.mark.parametrize(
    ("options", "rank"), [({"rank": 2}, 2), ({"energy": 0.5}, 1), ({"energy": 0.84}, 3), ({"energy": 0.99}, 4)]
)
def test_the_report_gives_the_eckart_young_error(options, rank):
    model = with_spectrum(4, 3, 2, 1)
    before = model[0].weight.detach()
    report = lr.compress(model, **options)
    row = report["0"]
    assert (row.rank, row.parameters_before, row.parameters_after) == (rank, 240, 32 * rank)
    assert row.error == pytest.approx((sum([16, 9, 4, 1][rank:]) / 30) ** 0.5, abs=1e-12)
    assert row.error == pytest.approx(relative_error(model[0].weight.dense(), before), abs=1e-12)
    assert (report.parameters_before, report.parameters_after) == (260, 32 * rank + 20) and "20 x 12" in str(report)


@pytest.mark.parametrize("values", [(0, 0), (2, 0)])
def test_directions_without_a_singular_value_can_still_train(values):
    model, target = with_spectrum(*values), with_spectrum(3, 2, 1)[0].weight.detach().flip(0)
    lr.compress(model, rank=3)
    train(model, optim.RAdamW(model.parameters(), 0.05), 100, lambda m: (m[0].weight.dense() - target).square().sum())
    assert relative_error(model[0].weight.dense(), target) < 0.05


def test_without_targets_only_what_shrinks_is_converted():
    report = lr.compress(model := Mixed().bfloat16(), rank=2)
    assert report.skipped == {"linear": "its factors would be no smaller"} and len(report) == 3
    assert model(torch.arange(5)).dtype == torch.bfloat16
    with pytest.warns(UserWarning, match="converted no layer"):
        lr.compress(Mixed(), energy=1)


def test_tied_and_reused_layers_stay_so():
    model = nn.Sequential(nn.Embedding(30, 8), (shared := nn.Linear(8, 8)), shared, nn.Linear(8, 30))
    model[3].weight = model[0].weight
    with pytest.raises(ValueError, match="tied to that of '3'"):
        lr.compress(model, rank=2, targets=["1", "0"])
    assert model[1] is shared
    lr.compress(model, rank=2)
    lr.set_rank(model[0], 3)
    assert model[1] is model[2] is not shared and model[3].point is model[0].point and model[3].rank == 3
    with pytest.raises(ValueError, match="tied"):
        lr.decompress(model, "3")
    assert lr.decompress(model)[3].weight is model[0].weight


def test_gpt2_with_its_transposed_and_tied_layers():
    original = tiny_transformer("gpt2")
    lr.compress(model := copy.deepcopy(original), rank=16, targets="*")
    torch.testing.assert_close(language_loss(model), language_loss(original))
    assert_same_weights(lr.decompress(model), original)


def test_a_compressed_checkpoint_loads_into_a_skeleton():
    model = tiny_transformer()
    report = lr.compress(model, energy=0.7, targets=["q_proj", "mlp.*"])
    skeleton = tiny_transformer(seed=1)
    skeleton.model.layers.to("meta")
    lr.compress(skeleton, rank=1, targets=report)
    skeleton.load_state_dict(model.state_dict(), assign=True)
    assert len(report) == 4 and torch.equal(skeleton(TOKENS).logits, model(TOKENS).logits)


@pytest.mark.parametrize("convert", [lambda m, t: lr.compress(m, 2, targets=t), lambda m, t: lr.add_adapters(m, t, 2)])
def test_torch_transformers_never_bypass_a_converted_layer(convert):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True), 2)
    x, mask = torch.randn(2, 5, 8), torch.arange(5) >= torch.tensor([[5], [3]])
    convert(model, None)
    train(model, optim.RAdamW(model.parameters(), 0.1), 2, lambda model: model(x).sin().sum())
    assert all(p.grad is not None for p in model.parameters() if p.requires_grad)
    expected = model(x, src_key_padding_mask=mask)
    with torch.no_grad():
        torch.testing.assert_close(model.eval()(x, src_key_padding_mask=mask), expected)


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def test_layers_that_would_change_are_refused():
    hooked, broken = nn.Linear(9, 9), nn.Linear(9, 9)
    hooked.register_forward_hook(lambda _, __, output: -output)
    broken.weight.data[0, 0] = torch.nan
    for layer, message in [
        (Doubled(9, 9), "forward of its own"),
        (nn.utils.parametrizations.weight_norm(nn.Linear(9, 9)), "computed"),
        (nn.LazyLinear(9), "lazy"),
        (hooked, "hooks"),
        (lr.add_adapters(nn.Linear(9, 9), None, 2), "adapter"),
        (broken, "finite"),
    ]:
        model = nn.Sequential(nn.Linear(9, 9), layer)
        with pytest.raises(ValueError, match=message):
            lr.compress(model, rank=2, targets="*")
        assert type(model[0]) is nn.Linear


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "either rank or energy"),
        ({"rank": 2, "energy": 0.5}, ValueError, "either rank or energy"),
        ({"energy": 90}, ValueError, "at most 1"),
        ({"rank": 0.5}, TypeError, "integer"),
        ({"rank": 2, "targets": ["table", "inear"]}, ValueError, "'inear' matches no"),
        ({"rank": 2, "targets": []}, ValueError, "empty"),
        ({"rank": 2, "targets": nn.Linear}, TypeError, "name or pattern"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        lr.compress(Mixed(), **options)
