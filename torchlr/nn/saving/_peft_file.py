"""A folder of Hugging Face's PEFT, a JSON config and a safetensors file, read and written with no model at hand."""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._files import replacing
from ...linalg import working_dtype
from .._adapting import OUT_PROJECTION
from ..layers import NOTES, NOTES_VERSION

# The `peft_type` of a file that PEFT would misread, and so refuses.
OURS_ONLY = "LORA_FOR_TORCHLR_NN_LOAD_ADAPTERS"
_CONFIG, _WEIGHTS, _PREFIX = "adapter_config.json", "adapter_model.safetensors", "base_model.model."
_FACTOR = re.compile(re.escape(_PREFIX) + r"(.+)\.lora_(?:embedding_[AB]|[AB]\.weight)")
# Earlier versions of PEFT applied the adapter of attention's `out_proj` twice, and their files mean that.
_ATTENTION_MENDED = 0, 22
# Settings under which the saved A and B are still simply added, as their product, to the original weights. Any other
# must be unset, so that a variant which PEFT gains later is refused and not misread. Once read, the factors tell all
# that the second kind does.
_KEPT = {"peft_type", "task_type", "auto_mapping", "base_model_name_or_path", "revision", "inference_mode"}
_KEPT |= {"lora_dropout", "fan_in_fan_out", "bias", "modules_to_save"}
_SPENT = {"peft_version", "r", "lora_alpha", "rank_pattern", "alpha_pattern", "use_rslora", "init_lora_weights"}
_SPENT |= {"target_modules", "exclude_modules", "layers_to_transform", "layers_pattern"}
_SPENT |= {"eva_config", "megatron_core", "qalora_group_size", "runtime_config"}
# The starts that leave the base weights as they are.
_STARTS = True, False, "gaussian", "eva", "orthogonal", "mica", "nora"


class Pair(NamedTuple):
    """The update `scale` · B A, in PEFT's shapes. That of an embedding is the transpose of its table's."""

    B: Tensor
    A: Tensor
    is_embedding: bool
    scale: float = 1.0

    def factors(self) -> tuple[Tensor, Tensor]:
        """G and H of the update G Hᵀ, in float32 or better."""
        dtype = working_dtype(self.B.dtype)
        return self.B.flatten(1).to(dtype) * self.scale, self.A.flatten(1).mT.to(dtype)


@dataclass
class AdapterFile:
    """The `pairs` by PEFT's names of their layers, and the other `tensors` by their keys in the model."""

    config: dict[str, Any]
    pairs: dict[str, Pair]
    tensors: dict[str, Tensor]
    notes: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "AdapterFile":
        from safetensors import SafetensorError, safe_open

        config = _read_config(folder)
        try:
            with safe_open(folder / _WEIGHTS, "pt") as file:
                tensors, metadata = {key: file.get_tensor(key) for key in list(file.keys())}, file.metadata() or {}
        except SafetensorError as error:
            raise ValueError(f"{folder / _WEIGHTS} is damaged: {error}") from None
        notes = json.loads(metadata.get(NOTES, "{}"))
        if notes.get("version", 1) > NOTES_VERSION:
            raise ValueError(f"{folder} was saved by a newer torchlr")
        layers = {(match[1], ".lora_embedding_" in match[0]) for match in map(_FACTOR.fullmatch, tensors) if match}
        if not layers:
            raise ValueError(f"{folder / _WEIGHTS} holds no LoRA factors")
        pairs = {}
        for name, is_embedding in sorted(layers):
            B, A = (tensors.pop(_factor_key(name, side, is_embedding), None) for side in "BA")
            if B is None or A is None or min(B.ndim, A.ndim) < 2 or B.shape[1:].numel() != len(A) or name in pairs:
                raise ValueError(f"the file has no pair of factors for {name!r}")
            pairs[name] = Pair(B, A, is_embedding, _scale(config, name, len(A)))
        others = {key.removeprefix(_PREFIX).replace(".base_layer.", "."): x for key, x in tensors.items()}
        found = cls({name: value for name, value in config.items() if name in _KEPT}, pairs, others, notes)
        # PEFT trains the whole modules, and the biases that it saves. Our older files list modules that were frozen.
        frozen = tuple(f"{name}." for name in json.loads(metadata.get("torchlr_frozen", "[]")))
        biases = {key for key in others if key.endswith("bias") and config.get("bias", "none") != "none"}
        notes.setdefault("trained", sorted(key for key in found.whole_keys() | biases if not key.startswith(frozen)))
        return found

    def whole_keys(self) -> set[str]:
        """Those of the tensors that belong to the `modules_to_save`."""
        return {key for key in self.tensors for name in self.config.get("modules_to_save") or () if f"{name}." in key}

    def ranks(self) -> dict[str, int]:
        """By PEFT's targets. Attention is one target, whose two layers have one rank."""
        ranks = dict[str, int]()
        for name, pair in self.pairs.items():
            target = name.removesuffix(OUT_PROJECTION)
            ranks[target] = max(ranks.get(target, 0), len(pair.A))
        return ranks

    def write(self, folder: Path) -> None:
        """The scales go into the factors, so each target's alpha is its rank. An error leaves earlier files whole."""
        from safetensors.torch import save_file

        ranks = self.ranks()
        rank = max(ranks.values())
        exceptions = {"^" + re.escape(name): own for name, own in ranks.items() if own != rank}
        config = {"target_modules": "|".join(map(re.escape, ranks)), **self.config, "r": rank, "lora_alpha": rank}
        config |= {"rank_pattern": exceptions, "alpha_pattern": exceptions}
        if any(name.endswith(OUT_PROJECTION) for name in self.pairs):
            config["peft_version"] = "{}.{}.0".format(*_ATTENTION_MENDED)
        tensors = {_file_key(key, ranks): tensor.clone() for key, tensor in self.tensors.items()}  # Some may be tied.
        for name, (B, A, is_embedding, scale) in self.pairs.items():
            B, spare = B * scale, ranks[name.removesuffix(OUT_PROJECTION)] - len(A)
            tensors[_factor_key(name, "B", is_embedding)] = torch.cat([B, B.new_zeros(len(B), spare, *B.shape[2:])], 1)
            tensors[_factor_key(name, "A", is_embedding)] = torch.cat([A, A.new_zeros(spare, *A.shape[1:])])
        notes = json.dumps({**self.notes, "version": NOTES_VERSION}, separators=(",", ":"))
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / _CONFIG) as config_file, replacing(folder / _WEIGHTS) as weights_file:
            save_file({key: x.contiguous() for key, x in tensors.items()}, weights_file, {"format": "pt", NOTES: notes})
            config_file.write_text(json.dumps(config, indent=2) + "\n")


def _read_config(folder: Path) -> dict[str, Any]:
    if not (folder / _CONFIG).exists() and (folder / "config.json").exists():
        raise FileNotFoundError(f"{folder} has no {_CONFIG}, but a whole model: use torchlr.nn.from_pretrained")
    try:
        config = dict(json.loads((folder / _CONFIG).read_text("utf-8-sig")))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{folder / _CONFIG} is damaged: {error}") from None
    found = [name for name, value in config.items() if value and name not in _KEPT | _SPENT]
    found += ["peft_type"] * (config.get("peft_type") not in ("LORA", OURS_ONLY))
    found += ["init_lora_weights"] * (config.get("init_lora_weights", True) not in _STARTS)
    if found:
        raise ValueError(f"only plain LoRA adapters can be loaded, but {found[0]} is {config.get(found[0])!r}")
    alphas = [config.get("lora_alpha", 8), *(config.get("alpha_pattern") or {}).values()]
    if not all(isinstance(alpha, int | float) and math.isfinite(alpha) for alpha in alphas):
        raise ValueError(f"{folder / _CONFIG} is damaged: an alpha is no number")
    return config


def _scale(config: dict[str, Any], name: str, rank: int) -> float:
    """What PEFT multiplies the product B A by, for the layer that the file calls `name`."""
    patterns, target = (config.get("alpha_pattern") or {}).items(), name.removesuffix(OUT_PROJECTION)
    alphas = (alpha for pattern, alpha in patterns if re.fullmatch(rf"(.*\.)?({pattern})", target))
    scale = next(alphas, config.get("lora_alpha", 8)) / (math.sqrt(rank) if config.get("use_rslora") else rank)
    version = tuple(map(int, re.findall(r"\d+", config.get("peft_version") or "")[:2]))
    return scale * (2 if name != target and version < _ATTENTION_MENDED else 1)


def _factor_key(name: str, side: str, is_embedding: bool) -> str:
    return f"{_PREFIX}{name}.lora_embedding_{side}" if is_embedding else f"{_PREFIX}{name}.lora_{side}.weight"


def _file_key(key: str, targets: dict[str, int]) -> str:
    """That of a tensor which is no factor. PEFT holds each of its `targets` as the `base_layer` of a wrapper."""
    owner, _, name = key.rpartition(".")
    if owner.endswith(".out_proj") and (attention := owner.removesuffix(".out_proj")) in targets:
        return f"{_PREFIX}{attention}{OUT_PROJECTION}.base_layer.{name}"
    return f"{_PREFIX}{owner}.base_layer.{name}" if owner in targets else _PREFIX + key
