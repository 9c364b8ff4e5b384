"""Adapters on quantized layers, and on layers with a `forward` of their own."""

import copy

import peft
import pytest
import torch
import transformers
from torch import nn
from torch.nn import functional

from tests.nn.test_adapters import shaken
from tests.nn.test_compress import Doubled
from tests.nn.test_layers import LargestTensor
from tests.nn.test_weight import Transposing
from tests.nn.zoo import TOKENS, language_loss, train
from torchlr import nn as lr
from torchlr import optim

pytestmark = pytest.mark.filterwarnings("ignore:MatMul8bitLt")


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=32, **sizes))
    model.save_pretrained(folder := tmp_path_factory.mktemp("base"))
    return folder


def quantize(model):
    torchao = pytest.importorskip("torchao.quantization")
    torchao.quantize_(model, torchao.Int8WeightOnlyConfig())


def opened(checkpoint, kind):
    if kind == "torchao":
        quantize(model := transformers.AutoModelForCausalLM.from_pretrained(checkpoint))
        return model
    pytest.importorskip("bitsandbytes")
    config = transformers.BitsAndBytesConfig(**{f"load_in_{kind}": True})
    return transformers.AutoModelForCausalLM.from_pretrained(checkpoint, quantization_config=config, device_map="cpu")


def logits(model):
    return model.train()(TOKENS).logits  # In evaluation mode bitsandbytes may take a kernel that rounds otherwise.


@pytest.mark.parametrize("kind", ["4bit", "8bit", "torchao"])
def test_a_quantized_base_trains_saves_and_loads(kind, checkpoint, tmp_path):
    model = opened(checkpoint, kind).train()
    before = language_loss(model)
    assert len(lr.spectra(lr.add_adapters(model, None, 4))) == 9 and language_loss(model) == before
    optimizer = optim.RAdamW([p for p in model.parameters() if p.requires_grad], 0.02)
    assert language_loss(train(model, optimizer, 15, language_loss)) < 0.7 * before
    assert all(values.min() > 0 for values in lr.spectra(model).values())
    assert lr.RankScheduler(model, optimizer, 3000, every=1).step()
    lr.save_adapters(model, tmp_path)
    assert (tmp_path / "adapter_model.safetensors").stat().st_size < 25_000
    torch.testing.assert_close(logits(lr.load_adapters(opened(checkpoint, kind), tmp_path)), logits(model))
    if kind != "torchao":  # PEFT takes torchao's layers only from Transformers' own quantizer.
        theirs = peft.PeftModel.from_pretrained(opened(checkpoint, kind), tmp_path)
        torch.testing.assert_close(logits(theirs), logits(model), atol=0.03, rtol=0)
    with pytest.raises(ValueError, match="load_adapters on the base in full precision"):
        lr.merge_adapters(model)
    whole = lr.merge_adapters(lr.load_adapters(transformers.AutoModelForCausalLM.from_pretrained(checkpoint), tmp_path))
    assert language_loss(whole) < 0.75 * before


def test_trainer_takes_a_quantized_base_and_its_folder_opens(checkpoint, tmp_path):
    model = lr.add_adapters(opened(checkpoint, "4bit"), ["q_proj", "down_proj"], 4, alpha=8)
    settings = transformers.TrainingArguments(tmp_path, max_steps=3, learning_rate=0.02, report_to="none", use_cpu=True)
    trainer = transformers.Trainer(model, settings, train_dataset=[{"input_ids": x, "labels": x} for x in TOKENS])
    trainer.train()
    trainer.save_model(tmp_path)
    loaded = lr.from_pretrained(tmp_path, device_map="cpu")
    assert type(loaded.model.layers[0].mlp.down_proj).__name__ == "Linear4bit"
    torch.testing.assert_close(logits(loaded), logits(model))
    assert not torch.allclose(logits(model), logits(opened(checkpoint, "4bit")), atol=1e-3)


def test_the_weight_of_a_torchao_layer_includes_its_adapter():
    quantize(model := nn.Sequential(nn.Linear(32, 16, bias=False)))
    layer, x = lr.add_adapters(model, None, 2)[0], torch.randn(3, 32)
    shaken(layer.adapter)
    torch.testing.assert_close(x @ layer.weight.clone().T, layer(x))
    with pytest.raises(ValueError, match="quantize or tie the layer before"):
        quantize(lr.add_adapters(nn.Sequential(nn.Linear(32, 16)), None, 2))


class Packed(nn.Module):
    """As GPTQ's layer, which is no `Linear` and has no `weight`."""

    def __init__(self):
        super().__init__()
        self.in_features, self.out_features = 5, 4
        self.register_buffer("levels", torch.arange(20, dtype=torch.int8).view(4, 5))

    def forward(self, x):
        return x @ self.levels.T.float() / 20


class Router(nn.Linear):
    def forward(self, x):
        scores = super().forward(x)
        return scores.softmax(-1), scores


class Causal(nn.Conv1d):
    def forward(self, x):
        return super().forward(functional.pad(x, (2, 0)))


class Scaled(nn.Embedding):
    """As Gemma's table."""

    def forward(self, ids):
        return 3 * super().forward(ids)


SUBCLASSES = {
    "transposing": (lambda: Transposing(5, 4), torch.randn(3, 5)),
    "doubled": (lambda: Doubled(5, 4), torch.randn(3, 5)),
    "two outputs": (lambda: Router(5, 4), torch.randn(3, 5)),
    "padded": (lambda: Causal(3, 4, 3), torch.randn(2, 3, 6)),
    "scaled": (lambda: Scaled(7, 4), torch.arange(7)),
    "packed": (Packed, torch.randn(3, 5)),
}


@pytest.mark.parametrize("name", SUBCLASSES)
def test_a_forward_of_its_own_acts_on_the_updated_weight(name, tmp_path):
    base, x = nn.Sequential(SUBCLASSES[name][0]()), SUBCLASSES[name][1]
    expected = (model := shaken(lr.add_adapters(copy.deepcopy(base), None, 2, alpha=3)))(x)
    assert not torch.allclose(expected[0], base(x)[0])
    lr.save_adapters(model, tmp_path)
    torch.testing.assert_close(lr.load_adapters(copy.deepcopy(base), tmp_path)(x), expected)
    if name != "packed":
        torch.testing.assert_close(lr.merge_adapters(model)(x), expected)
        assert type(model[0]) is type(base[0])
    if name == "transposing":
        torch.testing.assert_close(peft.PeftModel.from_pretrained(base, tmp_path)(x), expected)
    elif name != "packed":  # PEFT would add the update to the output instead.
        with pytest.raises((KeyError, ValueError), match="TORCHLR_NN_LOAD_ADAPTERS"):
            peft.PeftModel.from_pretrained(base, tmp_path)


def test_what_peft_trained_on_such_a_layer_is_refused(tmp_path):
    base = nn.Sequential(Doubled(5, 4))
    peft.get_peft_model(copy.deepcopy(base), peft.LoraConfig(r=2, target_modules=["0"])).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="forward of its own"):
        lr.load_adapters(base, tmp_path)


def test_gemmas_table_is_never_formed_and_peft_agrees(tmp_path):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_key_value_heads": 2}
    config = transformers.Gemma3TextConfig(vocab_size=2000, num_hidden_layers=1, head_dim=8, **sizes)
    base = transformers.Gemma3TextModel(config)
    model = shaken(lr.add_adapters(copy.deepcopy(base), "embed_tokens", 2))
    with LargestTensor() as largest:
        expected = model(TOKENS).last_hidden_state
    assert largest.size < 10_000
    lr.save_adapters(model, tmp_path)
    torch.testing.assert_close(peft.PeftModel.from_pretrained(base, tmp_path)(TOKENS).last_hidden_state, expected)


def test_a_layer_that_gets_no_adapter_is_named():
    model = nn.Sequential(nn.Linear(4, 4), nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)))
    with pytest.warns(UserWarning, match="'1', since its weight is computed"):
        lr.add_adapters(model, None, 2)


def test_spectra_of_a_peft_model(checkpoint):
    config = peft.LoraConfig(r=3, lora_alpha=3, target_modules=["q_proj", "embed_tokens"], init_lora_weights=False)
    model = peft.get_peft_model(transformers.AutoModelForCausalLM.from_pretrained(checkpoint), config)
    found = lr.spectra(model)
    assert len(found) == 2
    for name, values in found.items():
        update = model.get_submodule(name.removesuffix(".default")).get_delta_weight("default")
        torch.testing.assert_close(values, torch.linalg.svdvals(update)[:3])
