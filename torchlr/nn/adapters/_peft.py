"""Adapters on disk, in the layout of Hugging Face's PEFT: a JSON config and a safetensors file."""

import json
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...linalg import pair_svd, working_dtype
from .._counterparts import is_transposed, matrix_of
from ..layers import point_from_svd
from ._adapters import AddUpdate, adaptable, adapted_layers, attach, hook_of

_CONFIG, _WEIGHTS, _PREFIX = "adapter_config.json", "adapter_model.safetensors", "base_model.model."
_FACTOR = re.compile(re.escape(_PREFIX) + r"(.+)\.lora_(?:embedding_[AB]|[AB]\.weight)")
# Settings under which the saved A and B are not simply added, as their product, to the original weights.
_UNSUPPORTED = ("use_dora", "use_qalora", "use_bdlora", "alora_invocation_tokens", "layer_replication")


def _keys(name: str, layer: nn.Module) -> tuple[str, str]:
    """The keys of B and A."""
    template = "{}{}.lora_embedding_{}" if isinstance(layer, nn.Embedding) else "{}{}.lora_{}.weight"
    return template.format(_PREFIX, name, "B"), template.format(_PREFIX, name, "A")


def _check_expressible(name: str, layer: nn.Module) -> None:
    if not name or isinstance(layer, nn.Bilinear) or getattr(layer, "groups", 1) != 1:
        raise ValueError(
            f"PEFT's layout has no place for the adapter of {name!r}: the layer is bilinear, grouped or the "
            "whole model. Use the model's state_dict"
        )


def save_adapters(model: nn.Module, directory: str | os.PathLike[str]) -> None:
    """Write the adapters alone, for `load_adapters` or `peft.PeftModel.from_pretrained` to read."""
    from safetensors.torch import save_file

    layers, tensors, ranks, dropout = adapted_layers(model), {}, {}, 0.0
    for name, layer in layers.items():
        _check_expressible(name, layer)
        hook = hook_of(layer)
        assert hook is not None
        G, H = layer.adapter.geometry.factors(layer.adapter.weight.detach().cpu())
        # With the scale in the factor that starts at zero, alpha equals the rank, whatever the rank has become.
        G, ranks[name], dropout = G * hook.scale, H.shape[1], max(dropout, hook.dropout)
        B, A = (H, G.mT) if isinstance(layer, nn.Embedding) else (G, H.mT)
        if isinstance(layer, nn.Conv2d):
            B, A = B[:, :, None, None], A.unflatten(1, layer.weight.shape[1:])
        for key, factor in zip(_keys(name, layer), (B, A), strict=True):
            tensors[key] = factor.clone(memory_format=torch.contiguous_format)
    saved = {layer.adapter.weight for layer in layers.values()}
    if others := [name for name, p in model.named_parameters() if p.requires_grad and p not in saved]:
        warnings.warn(f"{others[0]!r} is trainable, but only the adapters are saved", stacklevel=2)
    rank = max(ranks.values())
    exceptions = {"^" + re.escape(name): own for name, own in ranks.items() if own != rank}
    # PEFT takes a list of names as suffixes, and one string as a regular expression.
    suffixes = tuple("." + name for name in layers)
    ambiguous = any(name.endswith(suffixes) and name not in layers for name, _ in model.named_modules())
    config = {
        "peft_type": "LORA",
        "base_model_name_or_path": getattr(model, "name_or_path", None) or None,
        "target_modules": "|".join(map(re.escape, layers)) if ambiguous else list(layers),
        "r": rank,
        "lora_alpha": rank,
        "rank_pattern": exceptions,
        "alpha_pattern": exceptions,
        "lora_dropout": dropout,
        "fan_in_fan_out": any(map(is_transposed, layers.values())),
        "bias": "none",
    }
    folder = Path(directory)
    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors, folder / _WEIGHTS, metadata={"format": "pt"})
    (folder / _CONFIG).write_text(json.dumps(config, indent=2) + "\n")


@torch.no_grad()
def load_adapters(model: nn.Module, directory: str | os.PathLike[str]) -> nn.Module:
    """Add to a model the LoRA adapters that `save_adapters` or PEFT wrote, and freeze all else. Returns it."""
    from safetensors.torch import load_file

    config = json.loads((Path(directory) / _CONFIG).read_text())
    _check_config(config)
    tensors = load_file(Path(directory) / _WEIGHTS)
    names = {match[1] for match in map(_FACTOR.fullmatch, tensors) if match}
    if not names:
        raise ValueError(f"{Path(directory) / _WEIGHTS} holds no LoRA factors")
    layers, refused = adaptable(model, None)
    if missing := sorted(names - layers.keys()):
        raise ValueError(f"cannot adapt {missing[0]!r}: {refused.get(missing[0], 'the model has no such layer')}")
    factors = {layers[name]: _take_factors(name, layers[name], tensors, config) for name in sorted(names)}
    own = model.state_dict()
    for key, tensor in tensors.items():
        # PEFT saves the unchanged weights of adapted embeddings too.
        present = own.get(key.removeprefix(_PREFIX).replace(".base_layer.", "."))
        if present is None or not torch.equal(present, tensor.to(present)):
            raise ValueError(f"the file holds more than adapters, such as {key!r}: load it with PEFT")
    ranks = {layer: min(H.shape[1], len(G), len(H)) for layer, (G, H) in factors.items()}
    attach(model, ranks, AddUpdate(1.0, float(config.get("lora_dropout", 0.0))))
    for layer, (G, H) in factors.items():
        adapter: Any = layer.adapter
        fits = adapter.rank == H.shape[1]
        adapter.weight.copy_(torch.cat([G, H]) if fits else point_from_svd(adapter.geometry, *pair_svd(G, H)))
    return model


def _check_config(config: dict[str, Any]) -> None:
    found = [name for name in _UNSUPPORTED if config.get(name)]
    if config.get("peft_type") != "LORA":
        found.append("peft_type")
    if str(config.get("init_lora_weights")).lower().startswith(("pissa", "olora", "corda", "loftq", "lora_ga")):
        found.append("init_lora_weights")  # These change the base weights too.
    if found:
        raise ValueError(f"only plain LoRA adapters can be loaded, but {found[0]} is {config.get(found[0])!r}")


def _take_factors(
    name: str, layer: nn.Module, tensors: dict[str, Tensor], config: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """Remove one layer's B and A from `tensors`, and return them as (G, H) with the scale in G."""
    _check_expressible(name, layer)
    if any(key not in tensors for key in _keys(name, layer)):
        raise ValueError(f"the file has no pair of factors for {name!r}, a {type(layer).__name__}")
    B, A = (tensors.pop(key).flatten(1) for key in _keys(name, layer))
    G, H = (A.mT, B) if isinstance(layer, nn.Embedding) else (B, A.mT)
    if (len(G), len(H)) != (shape := tuple(matrix_of(layer).shape)) or G.shape[1] != H.shape[1]:
        raise ValueError(f"the adapter of {name!r} is {len(G)} x {len(H)}, but the layer's weight is {shape}")
    patterns = (config.get("alpha_pattern") or {}).items()
    alphas = (alpha for pattern, alpha in patterns if re.fullmatch(rf"(.*\.)?({pattern})", name))
    scale = next(alphas, config["lora_alpha"]) / (math.sqrt(len(A)) if config.get("use_rslora") else len(A))
    return G.to(working_dtype(G.dtype)) * scale, H.to(working_dtype(H.dtype))
