"""An exported model is torch's own, and has the same outputs."""

import io

import pytest
import torch
import transformers
from torch import nn

from tests.nn.test_adapters import shaken
from tests.nn.test_compress import Mixed
from tests.nn.test_quantized import quantize
from tests.nn.zoo import GEOMETRIES, TOKENS, Everything, geometries, inputs_of, tiny_transformer
from torchlr import geometry
from torchlr import nn as lr

pytestmark = pytest.mark.filterwarnings("ignore:the truncation|merging unties")


def size(model):
    torch.save(model.state_dict(), file := io.BytesIO())
    return file.tell()


def network():
    model = nn.Sequential(
        nn.Embedding(32, 24, padding_idx=0),
        nn.TransformerEncoderLayer(24, 2, 48, batch_first=True),
        lr.constrain(nn.Linear(24, 24), "weight", "orthogonal"),
        lr.constrain(nn.Linear(24, 24), "weight", geometry.Polar(24, 24, 5)),
        lr.OrthogonalLinear(24, 24),
        nn.Conv1d(10, 20, 5, padding=2, padding_mode="reflect", groups=2),
        nn.Linear(24, 32),
    )
    model[-1].weight = model[0].weight
    return model.eval()


def exported_models(folder):
    """Each with a batch and its output, for test_fresh_process.py."""
    cases = []
    for kind in ("plain", "tied llama", "gpt2", "t5", "mixtral", "vit"):
        model, batch = (network(), {"input": TOKENS}) if kind == "plain" else (tiny_transformer(kind), inputs_of(kind))
        lr.compress(model, 2, geometry="polar" if kind in ("plain", "gpt2") else "pivoted")
        shaken(lr.add_adapters(model, ["linear1" if kind == "plain" else "*"], 1, alpha=3))
        expected = model(**batch) if kind == "plain" else model(**batch).logits
        assert lr.export(model) is model and not geometries(model)
        cases.append((model, batch, expected.detach()))
    assert cases[0][0][0][0].weight is cases[0][0][-1][1].weight and isinstance(cases[0][0][5], nn.Sequential)
    with pytest.raises(ValueError, match="before export"):
        cases[1][0].save_pretrained(folder)
    return cases


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_layer_is_a_pair_only_where_that_is_smaller(name):
    lr.compress(model := Mixed().double(), 2, targets="*", geometry=name)
    expected = model(ids := torch.arange(20))
    torch.testing.assert_close(lr.export(model)(ids), expected)
    assert [type(layer) for layer in model.children()] == [nn.Sequential, nn.Sequential, nn.Bilinear, nn.Linear]
    layer, x = lr.LowRankLinear(9, 9, 2, geometry=name), torch.randn(9)
    torch.testing.assert_close(lr.export(layer)(x), layer(x))


@pytest.mark.parametrize(("options", "error"), [({"rank": 128}, 0.02), ({"ratio": 0.5, "targets": "*"}, 0.05)])
def test_compression_and_quantization_add_up(options, error):
    dense, model = (nn.Sequential(nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 512)) for _ in range(2))
    lr.compress(model, **options)
    expected = lr.export(model)(x := torch.randn(4, 512))
    quantize(dense), quantize(model)
    assert size(model) < 0.55 * size(dense) and (model(x) - expected).norm() < error * expected.norm()


def test_a_model_may_read_the_strides_and_sizes_of_its_pairs():
    sizes = {"d_model": 16, "num_mel_bins": 8, "max_source_positions": 12, "encoder_ffn_dim": 16, "encoder_layers": 1}
    config = transformers.WhisperConfig(encoder_attention_heads=2, **sizes)
    lr.compress(model := transformers.models.whisper.modeling_whisper.WhisperEncoder(config).eval(), 2)
    expected = model(sound := torch.randn(1, 8, 24))[0]
    torch.testing.assert_close(lr.export(model)(sound)[0], expected)
    assert type(model.conv2) is type(model.embed_positions) is nn.Sequential


def test_factors_that_torch_has_no_layer_for_are_refused():
    with pytest.raises(ValueError, match="'distance', a Mahalanobis"):
        lr.export(model := Everything())
    assert len(geometries(model)) == 7
