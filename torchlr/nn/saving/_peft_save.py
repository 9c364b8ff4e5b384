"""Writing adapters, and the modules that were trained with them, for PEFT or `load_adapters` to read."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_choice
from ...parameter import is_sharded
from .._adapting import adapted_layers
from .._counterparts import is_transposed, sides_of
from .._fingerprints import trained_tensors
from .._surgery import unwrapped
from .._targets import attention_of, is_expressible
from .._transformers import heads_of, is_pretrained, token_tables
from ..layers import hook_of, notes_on
from ._base import not_in_base, own_state, samples_of
from ._peft_files import file_key, write_adapters
from ._peft_layout import ATTENTION_MENDED, OURS_ONLY, adapts_as_in_peft, factor_keys, is_embedding

_CONTAINERS = nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict
# PEFT's name for what a model is for, by the ending of its class's name.
_TASKS = {
    "ForCausalLM": "CAUSAL_LM",
    "LMHeadModel": "CAUSAL_LM",
    "ForSequenceClassification": "SEQ_CLS",
    "ForTokenClassification": "TOKEN_CLS",
    "ForQuestionAnswering": "QUESTION_ANS",
}
_TASK_TYPES = (*sorted(set(_TASKS.values())), "SEQ_2_SEQ_LM", "FEATURE_EXTRACTION")


def save_adapters(model: nn.Module, directory: str | os.PathLike[str], *, task_type: str | None = None) -> None:
    """Write the adapters, and all else that the base will lack when it is opened again.

    That is whatever has trained or moved since `add_adapters`, and whatever the base's checkpoint does not hold, such
    as a new head or new tokens. `load_adapters` and `peft.PeftModel.from_pretrained` read the folder. `task_type` is
    PEFT's, and by default follows from the class of a Transformers model.
    """
    task = None if task_type is None else check_choice("task_type", task_type, _TASK_TYPES)
    with unwrapped(model) as model:
        layers, state = adapted_layers(model), own_state(model)
        tensors, ranks = _factors(model, layers)
        keys, trained = not_in_base(model), trained_tensors(model)
        whole = _whole_modules(model, trained, keys)
        keys |= {key for key in state if key.startswith(tuple(f"{name}." for name in whole))}
        tensors |= {file_key(key, ranks): state[key] for key in sorted(keys)}  # Shards gather in order.
        config = _config(model, layers, ranks, whole, task)
        if not _peft_can_read(model, layers, keys):
            config["peft_type"] = OURS_ONLY
        notes = {**notes_on(dict(model.named_modules())), "trained": sorted(trained)}
        notes["samples"] = samples_of({key: tensor for key, tensor in state.items() if key not in keys})
    tensors = {key: x.full_tensor() if is_sharded(x) else x for key, x in tensors.items()}  # type: ignore[attr-defined]
    write_adapters(Path(directory), config, ranks, tensors, notes)


def _peft_can_read(model: nn.Module, layers: dict[str, Any], keys: set[str]) -> bool:
    """It knows no factored weights, and adapts a layer that stands in several places in only one of them."""
    places = Counter(child for parent in model.modules() for child in parent._modules.values())
    is_dense = not any(key.endswith((".point", ".original")) for key in keys)
    return is_dense and all(places[layer] == 1 and adapts_as_in_peft(layer) for layer in layers.values())


def _config(
    model: nn.Module, layers: dict[str, Any], ranks: dict[str, int], whole: list[str], task: str | None
) -> dict[str, Any]:
    # PEFT takes a list of names as suffixes, and one string as a regular expression.
    suffixes = tuple("." + name for name in ranks)
    ambiguous = any(name.endswith(suffixes) and name not in ranks for name, _ in model.named_modules())
    config = {
        "peft_type": "LORA",
        # PEFT would insist on finding the head of such a task whole.
        "task_type": task or (_task_of(model) if heads_of(model).keys() <= set(whole) else None),
        "base_model_name_or_path": getattr(model, "name_or_path", None) or None,
        "target_modules": "|".join(map(re.escape, ranks)) if ambiguous else list(ranks),
        "modules_to_save": whole or None,
        "lora_dropout": max(hook.dropout for hook in map(hook_of, layers.values()) if hook),
        "fan_in_fan_out": any(map(is_transposed, layers.values())),
        "bias": "none",
    }
    if any(attention_of(model, name) for name in layers):
        config["peft_version"] = "{}.{}.0".format(*ATTENTION_MENDED)
    return config


def _task_of(model: nn.Module) -> str | None:
    if not is_pretrained(model):
        return None
    names = [kind.__name__ for kind in type(model).__mro__]
    if names[0].endswith("ForConditionalGeneration") and getattr(model, "main_input_name", "") == "input_ids":
        return "SEQ_2_SEQ_LM" if getattr(model.config, "is_encoder_decoder", False) else None
    return next((task for name in names for ending, task in _TASKS.items() if name.endswith(ending)), None)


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
        G, H = layer.adapter.point.factors()
        # With the scale in the factor that starts at zero, alpha equals the rank, whatever the rank has become.
        G = G * hook.scale_of(layer)
    G, H = (nn.functional.pad(factor.detach(), (0, rank - factor.shape[1])) for factor in (G, H))
    if hasattr(layer, "kernel_size"):
        return G.reshape(*G.shape, *[1] * len(layer.kernel_size)), H.mT.unflatten(1, (-1, *layer.kernel_size))
    return (H, G.mT) if is_embedding(layer) else (G, H.mT)


def _whole_modules(model: Any, trained: set[str], saved: set[str]) -> list[str]:
    """PEFT's `modules_to_save`: the outermost modules without adapters that are heads or train.

    PEFT gives each a copy of its own, and insists on finding all its tensors. So they also include the tables of
    tokens, which may have come apart from a tie. Other tensors are simply loaded in place.
    """
    whole, modules = list[str](), dict(model.named_modules())
    tables = token_tables(model)
    wanted = {key.rpartition(".")[0] for key in trained} | heads_of(model).keys()
    wanted |= {name for name, module in modules.items() if module in tables and f"{name}.weight" in saved}
    free = {name for name, module in modules.items() if not any(map(hook_of, module.modules()))}
    free -= {name for name, module in modules.items() if isinstance(module, _CONTAINERS)}
    for name in modules:
        is_inside = any(name.startswith(f"{other}.") for other in whole)
        # PEFT takes every module whose name ends alike.
        if name and name in wanted and not is_inside and all(x in wanted & free for x in modules if x.endswith(name)):
            whole.append(name)
    return whole
