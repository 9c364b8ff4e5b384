"""Resizing and combining adapters give what the SVD of the dense update gives."""

import copy
import json

import peft
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from tests.nn.test_adapters import IDS, saved_by_peft, shaken
from tests.nn.test_layers import LargestTensor
from tests.nn.zoo import TOKENS, tiny_transformer
from tests.optim.test_lora_groups import Net
from torchlr import nn as lr


def updates(base, folder):
    """Each dense update, by way of PEFT."""
    merged = peft.PeftModel.from_pretrained(copy.deepcopy(base), folder).merge_and_unload().state_dict()
    return {key: (merged[key] - old).flatten(1) for key, old in base.state_dict().items() if old.ndim > 1}


def truncated(matrix, rank=None, energy=None):
    U, s, Vh = torch.linalg.svd(matrix, full_matrices=False)
    rank = rank or int((s.square().cumsum(0) < energy * s.square().sum()).sum()) + 1
    return U[:, :rank] * s[:rank] @ Vh[:rank]


@pytest.mark.parametrize("size", [{"rank": 1}, {"rank": 9}, {"energy": 0.7}], ids=str)
def test_resizing_a_folder_or_a_model(size, tmp_path):
    base = Net().double()
    saved_by_peft(base, tmp_path / "old", use_rslora=True, rank_pattern={"conv": 2}, alpha_pattern={"head": 1})
    expected = {key: truncated(update, **size) for key, update in updates(base, tmp_path / "old").items()}
    folder = lr.resize_adapters(tmp_path / "old", **size, directory=tmp_path / "new")
    torch.testing.assert_close(updates(base, folder), expected, atol=1e-6, rtol=1e-6)
    model = lr.resize_adapters(lr.load_adapters(copy.deepcopy(base), tmp_path / "old"), **size)
    torch.testing.assert_close(model(IDS), lr.load_adapters(base, folder)(IDS))


@pytest.mark.parametrize("rank", [None, 2])
def test_combining_folders_and_models_with_other_targets_and_ranks(rank, tmp_path):
    base = Net().double()
    saved_by_peft(base, tmp_path / "a", lora_alpha=5)
    lr.save_adapters(
        model := shaken(lr.add_adapters(copy.deepcopy(base), ["conv", "linear"], 2, alpha=3)), tmp_path / "b"
    )
    first, second = (updates(base, tmp_path / name) for name in "ab")
    expected = {key: truncated(2 * first[key] - 0.5 * second[key], rank or 99) for key in first}
    folder = lr.combine_adapters([tmp_path / "a", model], [2, -0.5], rank, directory=tmp_path / "sum")
    torch.testing.assert_close(updates(base, folder), expected, atol=1e-6, rtol=1e-6)


def test_attentions_two_layers_keep_one_rank(tmp_path):
    base, x = nn.TransformerEncoderLayer(8, 2, 16, dropout=0), torch.randn(5, 2, 8)
    model = shaken(lr.add_adapters(copy.deepcopy(base), "self_attn", 4))
    lr.set_rank(model.self_attn.out_proj, 1)
    lr.save_adapters(model, tmp_path)
    lr.resize_adapters(tmp_path, energy=0.9, directory=tmp_path)
    torch.testing.assert_close(
        peft.PeftModel.from_pretrained(base, tmp_path)(x), lr.resize_adapters(model, energy=0.9)(x)
    )


def test_heads_are_averaged_or_refused(tmp_path):
    models = [lr.add_adapters(tiny_transformer("bert"), "query", 2, modules_to_save="classifier") for _ in range(2)]
    mean = sum(shaken(model).classifier.weight for model in models) / 2
    lr.combine_adapters(models, directory=tmp_path / "mean")
    loaded = lr.load_adapters(tiny_transformer("bert"), tmp_path / "mean")
    torch.testing.assert_close(loaded.classifier.weight, mean)
    theirs = peft.PeftModel.from_pretrained(tiny_transformer("bert"), tmp_path / "mean")
    torch.testing.assert_close(theirs(TOKENS).logits, loaded(TOKENS).logits)
    with pytest.raises(ValueError, match="differ in 'classifier"):
        lr.combine_adapters(models, [1, 1], directory=tmp_path / "sum")


def test_biases_that_peft_trained_count_as_trained(tmp_path):
    base = Net()
    for bias in ("all", "none"):
        saved_by_peft(base, tmp_path / bias, bias=bias)
    with pytest.raises(ValueError, match=r"not all of them have '.*bias'"):
        lr.combine_adapters([tmp_path / "all", tmp_path / "none"], directory=tmp_path / "mean")
    assert lr.load_adapters(base, tmp_path / "all").linear.bias.requires_grad


@pytest.mark.parametrize("change", ["merged", "factorized"])
def test_a_base_that_only_one_source_has_changed_is_refused(change, tmp_path):
    base = tiny_transformer()
    if change == "merged":
        lr.merge_adapters(shaken(lr.add_adapters(base, "v_proj", 2)))
    else:
        lr.factorize(base, 2, "v_proj")
    plain, changed = (shaken(lr.add_adapters(model, "q_proj", 2)) for model in (tiny_transformer(), base))
    with pytest.raises(ValueError, match=r"not all of them have '.*v_proj"):
        lr.combine_adapters([plain, changed], [1, 0], directory=tmp_path)
    lr.combine_adapters([changed, changed], [2, -1], directory=tmp_path)
    torch.testing.assert_close(lr.load_adapters(tiny_transformer(), tmp_path)(TOKENS).logits, changed(TOKENS).logits)


def test_adapters_of_different_bases_are_refused(tmp_path):
    first, second = (lr.add_adapters(tiny_transformer(seed=seed), "q_proj", 2) for seed in range(2))
    other = lr.add_adapters(tiny_transformer("gpt2").transformer, "c_attn", 2)
    for model, name in ((first, "llama"), (other, "gpt2")):
        model.name_or_path = str(tmp_path / name)
    for sources, message in (([first, second], "are unrelated"), ([first, other], "adapt other layers")):
        with pytest.raises(ValueError, match=message):
            lr.combine_adapters(sources, directory=tmp_path / "sum")


def test_no_matrix_is_formed(tmp_path):
    config = peft.LoraConfig(r=2, target_modules=["0"], init_lora_weights=False)
    peft.get_peft_model(nn.Sequential(nn.Linear(300, 300)), config).save_pretrained(tmp_path)
    with LargestTensor() as largest:
        lr.combine_adapters([tmp_path, tmp_path], rank=2, directory=tmp_path / "sum")
    assert 0 < largest.size < 20_000


def test_misfits_and_damage_are_named_before_anything_is_written(tmp_path):
    narrow = Net()
    narrow.head = nn.Linear(5, 3)
    for name, base in {"good": Net(), "narrow": narrow, "cut": Net(), "garbled": Net(), "dora": Net()}.items():
        saved_by_peft(base, tmp_path / name)
    saved_by_peft(Net(), tmp_path / "whole", modules_to_save=["linear"])
    (tmp_path / "cut/adapter_model.safetensors").write_bytes(b"\0" * 9)
    (tmp_path / "garbled/adapter_config.json").write_text("{")
    (tmp_path / "dora/adapter_config.json").write_text(json.dumps({"peft_type": "LORA", "use_dora": True}))
    saved_by_peft(Net(), tmp_path / "alpha")
    (tmp_path / "alpha/adapter_config.json").write_text(json.dumps({"peft_type": "LORA", "lora_alpha": None}))
    messages = {"narrow": "adapters of 'head' have the shapes", "whole": "not all of them have", "dora": "use_dora"}
    for name in ("narrow", "whole", "dora", "cut", "garbled", "alpha"):
        with pytest.raises(ValueError, match=messages.get(name, f"{name}.* is damaged")):
            lr.combine_adapters([tmp_path / "good", tmp_path / name], directory=tmp_path / "out")
    for call, message in [
        (lambda: lr.combine_adapters([tmp_path / "good"], [1, 2], directory=tmp_path / "out"), "one finite number"),
        (lambda: lr.resize_adapters(tmp_path / "good", directory=tmp_path / "out"), "either rank or energy"),
        (lambda: lr.resize_adapters(tmp_path / "good", 2), "give a directory"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not (tmp_path / "out").exists()


def test_a_narrow_file_stays_narrow_and_a_table_is_not_added_to_a_linear_layer(tmp_path):
    config = peft.LoraConfig(r=2, lora_alpha=3, target_modules=["0"], init_lora_weights=False)
    for name, layer in {"table": nn.Embedding(6, 6), "linear": nn.Linear(6, 6)}.items():
        peft.get_peft_model(nn.Sequential(layer), config).bfloat16().save_pretrained(tmp_path / name)
    folder = lr.resize_adapters(tmp_path / "linear", 1, directory=tmp_path / "small")
    assert {x.dtype for x in load_file(folder / "adapter_model.safetensors").values()} == {torch.bfloat16}
    with pytest.raises(ValueError, match="'0' is an embedding in only some"):
        lr.combine_adapters([tmp_path / "table", tmp_path / "linear"], directory=tmp_path / "sum")
    with pytest.raises(ValueError, match="another kind of layer"):
        lr.load_adapters(nn.Sequential(nn.Linear(6, 6)), tmp_path / "table")
