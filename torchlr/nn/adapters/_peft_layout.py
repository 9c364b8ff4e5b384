"""The layout of Hugging Face's PEFT: a JSON config and a safetensors file."""

from typing import Any

from torch import nn

from .._attention import ProjectedAttention
from ..layers import LowRankBilinear, LowRankEmbedding

CONFIG, WEIGHTS, PREFIX = "adapter_config.json", "adapter_model.safetensors", "base_model.model."
# The entry of the file's metadata that lists the whole modules which were saved although they were frozen.
FROZEN = "torchlr_frozen"
# Earlier versions of PEFT applied the adapter of attention's `out_proj` twice, and their files mean that.
ATTENTION_MENDED = 0, 22


def is_embedding(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Embedding | LowRankEmbedding)


def attention_of(model: nn.Module, name: str) -> Any:
    """The `MultiheadAttention` that this layer is a projection of, or None."""
    parent = model.get_submodule(name.rpartition(".")[0])
    return parent if name and isinstance(parent, ProjectedAttention) else None


def factor_keys(model: nn.Module, name: str) -> tuple[str, str]:
    """The keys of B and A. PEFT takes attention as one layer, with its output projection inside."""
    layer, parent = model.get_submodule(name), name.rpartition(".")[0]
    if attention_of(model, name) is not None:
        name = f"{parent}.base_layer.out_proj" if name.endswith("out_proj") else parent
    template = "{}{}.lora_embedding_{}" if is_embedding(layer) else "{}{}.lora_{}.weight"
    return template.format(PREFIX, name, "B"), template.format(PREFIX, name, "A")


def is_expressible(model: nn.Module, name: str) -> bool:
    layer, attention = model.get_submodule(name), attention_of(model, name)
    if attention is not None:
        return attention is not model and attention.projections() == ("in_proj",)
    return bool(name) and not isinstance(layer, nn.Bilinear | LowRankBilinear) and getattr(layer, "groups", 1) == 1
