"""Models as they come: attention, stacked experts, code that reads weights, and the way to disk and back."""

import copy
import inspect
import itertools
import pickle
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_model
from torch import nn

from tests.nn.test_adapters import shaken
from tests.nn.test_compress import Mixed
from tests.nn.zoo import TOKENS, TRANSFORMERS, assert_same_weights, geometries, inputs_of, tiny_transformer
from torchlr import nn as lr

pytestmark = pytest.mark.filterwarnings("ignore:the truncation|the head is|merging unties|the loss on")
STORED = Path(__file__).parents[1] / "stored"
each_kind = pytest.mark.parametrize("kind", TRANSFORMERS)
CHANGES = {
    "ratio": lambda model, batch: lr.compress(model, ratio=0.7, calibration=batch),
    "adapters": lambda model, batch: shaken(lr.add_adapters(model, None, 2, alpha=5, dropout=0.1)),
    "both": lambda model, batch: (
        lr.compress(model, rank=3, geometry="embedded") and shaken(lr.add_adapters(model, None, 2))
    ),
    "a part": lambda model, batch: lr.compress(next(m for m in model.modules() if isinstance(m, nn.ModuleList)), 3),
}


@each_kind
def test_compression_is_the_dense_model_with_the_truncated_weights(kind):
    model, batch = tiny_transformer(kind), inputs_of(kind)
    report = lr.compress(model, rank=3)
    dense = {name for name, p in model.named_parameters() if type(p) is nn.Parameter and p.squeeze().ndim > 1}
    assert {name.removesuffix(".weight") for name in dense} <= report.skipped.keys()
    assert not any("_proj" in name and "bias" not in name for name in report.skipped)
    twin, plain = pickle.loads(pickle.dumps(model)), tiny_transformer(kind)
    plain.load_state_dict(lr.decompress(copy.deepcopy(model)).state_dict())
    torch.testing.assert_close(twin(**batch).logits, plain(**batch).logits)
    assert inspect.signature(model.forward) == inspect.signature(plain.forward)
    assert list(dict(lr.decompress(model).named_parameters())) == list(dict(plain.named_parameters()))
    assert repr(model) == repr(plain) and not any("forward" in vars(module) for module in model.modules())


@pytest.mark.parametrize("kind", ["mamba", "deberta", "new deberta"])
def test_adapters_act_where_weights_are_read(kind):
    model = shaken(lr.add_adapters(tiny_transformer(kind), None, 2, alpha=1))
    (logits := model(TOKENS).logits).sum().backward()
    assert all(p.grad is not None and p.grad.any() for p in model.parameters() if p.requires_grad)
    torch.testing.assert_close(lr.merge_adapters(model)(TOKENS).logits, logits, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"batch_first": True, "bias": False}, {"add_bias_kv": True, "add_zero_attn": True}, {"kdim": 5, "vdim": 6}],
)
def test_attention_with_factored_projections_is_torchs(options):
    dense = shaken(nn.MultiheadAttention(8, 2, **options).double())
    factored = copy.deepcopy(dense)
    assert len(lr.compress(factored, 8, targets="*")) == (4 if "kdim" in options else 2)
    for batch, masked, weights in itertools.product([(3,), ()], range(3), [None, True, False]):
        shapes = [
            (*batch, n, d) if dense.batch_first else (n, *batch, d)
            for n, d in ((4, 8), (7, dense.kdim), (7, dense.vdim))
        ]
        inputs = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
        masks = [
            {},
            {"attn_mask": torch.ones(4, 7).triu(1).bool(), "key_padding_mask": torch.arange(7).expand(*batch, 7) > 2},
            {"attn_mask": torch.randn(6 if batch else 2, 4, 7, dtype=torch.float64)},
        ][masked]
        settings = {"need_weights": weights is not None, "average_attn_weights": bool(weights), **masks}
        torch.testing.assert_close(factored(*inputs, **settings), dense(*inputs, **settings))
    assert type(lr.decompress(factored)) is nn.MultiheadAttention
    assert_same_weights(factored, dense)


@pytest.mark.parametrize("kind", [nn.Conv1d, nn.Conv3d])
def test_convolutions_of_other_orders(kind):
    dense = nn.Sequential(kind(4, 6, 2, padding=1, padding_mode="reflect", groups=2, dilation=2)).double()
    x = torch.randn(2, 4, *[5] * len(dense[0].kernel_size), dtype=torch.float64)
    lr.compress(model := copy.deepcopy(dense), 6, targets="0")
    torch.testing.assert_close(model(x), dense(x))
    adapted = shaken(lr.add_adapters(dense, None, 2))(x)
    torch.testing.assert_close(lr.merge_adapters(dense)(x), adapted)


def test_what_has_no_counterpart_or_would_break_is_reported():
    parts = {"lstm": nn.LSTM(9, 9), "up": nn.ConvTranspose2d(9, 9, 3), "table": nn.Embedding(30, 9, sparse=True)}
    report = lr.compress(nn.ModuleDict({**parts, "a": nn.Linear(9, 9), "b": nn.Linear(9, 9)}), 2)
    assert list(report) == ["a", "b"] and "sparse" in report.skipped["table"]
    assert report.skipped.keys() == {"lstm.weight_ih_l0", "lstm.weight_hh_l0", "up", "table"}


def test_an_error_leaves_attention_and_experts_as_they_were():
    model = nn.ModuleList([tiny_transformer("mixtral"), nn.MultiheadAttention(8, 2)])
    before = repr(model), list(map(id, model.parameters()))
    with pytest.raises(ValueError, match="too small"):
        lr.compress(model, ratio=0.01)
    assert (repr(model), list(map(id, model.parameters()))) == before


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        *itertools.product(TRANSFORMERS, ["ratio", "both"]),
        *itertools.product(["tied llama", "gpt2", "t5", "vit", "mixtral", "mamba"], ["adapters", "a part"]),
    ],
)
def test_the_round_trip(kind, change, tmp_path):
    CHANGES[change](model := tiny_transformer(kind), batch := inputs_of(kind))
    model.save_pretrained(tmp_path, max_shard_size=3000 if change == "ratio" else "1GB")
    loaded = lr.from_pretrained(tmp_path)
    assert type(loaded) is type(model) and torch.equal(loaded(**batch).logits, model(**batch).logits)
    assert geometries(loaded) == geometries(model)
    trainable = [{name for name, p in m.named_parameters() if p.requires_grad} for m in (loaded, model)]
    assert trainable[0] == trainable[1]


def test_a_merged_and_decompressed_model_is_transformers_own_again(tmp_path):
    lr.compress(model := tiny_transformer("mixtral"), rank=4)
    expected = shaken(lr.add_adapters(model, "q_proj", 2))(TOKENS).logits
    lr.decompress(lr.merge_adapters(model)).save_pretrained(tmp_path)
    torch.testing.assert_close(type(model).from_pretrained(tmp_path)(TOKENS).logits, expected)


def test_one_expert_is_compressed_and_the_stack_still_reads_as_one(tmp_path):
    lr.compress(model := tiny_transformer("mixtral"), 16, targets="down_proj.1")
    stack, dense = (each.model.layers[0].mlp.experts.down_proj for each in (model, tiny_transformer("mixtral")))
    x = torch.randn(24, 2)
    torch.testing.assert_close((stack[1:], stack @ x, torch.sin(stack)), (dense[1:], dense @ x, dense.sin()))
    model.save_pretrained(tmp_path)
    assert torch.equal(lr.from_pretrained(tmp_path)(TOKENS).logits, model(TOKENS).logits)


def network():
    model = nn.Sequential(nn.Embedding(20, 8), nn.TransformerEncoderLayer(8, 2, 16, dropout=0), nn.Linear(8, 20))
    model[2].weight = model[0].weight
    return model


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("save", [save_model, lambda net, path: torch.save(nn.DataParallel(net).state_dict(), path)])
def test_any_dense_module_takes_the_shape_of_a_checkpoint(save, device, tmp_path):
    lr.compress(model := network(), {"0": 3, "2": 3, "self_attn": 2}, geometry="polar")
    save(shaken(lr.add_adapters(model, ["in_proj", "linear1"], 2, alpha=1)), tmp_path / "weights")
    with torch.device(device):
        fresh = network()
    assert torch.equal(lr.load(fresh, tmp_path / "weights")(TOKENS % 20), model(TOKENS % 20))
    assert fresh[2].point is fresh[0].point
    assert torch.equal(lr.load(fresh, tmp_path / "weights")(TOKENS % 20), model(TOKENS % 20))


def test_files_that_do_not_fit_are_refused_before_any_change(tmp_path):
    lr.compress(model := network(), 2)
    state, path, fresh = model.state_dict(), tmp_path / "weights", network()
    before = repr(fresh)
    for content, message in [
        ({**state, "3.weight": torch.ones(2)}, "only the checkpoint has '3.weight'"),
        ({**state, "1.linear1.point": torch.ones(25, 2)}, "has shape"),
        (Mixed().state_dict(), "only the model has"),
        (model, "more than a state dict"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            lr.load(fresh, path)
        assert repr(fresh) == before
    with pytest.raises(FileNotFoundError, match=r"no config\.json"):
        lr.from_pretrained(tmp_path)


@pytest.mark.parametrize("kind", ["mixtral", "mamba"])
def test_a_checkpoint_from_before_these_layers_were_converted_still_loads(kind, tmp_path):
    """0.1 left experts, attention and Conv1d alone, and called a point `weight`."""

    def build():
        return nn.ModuleList([tiny_transformer(kind), network()[1], nn.Conv1d(9, 9, 3)])

    def outputs(model):
        x = torch.linspace(-1, 1, 72).view(9, 8)
        return model[0](TOKENS).logits, model[1](x), model[2](x)

    lr.compress(compressed := build(), 3, targets="linear1")
    for old in (compressed, shaken(lr.add_adapters(build(), "linear1", 2))):
        torch.save({key.replace(".point", ".weight"): x for key, x in old.state_dict().items()}, tmp_path / "old.pt")
        torch.testing.assert_close(outputs(lr.load(build(), tmp_path / "old.pt")), outputs(old))


def test_linear_layers_can_be_scripted():
    model, x = (
        nn.Sequential(*(lr.LowRankLinear(8, 8, 2, geometry=name) for name in ("two_factor", "polar", "pivoted"))),
        torch.randn(3, 8),
    )
    torch.testing.assert_close(torch.jit.script(model)(x), model(x))


def test_a_stored_folder_opens_with_the_same_outputs():
    """A tied Llama with "polar" layers and adapters, in version 1 of the config's entry."""
    model = lr.from_pretrained(STORED / "pretrained-1")
    torch.testing.assert_close(model(TOKENS[:1]).logits, torch.load(STORED / "pretrained-1" / "logits.pt"))
