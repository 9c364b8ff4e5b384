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
from .._adapting import adaptable
from .._counterparts import sides_of
from .._surgery import operating_on, unwrapped
from ..layers import NOTES_VERSION, fixed_rank, point_from_svd
from ._base import check_base
from ._peft_layout import (
    ATTENTION_MENDED,
    CONFIG,
    FILE_NOTES,
    FROZEN,
    OURS_ONLY,
    PREFIX,
    WEIGHTS,
    adapts_as_in_peft,
    attention_of,
    factor_keys,
    is_embedding,
    is_expressible,
)
from ._restore import new_vocabulary, restore, ties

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
    """Add to a model the adapters, and all else, that `save_adapters` or PEFT wrote. Freeze what did not train.

    A language model takes the file's number of tokens. Returns `model`. After an error nothing has changed.
    """
    config, tensors, notes = _read(Path(directory))
    with unwrapped(model) as inner:
        others = {key: tensors.pop(key) for key in list(tensors) if not _FACTOR.fullmatch(key)}
        others = {key.removeprefix(PREFIX).replace(".base_layer.", "."): tensor for key, tensor in others.items()}
        whole = [key for key in others if any(f"{name}." in key for name in config.get("modules_to_save") or ())]
        notes.setdefault("trained", [key for key in whole if not key.startswith(notes["frozen"])])
        # PEFT trains a copy of each whole module, so what is tied to it stays as it was.
        own = inner.state_dict()
        others |= {key: own[key] for keys in ties(inner) if {*keys} & {*whole} for key in keys if key not in others}
        with operating_on(inner):
            points = _take_points(inner, tensors, config, new_vocabulary(inner, others, notes))
        check_base(inner, notes.get("samples", {}))
        notes["dropouts"] = dict.fromkeys(points, float(config.get("lora_dropout", 0.0)))
        restore(inner, others | {f"{name}.adapter.point": x for name, x in points.items()}, notes, complete=False)
    return model


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, Any]]:
    from safetensors import SafetensorError, safe_open

    if not (folder / CONFIG).exists() and (folder / "config.json").exists():
        raise FileNotFoundError(f"{folder} has no {CONFIG}, but a whole model: use torchlr.nn.from_pretrained")
    config = json.loads((folder / CONFIG).read_text("utf-8-sig"))
    found = [name for name, value in config.items() if value and name not in _HARMLESS]
    found += ["peft_type"] * (config.get("peft_type") not in ("LORA", OURS_ONLY))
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
    notes = json.loads(metadata.get(FILE_NOTES, "{}"))
    if notes.get("version", 1) > NOTES_VERSION:
        raise ValueError(f"{folder} was saved by a newer torchlr")
    return config, tensors, {**notes, "frozen": tuple(f"{name}." for name in json.loads(metadata.get(FROZEN, "[]")))}


def _take_points(
    model: nn.Module, tensors: dict[str, Tensor], config: dict[str, Any], vocabulary: dict[str, int]
) -> dict[str, Tensor]:
    """Remove every B and A from `tensors`, and return the point of each layer's adapter."""
    (layers, refused), points = adaptable(model, None), {}
    for name, layer in layers.items():
        if is_expressible(model, name) and any(key in tensors for key in factor_keys(model, name)):
            if config["peft_type"] != OURS_ONLY and not adapts_as_in_peft(layer):
                raise ValueError(f"{name!r} has a forward of its own, which PEFT adapts otherwise: load it with PEFT")
            (G, H), (n, m) = _take_factors(model, name, tensors, config), sides_of(layer)
            if (len(G), len(H)) != (shape := (vocabulary.get(f"{name}.weight", n), m)) or G.shape[1] != H.shape[1]:
                raise ValueError(f"the adapter of {name!r} is {len(G)} x {len(H)}, but the layer's weight is {shape}")
            space = fixed_rank("two_factor", *shape, min(G.shape[1], *shape))
            points[name] = torch.cat([G, H]) if space.rank == G.shape[1] else point_from_svd(space, *pair_svd(G, H))
    if missing := sorted(match[1] for match in map(_FACTOR.fullmatch, tensors) if match):
        reason = "the factors are for another kind of layer" if missing[0] in layers else "the model has no such layer"
        raise ValueError(f"cannot adapt {missing[0]!r}: {refused.get(missing[0], reason)}")
    return points


def _take_factors(
    model: nn.Module, name: str, tensors: dict[str, Tensor], config: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """The scale goes into G."""
    layer, keys = model.get_submodule(name), factor_keys(model, name)
    if any(key not in tensors for key in keys):
        raise ValueError(f"the file has no pair of factors for {name!r}, a {type(layer).__name__}")
    B, A = (tensors.pop(key).flatten(1) for key in keys)
    G, H = (A.mT, B) if is_embedding(layer) else (B, A.mT)
    target = name if attention_of(model, name) is None else name.rpartition(".")[0]
    patterns = (config.get("alpha_pattern") or {}).items()
    alphas = (alpha for pattern, alpha in patterns if re.fullmatch(rf"(.*\.)?({pattern})", target))
    scale = next(alphas, config["lora_alpha"]) / (math.sqrt(len(A)) if config.get("use_rslora") else len(A))
    version = tuple(map(int, re.findall(r"\d+", config.get("peft_version") or "")[:2]))
    scale *= 2 if name == f"{target}.out_proj" and version < ATTENTION_MENDED else 1
    return G.to(working_dtype(G.dtype)) * scale, H.to(working_dtype(H.dtype))
