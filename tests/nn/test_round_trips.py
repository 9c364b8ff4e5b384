"""Whatever was changed and however it was saved, a freshly opened base gives the trained outputs again."""

import os
import random
import tempfile
from pathlib import Path

import peft
import pytest
import torch
import transformers
from torch import nn

from tests.nn.zoo import TOKENS, geometries, tiny_transformer, train
from torchlr import geometry, optim
from torchlr import nn as lr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = torch.randn(8, 3, 8, 8, generator=torch.Generator().manual_seed(0)) + 2
# The checkpoint, the class that opens it, and a layer to constrain. The classifiers' heads and poolers are new.
PRETRAINED = {
    "llama": ("llama", "AutoModelForCausalLM", "model.layers.0.self_attn.o_proj"),
    "tied llama": ("tied llama", "AutoModelForCausalLM", "model.layers.0.self_attn.o_proj"),
    "gpt2": ("gpt2", "AutoModelForCausalLM", "transformer.h.0.attn.c_proj"),
    "t5": ("t5", "AutoModelForSeq2SeqLM", "encoder.block.0.layer.0.SelfAttention.o"),
    "mixtral": ("mixtral", "AutoModelForCausalLM", "model.layers.0.self_attn.o_proj"),
    "masked bert": ("masked bert", "AutoModelForMaskedLM", "bert.encoder.layer.0.attention.output.dense"),
    "bert": ("masked bert", "AutoModelForSequenceClassification", "bert.encoder.layer.0.attention.output.dense"),
    "deberta": ("deberta", "AutoModelForSequenceClassification", "deberta.encoder.layer.0.attention.output.dense"),
    "resnet": ("resnet", "AutoModelForImageClassification", "resnet.embedder.embedder.convolution"),
}


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    resnet = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1], layer_type="basic")
    for kind in {row[0] for row in PRETRAINED.values()}:
        (transformers.ResNetModel(resnet) if kind == "resnet" else tiny_transformer(kind)).save_pretrained(
            folder / kind
        )
    return folder


def opened(kind, checkpoints):
    if kind in PRETRAINED:
        return getattr(transformers, PRETRAINED[kind][1]).from_pretrained(checkpoints / PRETRAINED[kind][0])
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        blocks = nn.Conv2d(3, 6, 3), nn.BatchNorm2d(6), nn.Flatten(2), nn.TransformerEncoderLayer(36, 2, 16, dropout=0)
    return nn.Sequential(*blocks, nn.Linear(36, 5))  # The head is new each time.


def output(model, kind, tokens=TOKENS):
    if kind in ("plain", "resnet"):
        return model(IMAGES) if kind == "plain" else model(pixel_values=IMAGES).logits
    return model(input_ids=tokens, **({"decoder_input_ids": tokens} if kind == "t5" else {})).logits


def changed(model, kind, draw):
    """Returns the tokens that the model now knows."""
    tokens = TOKENS
    if kind not in ("plain", "resnet") and draw("new tokens", [False, True]):
        model.resize_token_embeddings(37, mean_resizing=False)
        tokens = TOKENS + 5
    if constraint := draw("constraint", [None, None, "orthogonal", "unit_rows", "factors"]):
        layer = model.get_submodule(PRETRAINED[kind][2] if kind in PRETRAINED else "0")
        space = geometry.Polar(*layer.weight.flatten(1).shape, 2) if constraint == "factors" else constraint
        lr.constrain(layer, "weight", space)
    if method := draw("compression", [None, None, "compress", "everything", "factorize"]):
        options = {"rank": 3, "geometry": "subspace"} if method == "everything" else {"ratio": 0.8}
        lr.factorize(model, 3) if method == "factorize" else lr.compress(model, **options)
    if adapters := draw("adapters", [None, "all", "one", "one and the head"]):
        kinds = nn.Linear | nn.Conv2d | lr.LowRankLayer | transformers.Conv1D
        *names, head = [name for name, layer in model.named_modules() if isinstance(layer, kinds)]
        targets = (
            None
            if adapters == "all"
            else [
                name
                for name in names
                if "expert" not in name and (not constraint or model.get_submodule(name) is not layer)
            ][-1]
        )
        alpha, whole = draw("alpha", [None, 7]), [head] if "head" in adapters else []
        lr.add_adapters(model, targets, 2, alpha, modules_to_save=whole)
    return tokens, bool(adapters)


# Set ROUND_TRIPS for more draws of each kind. The last cases are rare ones that are worth keeping.
CASES = [(kind, seed) for kind in ("plain", *PRETRAINED) for seed in range(int(os.environ.get("ROUND_TRIPS", 3)))]
CASES += [("plain", 95), ("t5", 17), ("t5", 61), ("t5", 150), ("mixtral", 86), ("gpt2", 27)]


@pytest.mark.parametrize(("kind", "seed"), dict.fromkeys(CASES))
def test_what_was_trained_is_what_is_loaded(checkpoints, kind, seed):
    def draw(what, choices):
        print(f"{what}: {(choice := random.Random(f'{kind} {seed} {what}').choice(choices))}")
        return choice

    model = opened(kind, checkpoints)
    tokens, is_adapted = changed(model, kind, draw)
    train(model.train(), optim.RAdamW(model.parameters(), 0.02), 2, lambda m: output(m, kind, tokens).sin().sum())
    if is_adapted and draw("merged", [False, False, True]):
        lr.merge_adapters(model)
        is_adapted = False
    expected = output(model.eval().requires_grad_(not draw("frozen", [False, True])), kind, tokens)
    ways = ["adapters"] * 2 * is_adapted + ["state dict"]
    ways += ["folder", "folder into a base"][: 1 + bool(geometries(model))] * (kind in PRETRAINED)
    way = draw("way", ways)
    saved = torch.compile(model) if draw("compiled", [False, True]) else model
    with tempfile.TemporaryDirectory() as folder:
        base, path = opened(kind, checkpoints), Path(folder, "state.pt")
        if way == "adapters":
            lr.save_adapters(saved, folder)
            loaded = lr.load_adapters(base, folder)
        elif way == "state dict":
            torch.save(saved.state_dict(), path)
            loaded = lr.load(base, path)
        else:
            saved.save_pretrained(folder)
            loaded = lr.from_pretrained(folder) if way == "folder" else lr.load(base, folder)
        torch.testing.assert_close(output(loaded.eval(), kind, tokens), expected, atol=1e-4, rtol=1e-4)
        assert geometries(loaded).items() >= geometries(model).items()

        # Other loaders are right, or raise.
        base = opened(kind, checkpoints)
        if tokens is not TOKENS:
            base.resize_token_embeddings(37, mean_resizing=False)
        is_dense = all(key.endswith(("weight", "adapter.point")) for key in geometries(model))
        try:
            other = peft.PeftModel.from_pretrained(base, folder) if way == "adapters" else None
            other = type(model).from_pretrained(folder) if way == "folder" else other
        except (ValueError, KeyError) as error:
            assert ("TORCHLR_NN_LOAD_ADAPTERS" if way == "adapters" else "torchlr.nn.from_pretrained") in str(error)
            assert way == "folder" or not is_dense or (kind == "t5" and tokens is not TOKENS)  # Its tables become one.
        else:
            if other is not None:
                torch.testing.assert_close(output(other.eval(), kind, tokens), expected, atol=1e-4, rtol=1e-4)


def test_a_resnet_keeps_its_running_statistics_and_its_new_head(checkpoints, tmp_path):
    model = lr.add_adapters(opened("resnet", checkpoints), None, 2).train()
    train(model, optim.RAdamW(model.parameters(), 0.02), 3, lambda model: output(model, "resnet").sin().sum())
    lr.save_adapters(model, tmp_path)
    for load in (lr.load_adapters, peft.PeftModel.from_pretrained):
        loaded = load(opened("resnet", checkpoints), tmp_path)
        torch.testing.assert_close(output(loaded.eval(), "resnet"), output(model.eval(), "resnet"))
