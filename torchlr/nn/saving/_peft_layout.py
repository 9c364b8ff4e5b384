"""The layout of Hugging Face's PEFT: a JSON config and a safetensors file."""

import copy
from typing import Any

import torch
from torch import nn

from .._batches import evaluating
from .._counterparts import has_own_forward, is_quantized, own_weight
from .._fingerprints import is_readable
from .._hosts import as_dense
from .._targets import attention_of
from ..layers import LowRankEmbedding

CONFIG, WEIGHTS, PREFIX = "adapter_config.json", "adapter_model.safetensors", "base_model.model."
# The entries of the file's metadata: our notes, and, in older files, the whole modules that were saved though frozen.
FILE_NOTES, FROZEN = "torchlr", "torchlr_frozen"
# The `peft_type` of a file that PEFT would misread, and so refuses.
OURS_ONLY = "LORA_FOR_TORCHLR_NN_LOAD_ADAPTERS"
# Earlier versions of PEFT applied the adapter of attention's `out_proj` twice, and their files mean that.
ATTENTION_MENDED, OUT_PROJECTION = (0, 22), ".base_layer.out_proj"


def is_embedding(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Embedding | LowRankEmbedding)


def factor_keys(model: nn.Module, name: str) -> tuple[str, str]:
    """The keys of B and A. PEFT takes attention as one layer, with its output projection inside."""
    layer, parent = model.get_submodule(name), name.rpartition(".")[0]
    if attention_of(model, name) is not None:
        name = parent + OUT_PROJECTION if name.endswith("out_proj") else parent
    template = "{}{}.lora_embedding_{}" if is_embedding(layer) else "{}{}.lora_{}.weight"
    return template.format(PREFIX, name, "B"), template.format(PREFIX, name, "A")


@torch.no_grad()
def adapts_as_in_peft(layer: Any) -> bool:
    """PEFT adds an update to a layer's output, and we to its weight. A `forward` of its own may tell them apart."""
    if not has_own_forward(type(layer)) or is_quantized(layer) or not is_readable(own_weight(layer)):
        return True
    weight, generator = own_weight(layer), torch.Generator().manual_seed(0)
    if is_embedding(layer):
        x = torch.arange(min(len(weight), 8), device=weight.device)[None]
    else:
        shape = (layer.in_channels, *[32] * (weight.ndim - 2)) if weight.ndim > 2 else (2, weight.shape[1])
        x = torch.randn(1, *shape, generator=generator, device="cpu").to(weight)
    usual: Any = next(kind for kind in type(layer).__mro__ if kind.__module__.startswith("torch.nn."))
    with as_dense(layer), evaluating(layer):
        empty = copy.copy(layer)
        empty._parameters = {**layer._parameters, "weight": weight.new_zeros(()).expand_as(weight)}
        try:
            expected = (usual.forward(layer, x) - usual.forward(empty, x)) * getattr(layer, "embed_scale", 1)
            return bool((layer.forward(x) - empty.forward(x) - expected).norm() <= 0.05 * expected.norm())
        except (TypeError, RuntimeError):  # It takes or gives more than the usual layer does.
            return False
