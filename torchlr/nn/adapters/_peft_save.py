"""Writing adapters, and the modules that were trained with them, for PEFT or `load_adapters` to read."""

import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_choice
from .._counterparts import is_transposed, sides_of
from .._update import hook_of
from ._adapters import adapted_layers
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
from ._tasks import TASK_TYPES, heads_of, task_of


def save_adapters(model: nn.Module, directory: str | os.PathLike[str], *, task_type: str | None = None) -> None:
    """Write the adapters, every module that trains whole, and a classifier's head.

    `load_adapters` and `peft.PeftModel.from_pretrained` read them. `task_type` is PEFT's, and by default follows from
    the class of a Transformers model.
    """
    from safetensors.torch import save_file

    layers = adapted_layers(model)
    task = task_of(model) if task_type is None else check_choice("task_type", task_type, TASK_TYPES)
    tensors, ranks = _factors(model, layers)
    whole = _whole_modules(model, layers)
    tensors |= {f"{PREFIX}{name}.{key}": x for name, part in whole.items() for key, x in part.state_dict().items()}
    rank = max(ranks.values())
    exceptions = {"^" + re.escape(name): own for name, own in ranks.items() if own != rank}
    # PEFT takes a list of names as suffixes, and one string as a regular expression.
    suffixes = tuple("." + name for name in ranks)
    ambiguous = any(name.endswith(suffixes) and name not in ranks for name, _ in model.named_modules())
    config = {
        "peft_type": "LORA",
        # PEFT would insist on finding the head of such a task whole.
        "task_type": task if task_type or heads_of(model).keys() <= whole.keys() else None,
        "base_model_name_or_path": getattr(model, "name_or_path", None) or None,
        "target_modules": "|".join(map(re.escape, ranks)) if ambiguous else list(ranks),
        "modules_to_save": list(whole) or None,
        "r": rank,
        "lora_alpha": rank,
        "rank_pattern": exceptions,
        "alpha_pattern": exceptions,
        "lora_dropout": max(hook.dropout for hook in map(hook_of, layers.values()) if hook),
        "fan_in_fan_out": any(map(is_transposed, layers.values())),
        "bias": "none",
    }
    if any(attention_of(model, name) for name in layers):
        config["peft_version"] = "{}.{}.0".format(*ATTENTION_MENDED)
    frozen = [name for name, part in whole.items() if not any(p.requires_grad for p in part.parameters())]
    folder = Path(directory)
    folder.mkdir(parents=True, exist_ok=True)
    copies = {key: x.detach().to("cpu", copy=True, memory_format=torch.contiguous_format) for key, x in tensors.items()}
    save_file(copies, folder / WEIGHTS, metadata={"format": "pt", FROZEN: json.dumps(frozen)})
    (folder / CONFIG).write_text(json.dumps(config, indent=2) + "\n")


def _factors(model: nn.Module, layers: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, int]]:
    """Each B and A, and the rank of each of PEFT's targets."""
    tensors, ranks = dict[str, Tensor](), {}
    for name in layers:
        if not is_expressible(model, name):
            raise ValueError(
                f"PEFT's layout has no place for the adapter of {name!r}: the layer is bilinear, grouped, the whole "
                "model, or attention with keys of another size. Use the model's state_dict"
            )
        # PEFT adapts both of attention's projections, at one rank.
        target = name if attention_of(model, name) is None else name.rpartition(".")[0]
        members = [name] if target == name else [f"{target}.in_proj", f"{target}.out_proj"]
        ranks[target] = max(layers[member].adapter.rank for member in members if member in layers)
        for member in members:
            tensors |= zip(factor_keys(model, member), _pair(model.get_submodule(member), ranks[target]), strict=True)
    return tensors, ranks


def _pair(layer: Any, rank: int) -> tuple[Tensor, Tensor]:
    """B and A, filled up with zeros to this rank."""
    if (hook := hook_of(layer)) is None:
        G, H = (torch.zeros(side, 0, device="cpu") for side in sides_of(layer))
    else:
        G, H = layer.adapter.weight.factors()
        # With the scale in the factor that starts at zero, alpha equals the rank, whatever the rank has become.
        G = G * hook.scale
    G, H = (nn.functional.pad(factor.detach(), (0, rank - factor.shape[1])) for factor in (G, H))
    if hasattr(layer, "kernel_size"):
        return G.reshape(*G.shape, *[1] * len(layer.kernel_size)), H.mT.unflatten(1, (-1, *layer.kernel_size))
    return (H, G.mT) if is_embedding(layer) else (G, H.mT)


def _whole_modules(model: nn.Module, layers: dict[str, Any]) -> dict[str, nn.Module]:
    """The outermost modules without adapters that are heads, or have a trainable parameter of their own."""
    whole, heads = dict[str, nn.Module](), heads_of(model)
    adapters = {layer.adapter for layer in layers.values()}
    for name, module in model.named_modules():
        is_inside = any(name.startswith(f"{other}.") for other in whole)
        if not name or is_inside or module in adapters or not adapters.isdisjoint(module.modules()):
            continue
        if name in heads or any(p.requires_grad for p in module.parameters(recurse=False)):
            whole[name] = module
    saved = {p for module in (*adapters, *whole.values()) for p in module.parameters()}
    if others := [name for name, p in model.named_parameters() if p.requires_grad and p not in saved]:
        message = f"{others[0]!r} is trainable, but of a module with adapters only the adapters are saved"
        warnings.warn(message, stacklevel=3)
    return whole
