"""Fresh low-rank layers in any model."""

import pytest
import torch
import transformers
from torch import nn

from tests.nn.test_compress import Mixed
from tests.nn.test_layers import LargestTensor
from tests.nn.zoo import TOKENS, geometries, inputs_of, language_loss, tiny_transformer, train
from torchlr import nn as lr
from torchlr import optim


@pytest.mark.parametrize("kind", ["tied llama", "gpt2", "t5", "vit", "transposed experts", "mamba"])
def test_a_model_shrinks_runs_and_opens_again(kind, tmp_path):
    dense, model, batch = tiny_transformer(kind), tiny_transformer(kind), inputs_of(kind)
    assert lr.factorize(model, 3) is model and model.num_parameters() < dense.num_parameters()
    assert all(values.min() > 0.999 * values.max() > 0 for values in lr.spectra(model).values())
    assert not any(isinstance(layer, lr.LowRankEmbedding) for layer in model.modules())
    model.save_pretrained(tmp_path)
    assert torch.equal(lr.from_pretrained(tmp_path)(**batch).logits, model(**batch).logits)


def test_layers_keep_the_variance_their_biases_and_their_flags():
    model = nn.Sequential(nn.Linear(60, 90), nn.Linear(90, 40), nn.Linear(40, 3)).double()
    model[1].requires_grad_(False)
    bias, x = model[0].bias, torch.randn(4000, 60, dtype=torch.float64)
    lr.factorize(model, 8)
    assert model[0](x).var().item() == pytest.approx(1, rel=0.1) and model[0].bias is bias
    assert model[0].point.requires_grad and not model[1].point.requires_grad and type(model[2]) is nn.Linear


def test_targets_ranks_and_ties():
    model = lr.factorize(Mixed(), {"table": 5, "linear": 9})
    assert {name: len(values) for name, values in lr.spectra(model).items()} == {"table": 5, "linear": 2}
    assert not model.table(torch.tensor(3)).any()
    model = lr.factorize(tiny_transformer("tied llama"), 4, targets="*")
    assert model.lm_head.point is model.model.embed_tokens.point and language_loss(model) < 4.5
    assert language_loss(train(model, optim.RAdamW(model.parameters(), 0.03), 30, language_loss)) < 2.5


def test_experts_run_one_at_a_time_without_their_stack():
    sizes = {"hidden_size": 128, "intermediate_size": 128, "num_hidden_layers": 1, "num_key_value_heads": 32}
    model = lr.factorize(transformers.MixtralForCausalLM(transformers.MixtralConfig(vocab_size=32, **sizes)), 2)
    with LargestTensor() as largest:
        model(TOKENS[:1]).logits.sum().backward()
    assert largest.size < 128 * 128


def test_on_the_meta_device():
    with torch.device("meta"):
        model = lr.factorize(nn.Sequential(nn.Embedding(32, 16), nn.TransformerEncoderLayer(16, 2, 32)), 2)
    assert all(p.is_meta for p in model.parameters()) and len(geometries(model)) == 3
    for layer in model.to_empty(device="cpu").modules():
        if hasattr(layer, "reset_parameters"):
            layer.reset_parameters()
    nn.init.zeros_(model[1].self_attn.in_proj_bias)
    assert model(TOKENS).isfinite().all() and min(values.min() for values in lr.spectra(model).values()) > 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"rank": 0.5}, TypeError, "integer"),
        ({"rank": 99}, ValueError, "no layer would shrink"),
        ({"rank": 2, "targets": "query"}, ValueError, "'query' matches no"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(options, error, message):
    with pytest.raises(error, match=message):
        lr.factorize(model := Mixed(), **options)
    assert not geometries(model)
