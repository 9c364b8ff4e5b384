"""What goes into a file, what a loader refuses, and what Transformers' own loader does with our folders."""

import copy
import json

import peft
import pytest
import safetensors.torch
import torch
import transformers
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict, set_model_state_dict

from tests.nn.test_adapters import shaken
from tests.nn.test_layers import LargestTensor
from tests.nn.zoo import TOKENS, assert_same_weights, geometries, inputs_of, language_loss, tiny_transformer, train
from torchlr import geometry, optim
from torchlr import nn as lr

pytestmark = pytest.mark.filterwarnings("ignore:the truncation|merging unties")


def pretrained(folder, kind="llama", opener=transformers.AutoModelForCausalLM):
    tiny_transformer(kind).save_pretrained(folder / "base")
    return lambda **options: opener.from_pretrained(folder / "base", **options)


def extras(model, folder):
    """The keys in an adapter file beside the factors."""
    lr.save_adapters(model, folder)
    keys = safetensors.torch.load_file(folder / "adapter_model.safetensors")
    return {key.removeprefix("base_model.model.") for key in keys if "lora_" not in key}


@pytest.mark.parametrize("kind", ["llama", "tied llama", "gpt2", "mixtral"])
def test_nothing_is_saved_that_the_base_has(kind, tmp_path):
    model = shaken(lr.add_adapters(pretrained(tmp_path, kind)(), None, 2))
    state = torch.get_rng_state()
    assert extras(model, tmp_path) == extras(copy.deepcopy(model).bfloat16(), tmp_path) == set()
    assert torch.equal(state, torch.get_rng_state())


def test_each_change_is_found_whenever_it_was_made(tmp_path):
    model = pretrained(tmp_path)()
    model.lm_head.weight.data[3, 5] += 1
    layer = lr.add_adapters(model, ["q_proj", "v_proj"], 2).model.layers[0]
    layer.mlp.up_proj.weight.data[7, 2] += 1e-6
    layer.self_attn.v_proj.weight.data[1].zero_()
    layer.mlp.down_proj = nn.Linear(24, 16, bias=False).requires_grad_(False)
    inside = "mlp.up_proj", "mlp.down_proj", "self_attn.v_proj.base_layer"
    assert extras(model, tmp_path) == {"lm_head.weight", *(f"model.layers.0.{name}.weight" for name in inside)}


def test_a_second_round_of_adapters_brings_the_first(tmp_path):
    model = lr.merge_adapters(shaken(lr.add_adapters(tiny_transformer(), "q_proj", 2)))
    lr.save_adapters(shaken(lr.add_adapters(model, "v_proj", 2)), tmp_path)
    torch.testing.assert_close(lr.load_adapters(tiny_transformer(), tmp_path)(TOKENS).logits, model(TOKENS).logits)


def test_adapters_from_a_whole_folder_still_fit_the_first_base(tmp_path):
    model = shaken(lr.add_adapters((base := pretrained(tmp_path))(), "q_proj", 2, modules_to_save="norm"))
    model.requires_grad_(False).save_pretrained(tmp_path / "whole")
    lr.save_adapters(lr.from_pretrained(tmp_path / "whole"), tmp_path / "adapters")
    torch.testing.assert_close(lr.load_adapters(base(), tmp_path / "adapters")(TOKENS).logits, model(TOKENS).logits)


def test_a_trained_bias_goes_on_training_after_loading(tmp_path):
    model = lr.add_adapters(tiny_transformer("gpt2"), "c_attn", 2)
    model.transformer.h[0].attn.c_attn.bias.requires_grad_()
    lr.save_adapters(shaken(model), tmp_path)
    for load in (peft.PeftModel.from_pretrained, lr.load_adapters):
        loaded = load(tiny_transformer("gpt2"), tmp_path)
        torch.testing.assert_close(loaded(TOKENS).logits, model(TOKENS).logits)
    assert loaded.transformer.h[0].attn.c_attn.bias.requires_grad


def test_a_base_that_does_not_fit_is_refused_before_any_change(tmp_path):
    model = tiny_transformer()
    model.resize_token_embeddings(35, mean_resizing=False)
    lr.save_adapters(lr.add_adapters(model, "q_proj", 2, modules_to_save=["embed_tokens", "lm_head", "mlp"]), tmp_path)
    narrow = tiny_transformer()
    narrow.model.layers[0].mlp.up_proj = nn.Linear(16, 5, bias=False)
    for base, message in ((tiny_transformer(seed=1), "trained on another base"), (narrow, "does not fit")):
        before = copy.deepcopy(base)
        with pytest.raises(ValueError, match=message):
            lr.load_adapters(base, tmp_path)
        assert_same_weights(base, before)
        assert repr(base) == repr(before) and all(p.requires_grad for p in base.parameters())
    assert lr.load_adapters(tiny_transformer().bfloat16(), tmp_path).config.vocab_size == 35


def test_a_head_that_peft_trained_apart_is_untied(tmp_path):
    config = peft.LoraConfig(r=2, target_modules=["q_proj"], modules_to_save=["lm_head"])
    shaken(theirs := peft.get_peft_model(tiny_transformer("tied llama"), config)).save_pretrained(tmp_path)
    model = lr.load_adapters(tiny_transformer("tied llama"), tmp_path)
    model.tie_weights()
    torch.testing.assert_close(model(TOKENS).logits, theirs(TOKENS).logits)
    assert model.lm_head.weight.requires_grad and not model.model.embed_tokens.weight.requires_grad


@pytest.mark.parametrize("kind", ["tied llama", "masked bert", "t5"])
def test_a_merge_that_unties_says_so_in_the_config(kind, tmp_path):
    model, batch = shaken(lr.add_adapters(tiny_transformer(kind), None, 2)), inputs_of(kind)
    expected = model(**batch).logits
    lr.merge_adapters(model).tie_weights()
    model.save_pretrained(tmp_path)
    assert not model.config.tie_word_embeddings
    for each in (model, type(model).from_pretrained(tmp_path)):
        torch.testing.assert_close(each(**batch).logits, expected, atol=1e-4, rtol=1e-4)


def test_a_merge_is_refused_where_that_entry_scales_the_logits():
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 8, "num_layers": 1, "num_decoder_layers": 1, "num_heads": 2}
    config = transformers.SwitchTransformersConfig(vocab_size=32, num_experts=2, **sizes)
    model = lr.add_adapters(transformers.SwitchTransformersForConditionalGeneration(config), "lm_head", 2)
    with pytest.raises(ValueError, match="untying its embeddings would change"):
        lr.merge_adapters(model)
    assert model.config.tie_word_embeddings and lr.spectra(model)


def test_the_saved_scale_holds():
    def make(alpha):
        torch.manual_seed(0)
        return lr.add_adapters(nn.Sequential(nn.Linear(8, 8)), None, 2, alpha)

    for saved, own in ((16.1, None), (None, 16)):
        trained, x = shaken(make(saved)), torch.randn(3, 8)
        (model := make(own)).load_state_dict(copy.deepcopy(trained).state_dict())
        state = get_model_state_dict(torch.compile(trained), options=StateDictOptions(ignore_frozen_params=True))
        set_model_state_dict(torch.compile(other := make(own)), state, options=StateDictOptions(strict=False))
        assert torch.equal(model(x), trained(x)) and torch.equal(other(x), trained(x))


def test_parts_that_are_compiled_or_checkpointed_save_under_their_own_names(tmp_path):
    from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

    model = shaken(lr.add_adapters(tiny_transformer(), ["q_proj", "up_proj"], 2, modules_to_save="input_layernorm"))
    expected, layers = model(TOKENS).logits, model.model.layers
    layers[0] = wrapper = torch.compile(checkpoint_wrapper(layers[0]))
    lr.save_adapters(model, tmp_path / "adapters")
    model.save_pretrained(tmp_path / "whole")
    for loaded in (lr.load_adapters(tiny_transformer(), tmp_path / "adapters"), lr.from_pretrained(tmp_path / "whole")):
        torch.testing.assert_close(loaded(TOKENS).logits, expected)
    assert layers[0] is wrapper


def test_from_pretrained_takes_transformers_options(tmp_path):
    lr.compress(model := tiny_transformer("tied llama"), rank=4)
    hidden = shaken(lr.add_adapters(model, ["q_proj", "lm_head"], 2)).model(TOKENS).last_hidden_state
    model.save_pretrained(tmp_path / "inner", variant="v")

    def opened(*args, **options):
        return lr.from_pretrained(tmp_path, *args, subfolder="inner", variant="v", **options)

    for options in ({"dtype": "auto"}, {"device_map": "cpu"}, {"model_class": transformers.AutoModelForCausalLM}):
        assert torch.equal(opened(**options)(TOKENS).logits, model(TOKENS).logits)
    assert len(opened(attn_implementation="eager")(TOKENS, output_attentions=True).attentions) == 1
    half = opened(dtype="bfloat16")
    assert {p.dtype for name, p in half.named_parameters() if "adapter" not in name} == {torch.bfloat16}
    assert half.lm_head.adapter.point.dtype == torch.float32 and half.lm_head.point is half.model.embed_tokens.point
    classifier = opened(transformers.AutoModelForSequenceClassification, num_labels=3, pad_token_id=0)
    assert classifier(TOKENS).logits.shape == (8, 3) and classifier.score.weight.requires_grad
    for backbone in (classifier.model, opened(transformers.AutoModel)):
        assert torch.equal(backbone(TOKENS).last_hidden_state, hidden)


def test_from_pretrained_builds_no_dense_weight_and_keeps_saved_dtypes(tmp_path):
    config = transformers.LlamaConfig(vocab_size=8, hidden_size=128, intermediate_size=128, num_hidden_layers=1)
    model = lr.factorize(transformers.LlamaForCausalLM(config), 2).bfloat16()
    model.model.norm.float().weight.data += 1e-4
    model.save_pretrained(tmp_path)

    class Allocations(LargestTensor):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and not result.is_meta and not function.is_view:
                self.size = max(self.size, result.untyped_storage().nbytes())
            return result

    with pytest.MonkeyPatch.context() as patch, Allocations() as largest:
        patch.setenv("HF_DEACTIVATE_ASYNC_LOAD", "1")
        loaded = lr.from_pretrained(tmp_path)
    assert 0 < largest.size < 128 * 128 * 2
    assert_same_weights(loaded, model, rtol=0, atol=0)


def test_a_folder_that_lacks_a_tensor_or_is_newer_is_refused(tmp_path):
    lr.factorize(tiny_transformer(), 2).save_pretrained(tmp_path)
    state = safetensors.torch.load_file(path := tmp_path / "model.safetensors")
    safetensors.torch.save_file({key: x for key, x in state.items() if "q_proj" not in key}, path)
    with pytest.raises(ValueError, match="q_proj"):
        lr.from_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps({**config, "torchlr": {"version": 99}}))
    with pytest.raises(ValueError, match="newer torchlr"):
        lr.from_pretrained(tmp_path)


def test_a_constraint_that_no_file_can_hold_is_asked_for(tmp_path):
    def constrained():
        return lr.constrain(nn.Linear(3, 4), "weight", geometry.Stiefel(4, 3, 2 * torch.eye(4)))

    torch.save((model := constrained()).state_dict(), path := tmp_path / "state.pt")
    with pytest.raises(ValueError, match="constrain as before"):
        lr.load(nn.Linear(3, 4), path)
    assert torch.equal(lr.load(constrained(), path).weight, model.weight)


def test_a_constraint_holds_after_loading(tmp_path):
    name = "model.layers.0.self_attn.o_proj.weight"
    lr.constrain(tiny_transformer(), name, "orthogonal").save_pretrained(tmp_path)
    model = lr.from_pretrained(tmp_path)
    weight = train(model, optim.RAdamW(model.parameters(), 0.05), 3, language_loss).get_parameter(name)
    torch.testing.assert_close(weight.T @ weight, torch.eye(16))
    assert not geometries(transformers.AutoModelForCausalLM.from_pretrained(tmp_path))


class Native(transformers.LlamaForCausalLM):
    def __init__(self, config):
        super().__init__(config)
        lr.factorize(self, 2, "q_proj")


def test_a_class_that_builds_its_own_low_rank_layers_takes_the_saved_ranks(tmp_path):
    model = Native(tiny_transformer().config).eval()
    lr.set_rank(model.model.layers[0].self_attn.q_proj, 5)
    shaken(model).save_pretrained(tmp_path)
    assert torch.equal(lr.from_pretrained(tmp_path, Native)(TOKENS).logits, model(TOKENS).logits)
