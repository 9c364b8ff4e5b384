"""Adapters: training, merging, and the files that PEFT reads and writes."""

import copy
import pickle

import accelerate
import peft
import pytest
import torch
from torch import nn

from tests.nn.test_compress import Mixed
from tests.nn.zoo import TOKENS, assert_same_weights, language_loss, tiny_transformer, train
from tests.optim.test_lora_groups import Net
from tests.optim.test_radamw import both
from torchlr import nn as lr
from torchlr import optim

IDS = torch.arange(12)


def loss(model):
    return (model(IDS) - 1).square().mean()


@both
def test_an_adapter_starts_at_zero_trains_alone_and_merges(make):
    base = Mixed().double()
    base.linear.bias.requires_grad_(False)
    model = lr.add_adapters(copy.deepcopy(base), None, 3, alpha=1.5)
    assert torch.equal(model(IDS), base(IDS))
    train(model, optimizer := make(model.parameters()), 1, loss)
    assert all(0 < values[0] < 1 for values in lr.spectra(model).values()) and len(lr.spectra(model)) == 4
    assert loss(train(model, optimizer, 20, loss)) < 0.9 * loss(base)
    assert all(torch.equal(model.state_dict()[name], p) for name, p in base.named_parameters())
    merged = lr.merge_adapters(pickle.loads(pickle.dumps(model)))
    torch.testing.assert_close(merged(IDS), model(IDS))
    assert repr(merged) == repr(base) and not merged.linear._forward_hooks
    assert [p.requires_grad for p in merged.parameters()] == [p.requires_grad for p in base.parameters()]


def test_a_second_call_leaves_the_first_adapters_trainable():
    model = lr.add_adapters(lr.add_adapters(Net(), "conv", 2), ["linear"], 2)
    trainable = [name for name, p in model.named_parameters() if p.requires_grad]
    assert trainable == ["conv.adapter.point", "linear.adapter.point"]
    with pytest.raises(ValueError, match="adapter already"):
        lr.add_adapters(model, ["head", "conv"], 2)
    assert not hasattr(model.head, "adapter")


def test_half_precision_keywords_dropout_and_the_meta_device():
    layer = lr.add_adapters(nn.Linear(6, 5, device="meta", dtype=torch.bfloat16), None, 2, dropout=0.5)
    for part in layer.to_empty(device="cpu").modules():
        part.reset_parameters()
    assert layer.adapter.point.dtype == torch.float32 and not layer.adapter.point.dense().any()
    x = torch.randn(9, 6).bfloat16()
    train(layer, optim.RAdamW(layer.parameters(), 0.1), 2, lambda layer: layer(input=x).sum())
    assert layer(x).dtype == torch.bfloat16 and not torch.equal(layer(x), layer(x))
    assert torch.equal(layer.eval()(x), layer(x))


def test_merging_into_a_tied_weight_keeps_the_function():
    model = lr.add_adapters(tiny_transformer("gpt2"), "wte", 2)
    expected = train(model, optim.RAdamW(model.parameters(), 0.02), 2, language_loss)(TOKENS).logits
    with pytest.warns(UserWarning, match="unties"):
        lr.merge_adapters(model)
    torch.testing.assert_close(model(TOKENS).logits, expected)


def nested():
    return nn.Sequential(nn.Embedding(12, 4), nn.Linear(4, 4), nn.Sequential(nn.Tanh(), nn.Linear(4, 2)))


CASES = {
    "kinds": (Net, ["table", "conv", "linear", "head"], lambda model: model(IDS)),
    "suffixes": (nested, ["[1]"], lambda model: model(IDS)),
    "llama": (tiny_transformer, ["q_proj", "down_proj"], lambda model: model(TOKENS).logits),
    "gpt2": (lambda: tiny_transformer("gpt2"), ["c_attn", "c_proj"], lambda model: model(TOKENS).logits),
}


@pytest.mark.parametrize(("make", "targets", "output"), CASES.values(), ids=CASES)
def test_peft_loads_what_is_saved(make, targets, output, tmp_path):
    base = make()
    model = lr.add_adapters(copy.deepcopy(base), targets, 3, alpha=8)
    if make is nested:  # Keep the adapter of "1" alone, whose name ends that of "2.1".
        model[2] = copy.deepcopy(base[2]).requires_grad_(False)
    lr.set_rank(next(layer for layer in model.modules() if hasattr(layer, "adapter")), 4)
    train(model, optim.RAdamW(model.parameters(), 0.05), 3, lambda model: output(model).sin().sum())
    lr.save_adapters(model, tmp_path / "new")
    assert not torch.allclose(output(model), output(base))
    torch.testing.assert_close(output(lr.load_adapters(copy.deepcopy(base), tmp_path / "new")), output(model))
    theirs = peft.PeftModel.from_pretrained(base, tmp_path / "new")
    torch.testing.assert_close(output(theirs), output(model))
    assert sum("lora_" in name for name, _ in theirs.named_parameters()) == 2 * len(lr.spectra(model))


def saved_by_peft(base, folder, **options):
    config = peft.LoraConfig(
        r=3, **{"target_modules": ["table", "conv", "head"], "init_lora_weights": False, **options}
    )
    model = peft.get_peft_model(copy.deepcopy(base), config)
    model.save_pretrained(folder)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"modules_to_save": ["linear"]},
        {"bias": "all"},
        {"use_rslora": True, "rank_pattern": {"conv": 2}, "alpha_pattern": {"head": 1}},
    ],
)
def test_what_peft_saves_is_loaded(options, tmp_path):
    theirs = saved_by_peft(base := Net().double(), tmp_path, **options)
    assert_same_weights(lr.merge_adapters(lr.load_adapters(base, tmp_path)), theirs.merge_and_unload())


def test_files_that_would_be_misread_are_refused(tmp_path):
    resized = Net()
    resized.head = nn.Linear(5, 3)
    for options, model, message in [
        ({"use_dora": True}, Net(), "use_dora"),
        ({"lora_bias": True, "init_lora_weights": True, "target_modules": ["head"]}, Net(), "lora_bias"),
        ({"init_lora_weights": "pissa", "target_modules": ["head"]}, Net(), "init_lora_weights"),
        ({}, nested(), "no such layer"),
        ({}, resized, "is 2 x 5"),
    ]:
        saved_by_peft(Net(), tmp_path, **options)
        with pytest.raises(ValueError, match=message):
            lr.load_adapters(model, tmp_path)
        assert all(p.requires_grad for p in model.parameters())


def test_misuse_is_named(tmp_path):
    with pytest.raises(ValueError, match="'query' matches no"):
        lr.add_adapters(Net(), "query", 2)
    with pytest.raises(ValueError, match="no adapters"):
        lr.merge_adapters(Net())
    with pytest.raises(ValueError, match="no place for the adapter of 'pair'"):
        lr.save_adapters(lr.add_adapters(Mixed(), "pair", 2), tmp_path)
    model = lr.add_adapters(Net(), "conv", 2)
    model.conv.adapter.point.data[0] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        lr.merge_adapters(model)


def shaken(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += parameter.requires_grad * 0.2 * torch.randn_like(parameter)
    return model


@pytest.mark.parametrize("whole", [["classifier"], []])
def test_a_new_head_is_trained_and_saved(whole, tmp_path):
    model = shaken(lr.add_adapters(tiny_transformer("bert"), ["query"], 2, modules_to_save=whole))
    lr.save_adapters(model, tmp_path)
    assert peft.PeftConfig.from_pretrained(tmp_path).task_type == "SEQ_CLS"
    for load in (peft.PeftModel.from_pretrained, lr.load_adapters):
        base = tiny_transformer("bert")
        base.classifier.reset_parameters()
        torch.testing.assert_close(load(base, tmp_path)(TOKENS).logits, model(TOKENS).logits)
    assert base.classifier.weight.requires_grad == model.classifier.weight.requires_grad == bool(whole)
    with pytest.warns(UserWarning, match=r"modules_to_save=\['classifier'\]"):
        lr.add_adapters(tiny_transformer("bert"), ["query"], 2)


@pytest.mark.parametrize("kind", ["llama", "mamba"])
def test_adapters_can_be_switched_off_for_a_block(kind):
    model, base = shaken(lr.add_adapters(tiny_transformer(kind), None, 2)), tiny_transformer(kind)
    adapted = model(TOKENS).logits
    with pytest.raises(KeyError), lr.without_adapters(model):
        with lr.without_adapters(model):
            pass
        torch.testing.assert_close(model(TOKENS).logits, base(TOKENS).logits)
        raise KeyError
    assert torch.equal(model(TOKENS).logits, adapted) and not torch.allclose(adapted, base(TOKENS).logits)


@pytest.mark.parametrize("geometry", ["two_factor", "embedded"])
def test_compressed_layers_take_adapters_and_merge_them_at_a_higher_rank(geometry, tmp_path):
    lr.compress(base := Net().double(), 1, targets="*", geometry=geometry)
    model = shaken(lr.add_adapters(copy.deepcopy(base), None, 1, alpha=3))
    expected = model(IDS)
    lr.save_adapters(model, tmp_path)
    torch.testing.assert_close(lr.load_adapters(base, tmp_path)(IDS), expected)
    torch.testing.assert_close(lr.merge_adapters(model)(IDS), expected)
    assert {len(values) for values in lr.spectra(model).values()} == {2}


@pytest.mark.parametrize("target", ["self_attn", "out_proj"])
def test_peft_loads_the_adapters_of_attention(target, tmp_path):
    base, x = nn.TransformerEncoderLayer(8, 2, 16, dropout=0), torch.randn(5, 2, 8)
    model = lr.add_adapters(copy.deepcopy(base), target, 2)
    model.self_attn.out_proj.bias.requires_grad_()
    shaken(model)
    assert base.state_dict().keys() < model.state_dict().keys()
    lr.save_adapters(model, tmp_path)
    for load in (peft.PeftModel.from_pretrained, lr.load_adapters):
        torch.testing.assert_close(load(copy.deepcopy(base), tmp_path)(x), model(x))


def test_offloaded_layers_are_refused():
    model = accelerate.cpu_offload(tiny_transformer(), "cpu")
    for convert in (lambda: lr.add_adapters(model, None, 2), lambda: lr.compress(model, 2)):
        with pytest.raises(ValueError, match="offloaded"):
            convert()


@pytest.mark.parametrize("make", [lambda: nn.Linear(8, 8), lambda: nn.Conv1d(8, 8, 3)])
def test_under_autocast_an_adapter_keeps_no_copy_of_its_input(make):
    model, kept = lr.add_adapters(nn.Sequential(make().bfloat16()), "0", 2), []
    x = torch.randn(50, 8, 8, dtype=torch.bfloat16)
    nn.init.normal_(model[0].adapter.point, std=0.3)
    with torch.autocast("cpu"), torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        output = model(x)
    assert {t.data_ptr() for t in kept if t.numel() == x.numel()} == {x.data_ptr()}
    torch.testing.assert_close(output, model(x), atol=0.05, rtol=0.02)
