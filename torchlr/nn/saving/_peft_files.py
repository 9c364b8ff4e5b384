"""Reading and writing a folder of PEFT's, with no model at hand."""

import json
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._files import replacing
from ...linalg import working_dtype
from ..layers import NOTES_VERSION
from ._peft_layout import ATTENTION_MENDED, CONFIG, FILE_NOTES, FROZEN, OURS_ONLY, OUT_PROJECTION, PREFIX, WEIGHTS

FACTOR = re.compile(re.escape(PREFIX) + r"(.+)\.lora_(?:embedding_[AB]|[AB]\.weight)")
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


def read_adapters(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, Any]]:
    from safetensors import SafetensorError, safe_open

    if not (folder / CONFIG).exists() and (folder / "config.json").exists():
        raise FileNotFoundError(f"{folder} has no {CONFIG}, but a whole model: use torchlr.nn.from_pretrained")
    try:
        config = dict(json.loads((folder / CONFIG).read_text("utf-8-sig")))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{folder / CONFIG} is damaged: {error}") from None
    found = [name for name, value in config.items() if value and name not in _HARMLESS]
    found += ["peft_type"] * (config.get("peft_type") not in ("LORA", OURS_ONLY))
    found += ["init_lora_weights"] * (config.get("init_lora_weights", True) not in _STARTS)
    if found:
        raise ValueError(f"only plain LoRA adapters can be loaded, but {found[0]} is {config.get(found[0])!r}")
    alphas = [config.get("lora_alpha", 8), *(config.get("alpha_pattern") or {}).values()]
    if not all(isinstance(alpha, int | float) and math.isfinite(alpha) for alpha in alphas):
        raise ValueError(f"{folder / CONFIG} is damaged: an alpha is no number")
    try:
        with safe_open(folder / WEIGHTS, "pt") as file:
            tensors, metadata = {key: file.get_tensor(key) for key in list(file.keys())}, file.metadata() or {}
    except SafetensorError as error:
        raise ValueError(f"{folder / WEIGHTS} is damaged: {error}") from None
    if not any(map(FACTOR.fullmatch, tensors)):
        raise ValueError(f"{folder / WEIGHTS} holds no LoRA factors")
    notes = json.loads(metadata.get(FILE_NOTES, "{}"))
    if notes.get("version", 1) > NOTES_VERSION:
        raise ValueError(f"{folder} was saved by a newer torchlr")
    if "trained" not in notes:  # PEFT trains the whole modules.
        frozen = tuple(f"{name}." for name in json.loads(metadata.get(FROZEN, "[]")))
        keys = [model_key(key) for key in tensors if is_whole(config, key)]
        notes["trained"] = [key for key in keys if not key.startswith(frozen)]
    return config, tensors, notes


def file_key(key: str, targets: Collection[str]) -> str:
    """That of a tensor which is no factor. PEFT holds each of its `targets` as the `base_layer` of a wrapper."""
    owner, _, name = key.rpartition(".")
    if owner.endswith(".out_proj") and (attention := owner.removesuffix(".out_proj")) in targets:
        return f"{PREFIX}{attention}{OUT_PROJECTION}.base_layer.{name}"
    return f"{PREFIX}{owner}.base_layer.{name}" if owner in targets else PREFIX + key


def model_key(key: str) -> str:
    return key.removeprefix(PREFIX).replace(".base_layer.", ".")


def is_whole(config: dict[str, Any], key: str) -> bool:
    """Whether the tensor belongs to one of the `modules_to_save`."""
    return any(f"{name}." in model_key(key) for name in config.get("modules_to_save") or ())


def read_pair(config: dict[str, Any], tensors: dict[str, Tensor], keys: Sequence[str]) -> tuple[Tensor, Tensor]:
    """The B and A of these keys as matrices in float32 or better, with the scale in B."""
    (B, A), name = (tensors.get(key) for key in keys), keys[0].removeprefix(PREFIX).rpartition(".lora_")[0]
    if B is None or A is None or min(B.ndim, A.ndim) < 2 or B.shape[1:].numel() != len(A):
        raise ValueError(f"the file has no pair of factors for {name!r}")
    B, A = (factor.flatten(1).to(working_dtype(factor.dtype)) for factor in (B, A))
    return B * _scale_in(config, name, len(A)), A


def _scale_in(config: dict[str, Any], name: str, rank: int) -> float:
    """What PEFT multiplies the product B A by, for the layer that the file calls `name`."""
    patterns, target = (config.get("alpha_pattern") or {}).items(), name.removesuffix(OUT_PROJECTION)
    alphas = (alpha for pattern, alpha in patterns if re.fullmatch(rf"(.*\.)?({pattern})", target))
    scale = next(alphas, config.get("lora_alpha", 8)) / (math.sqrt(rank) if config.get("use_rslora") else rank)
    version = tuple(map(int, re.findall(r"\d+", config.get("peft_version") or "")[:2]))
    return scale * (2 if name != target and version < ATTENTION_MENDED else 1)


def write_adapters(
    folder: Path, config: dict[str, Any], ranks: dict[str, int], tensors: dict[str, Tensor], notes: dict[str, Any]
) -> None:
    """The factors include their scales, so each target's alpha is its rank. An error leaves earlier files whole."""
    from safetensors.torch import save_file

    rank = max(ranks.values())
    exceptions = {"^" + re.escape(name): own for name, own in ranks.items() if own != rank}
    config = {**config, "r": rank, "lora_alpha": rank, "rank_pattern": exceptions, "alpha_pattern": exceptions}
    copies = {key: x.detach().to("cpu", copy=True, memory_format=torch.contiguous_format) for key, x in tensors.items()}
    written = json.dumps({**notes, "version": NOTES_VERSION}, separators=(",", ":"))
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / CONFIG) as config_file, replacing(folder / WEIGHTS) as weights_file:
        save_file(copies, weights_file, metadata={"format": "pt", FILE_NOTES: written})
        config_file.write_text(json.dumps(config, indent=2) + "\n")
