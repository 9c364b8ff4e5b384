"""Reading the LoRA adapters that `save_adapters` or PEFT wrote."""

import json
import math
import os
import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...linalg import pair_svd, working_dtype
from .._counterparts import sides_of
from .._surgery import operating_on
from .._update import AddUpdate
from ..layers import point_from_svd
from ._adapters import adaptable, attach
from ._peft_layout import (
    ATTENTION_MENDED,
    CONFIG,
    FROZEN,
    PREFIX,
    WEIGHTS,
    attention_of,
    factor_keys,
    is_embedding,
    is_expressible,
)

_FACTOR = re.compile(re.escape(PREFIX) + r"(.+)\.lora_(?:embedding_[AB]|[AB]\.weight)")
# Settings under which the saved A and B are still simply added, as their product, to the original weights. Any other
# must be unset, so that a variant which PEFT gains later is refused and not misread.
_HARMLESS = (
    *("peft_type", "peft_version", "task_type", "auto_mapping", "base_model_name_or_path", "revision"),
    *("r", "lora_alpha", "rank_pattern", "alpha_pattern", "use_rslora", "lora_dropout", "fan_in_fan_out", "bias"),
    *("target_modules", "exclude_modules", "layers_to_transform", "layers_pattern", "modules_to_save"),
    *("inference_mode", "init_lora_weights", "eva_config", "megatron_core", "qalora_group_size", "runtime_config"),
)
# The starts that leave the base weights as they are.
_STARTS = True, False, "gaussian", "eva", "orthogonal", "mica", "nora"


@torch.no_grad()
def load_adapters(model: nn.Module, directory: str | os.PathLike[str]) -> nn.Module:
    """Add to a model the adapters and whole modules that `save_adapters` or PEFT wrote, and freeze all else.

    Returns `model`. After an error nothing has changed.
    """
    config, tensors, frozen = _read(Path(directory))
    with operating_on(model):
        factors = _take_all_factors(model, tensors, config)
        whole = _take_whole_modules(model, tensors, config)
        hook = AddUpdate(1.0, float(config.get("lora_dropout", 0.0)))
        adapters = {layer: (min(H.shape[1], len(G), len(H)), hook) for layer, (G, H) in factors.items()}
        trained = [name for name in whole if not name.startswith(tuple(f"{module}." for module in frozen))]
        attach(model, adapters, [p for name, p in model.named_parameters(remove_duplicate=False) if name in trained])
        model.load_state_dict(whole, strict=False)
        for layer, (G, H) in factors.items():
            adapter: Any = layer.adapter
            fits = adapter.rank == H.shape[1]
            adapter.weight.copy_(torch.cat([G, H]) if fits else point_from_svd(adapter.geometry, *pair_svd(G, H)))
    return model


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor], list[str]]:
    from safetensors import SafetensorError, safe_open

    if not (folder / CONFIG).exists() and (folder / "config.json").exists():
        raise FileNotFoundError(f"{folder} has no {CONFIG}, but a whole model: use torchlr.nn.from_pretrained")
    config = json.loads((folder / CONFIG).read_text("utf-8-sig"))
    found = [name for name, value in config.items() if value and name not in _HARMLESS]
    found += ["peft_type"] * (config.get("peft_type") != "LORA")
    found += ["init_lora_weights"] * (config.get("init_lora_weights", True) not in _STARTS)
    if found:
        raise ValueError(f"only plain LoRA adapters can be loaded, but {found[0]} is {config.get(found[0])!r}")
    try:
        with safe_open(folder / WEIGHTS, "pt") as file:
            tensors, metadata = {key: file.get_tensor(key) for key in list(file.keys())}, file.metadata() or {}
    except SafetensorError as error:
        raise ValueError(f"{folder / WEIGHTS} is damaged: {error}") from None
    if not any(map(_FACTOR.fullmatch, tensors)):
        raise ValueError(f"{folder / WEIGHTS} holds no LoRA factors")
    return config, tensors, json.loads(metadata.get(FROZEN, "[]"))


def _take_all_factors(model: nn.Module, tensors: dict[str, Tensor], config: dict[str, Any]) -> dict[Any, Any]:
    """Remove every B and A from `tensors`, and return each layer's (G, H)."""
    (layers, refused), factors = adaptable(model, None), {}
    for name, layer in layers.items():
        if is_expressible(model, name) and any(key in tensors for key in factor_keys(model, name)):
            factors[layer] = _take_factors(model, name, tensors, config)
    if missing := sorted(match[1] for match in map(_FACTOR.fullmatch, tensors) if match):
        reason = "the factors are for another kind of layer" if missing[0] in layers else "the model has no such layer"
        raise ValueError(f"cannot adapt {missing[0]!r}: {refused.get(missing[0], reason)}")
    return factors


def _take_factors(
    model: nn.Module, name: str, tensors: dict[str, Tensor], config: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """The scale goes into G."""
    layer, keys = model.get_submodule(name), factor_keys(model, name)
    if any(key not in tensors for key in keys):
        raise ValueError(f"the file has no pair of factors for {name!r}, a {type(layer).__name__}")
    B, A = (tensors.pop(key).flatten(1) for key in keys)
    G, H = (A.mT, B) if is_embedding(layer) else (B, A.mT)
    if (len(G), len(H)) != (shape := sides_of(layer)) or G.shape[1] != H.shape[1]:
        raise ValueError(f"the adapter of {name!r} is {len(G)} x {len(H)}, but the layer's weight is {shape}")
    target = name if attention_of(model, name) is None else name.rpartition(".")[0]
    patterns = (config.get("alpha_pattern") or {}).items()
    alphas = (alpha for pattern, alpha in patterns if re.fullmatch(rf"(.*\.)?({pattern})", target))
    scale = next(alphas, config["lora_alpha"]) / (math.sqrt(len(A)) if config.get("use_rslora") else len(A))
    version = tuple(map(int, re.findall(r"\d+", config.get("peft_version") or "")[:2]))
    scale *= 2 if name == f"{target}.out_proj" and version < ATTENTION_MENDED else 1
    return G.to(working_dtype(G.dtype)) * scale, H.to(working_dtype(H.dtype))


def _take_whole_modules(model: nn.Module, tensors: dict[str, Tensor], config: dict[str, Any]) -> dict[str, Tensor]:
    """The values of `modules_to_save`, by the model's keys. Anything else must equal what the model has."""
    own, whole = model.state_dict(), {}
    for key, tensor in tensors.items():
        name = key.removeprefix(PREFIX).replace(".base_layer.", ".")
        if any(f"{module}." in name for module in config.get("modules_to_save") or ()):
            if name not in own or own[name].shape != tensor.shape:
                raise ValueError(f"the file's {name!r}, of shape {tuple(tensor.shape)}, does not fit the model")
            whole[name] = tensor
        # PEFT saves the unchanged weights of adapted embeddings too.
        elif name not in own or not torch.equal(own[name], tensor.to(own[name])):
            raise ValueError(f"the file holds more than adapters, such as {key!r}: load it with PEFT")
    return whole
