"""Extracting fine-tunes, and repairing quantized models."""

import copy

import peft
import pytest
import torch
import transformers
from torch import nn

from tests.catalogue import normal, relative_error
from tests.nn.test_adapters import shaken
from tests.nn.test_calibration import X, chain
from tests.nn.test_quantized import Packed, checkpoint, logits, opened  # noqa: F401
from tests.nn.zoo import TOKENS, assert_same_weights, inputs_of, tiny_transformer
from torchlr import nn as lr

pytestmark = pytest.mark.filterwarnings("ignore:MatMul8bitLt|the truncation|.*tie_word_embeddings|the head is")


def moved(model, **ranks):
    """A copy whose layers differ by matrices of these ranks."""
    model = copy.deepcopy(model)
    for name, rank in ranks.items():
        weight = model[int(name[1:])].weight.data
        weight += normal(len(weight), rank, seed=rank) @ normal(rank, weight.shape[1], seed=rank + 1)
    return model


def stack():
    torch.manual_seed(0)
    return nn.Sequential(*(nn.Linear(12, 12) for _ in range(4))).double()


@pytest.mark.parametrize("calibration", [None, X])
def test_the_budget_goes_where_the_difference_is(calibration):
    target = moved(model := stack(), _0=1, _2=7)
    report = lr.extract_adapters(model, target, 4, calibration)
    assert {name: row.rank for name, row in report.items()} == {"0": 1, "2": 7}
    assert report.skipped == dict.fromkeys("13", "it equals the target's") and "recovered 100.0%" in str(report)
    assert report.parameters_after - report.parameters_before == 2 * 4 * 24
    torch.testing.assert_close(model(X), target(X))


def test_fixed_ranks_give_the_truncated_svd_and_its_error():
    target = moved(model := stack(), _0=5, _2=7)
    U, s, Vh = torch.linalg.svd(target[0].weight.data - model[0].weight.data)
    report = lr.extract_adapters(model, target, {"0": 2})
    torch.testing.assert_close(model[0].adapter.weight.dense(), U[:, :2] * s[:2] @ Vh[:2])
    assert report["0"].error ** 2 == pytest.approx(1 - report.recovered) == float(s[2:].norm() / s.norm()) ** 2
    assert torch.equal(model[2].weight, stack()[2].weight) and "targets" in report.skipped["2"]


def test_calibration_nearly_reaches_reduced_rank_regression_whatever_the_memory():
    target, models = moved(chain(), _0=10), [chain() for _ in range(3)]
    least = torch.linalg.svdvals(gap := (target(X) - chain()(X)).detach())[3:].norm() / gap.norm()
    for model, options in zip(models, [{}, {"calibration": X}, {"calibration": X, "memory": 1}], strict=True):
        lr.extract_adapters(model, target, 3, **options)
    plain, tuned = (relative_error(model(X) - chain()(X), gap) for model in models[:2])
    assert least <= tuned < 1.1 * least < 0.8 * plain
    assert_same_weights(*models[1:])
    assert_same_weights(target, moved(chain(), _0=10))


@pytest.mark.parametrize("kind", ["tied llama", "gpt2", "bert", "vit", "mixtral"])
def test_a_whole_fine_tune_opens_in_peft(kind, tmp_path):
    model, target, batch = tiny_transformer(kind), tiny_transformer(kind), inputs_of(kind)
    for parameter in target.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    report = lr.extract_adapters(model, target, 32, batch)
    assert any("norm" in key.lower() or "ln_" in key for key in report.copied)
    assert ("classifier.weight" in report.copied) == (kind in ("bert", "vit"))
    lr.save_adapters(model, tmp_path)
    for each in (model, peft.PeftModel.from_pretrained(tiny_transformer(kind), tmp_path)):
        torch.testing.assert_close(each(**batch).logits, target(**batch).logits, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("kind", ["4bit", "8bit", "torchao"])
def test_a_quantized_model_is_repaired(kind, checkpoint, tmp_path):  # noqa: F811
    target = transformers.AutoModelForCausalLM.from_pretrained(checkpoint)
    model = opened(checkpoint, kind)
    before = relative_error(logits(model), logits(target))
    report = lr.extract_adapters(model, target, 24, TOKENS)
    assert report.recovered > 0.8 and not report.copied and "model.embed_tokens" in report.skipped
    # Eight bits of bitsandbytes round the inputs too, which no adapter undoes.
    assert relative_error(logits(model), logits(target)) < (0.9 if kind == "8bit" else 0.5) * before
    lr.save_adapters(model, tmp_path)
    torch.testing.assert_close(logits(lr.load_adapters(opened(checkpoint, kind), tmp_path)), logits(model))
    if kind == "4bit":
        theirs = peft.PeftModel.from_pretrained(opened(checkpoint, kind), tmp_path)
        torch.testing.assert_close(logits(theirs), logits(model), atol=1e-4, rtol=0)


def test_either_model_may_be_packed_compressed_or_adapted():
    def make():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(5, 4, bias=False), nn.TransformerEncoderLayer(4, 2, 8, dropout=0))

    (packed := make())[0], x = Packed(), torch.randn(6, 3, 5)
    lr.compress(small := make(), 2, geometry="pivoted")
    adapted = shaken(lr.add_adapters(make(), None, 2, alpha=3))
    for model, target in [(packed, adapted), (copy.deepcopy(small), make()), (make(), small)]:
        lr.extract_adapters(model, target, 4)
        torch.testing.assert_close(model(x), target(x), atol=1e-4, rtol=1e-4)


def test_a_layer_that_calibration_misses_gets_the_plain_svd():
    target = moved(model := stack(), _0=2, _3=2)
    with pytest.warns(UserWarning, match="'3', so it gets the plain SVD"):
        lr.extract_adapters(model, target, 2, X, loss=lambda model, x: model[0](x).square().mean())
    torch.testing.assert_close(model(X), target(X))


def test_models_that_do_not_match_are_named_and_nothing_changes():
    wide, broken, bare = (moved(stack(), _0=1) for _ in range(3))
    wide[3], broken[1].weight.data[0, 0], bare[2].bias = nn.Linear(12, 13), torch.nan, None
    wrapped = peft.inject_adapter_in_model(peft.LoraConfig(target_modules=["1"]), stack())
    for target, message in [
        (stack(), "no layer .* differs"),
        (stack()[:2], "no layer '2'"),
        (wide, r"'3' is \(12, 12\) in the model, but \(13, 12\)"),
        (broken, "'1' has no finite values"),
        (bare, r"no plain '2\.bias'"),
        (wrapped, "[Mm]erge PEFT's"),
    ]:
        with pytest.raises(ValueError, match=message):
            lr.extract_adapters(model := stack(), target, 2)
        assert_same_weights(model, stack())
        assert all(p.requires_grad for p in model.parameters())
    with pytest.raises(ValueError, match="adapters already"):
        lr.extract_adapters(lr.add_adapters(stack(), "0", 1), stack(), 2)
