"""A model's adapters, and the modules that were trained with them, to and from PEFT's layout."""

import copy
import os
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_choice
from ...linalg import pair_svd
from ...parameter import is_sharded
from .._adapting import adaptable, adapted_layers, peft_name
from .._attention import attention_of
from .._batches import evaluating
from .._counterparts import has_own_forward, is_quantized, is_transposed, own_weight, sides_of
from .._fingerprints import changed_tensors, is_readable, trained_tensors
from .._hosts import as_dense
from .._surgery import operating_on, unwrapped
from .._transformers import heads_of, is_pretrained, token_tables
from ..layers import LowRankEmbedding, fixed_rank, hook_of, notes_on, point_from_svd
from ._base import not_in_base, own_state, samples_of, unrelated
from ._peft_file import OURS_ONLY, AdapterFile, Pair
from ._restore import new_vocabulary, restore, ties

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
    file = adapter_file(model)
    if task_type is not None:
        file.config["task_type"] = check_choice("task_type", task_type, _TASK_TYPES)
    file.write(Path(directory))


@torch.no_grad()
def load_adapters(model: nn.Module, directory: str | os.PathLike[str]) -> nn.Module:
    """Add to a model the adapters, and all else, that `save_adapters` or PEFT wrote. Freeze what did not train.

    A language model takes the file's number of tokens. Returns `model`. After an error nothing has changed.
    """
    file = AdapterFile.read(Path(directory))
    with unwrapped(model) as inner:
        # PEFT trains a copy of each whole module, so what is tied to it stays as it was.
        own, whole = inner.state_dict(), file.whole_keys()
        tensors = {key: own[key] for keys in ties(inner) if whole.intersection(keys) for key in keys} | file.tensors
        with operating_on(inner, experts={key.rsplit(".", 2)[0] for key in tensors}.__contains__):
            points = _points(inner, file, new_vocabulary(inner, tensors, file.notes))
        if key := unrelated(file.notes.get("samples", {}), samples_of(own_state(inner))):
            raise ValueError(f"the adapters were trained on another base: its {key!r} is unrelated to this model's")
        notes = {**file.notes, "dropouts": dict.fromkeys(points, float(file.config.get("lora_dropout", 0.0)))}
        restore(inner, tensors | {f"{name}.adapter.point": x for name, x in points.items()}, notes, complete=False)
    return model


@torch.no_grad()
def adapter_file(model: nn.Module) -> AdapterFile:
    """What `save_adapters` writes, in the host's memory."""
    with unwrapped(model) as model:
        layers, state, pairs = adapted_layers(model), own_state(model), _pairs(model)
        changed, trained = changed_tensors(model), trained_tensors(model)
        whole = _whole_modules(model, trained, keys := not_in_base(model, changed))
        keys |= {key for key in state if key.startswith(tuple(f"{name}." for name in whole))}
        # PEFT knows no factored weights, and adapts a layer that stands in several places in only one of them.
        places = Counter(child for parent in model.modules() for child in parent._modules.values())
        is_peft = all(places[layer] == 1 and _adapts_as_in_peft(layer) for layer in layers.values())
        is_dense = not any(key.endswith((".point", ".original")) for key in keys)
        config = {
            "peft_type": "LORA" if is_peft and is_dense else OURS_ONLY,
            # PEFT would insist on finding the head of such a task whole.
            "task_type": _task_of(model) if is_pretrained(model) and heads_of(model).keys() <= set(whole) else None,
            "base_model_name_or_path": getattr(model, "name_or_path", None) or None,
            "modules_to_save": whole or None,
            "lora_dropout": max(hook.dropout for hook in map(hook_of, layers.values()) if hook),
            "fan_in_fan_out": any(map(is_transposed, layers.values())),
            "bias": "none",
        }
        notes = {**notes_on(dict(model.named_modules())), "trained": sorted(trained), "changed": sorted(changed)}
        notes["samples"] = samples_of({key: tensor for key, tensor in state.items() if key not in keys})
        saved: dict[str, Any] = {key: state[key].detach() for key in sorted(keys)}  # Shards gather in order.
        tensors = {key: (x.full_tensor() if is_sharded(x) else x).cpu() for key, x in saved.items()}
        file = AdapterFile(config, pairs, tensors, notes)
        # PEFT takes a list of names as suffixes. If that is ambiguous, the file gets a regular expression.
        suffixes = tuple(f".{name}" for name in file.ranks())
        if all(f".{name}" in suffixes for name, _ in model.named_modules() if name.endswith(suffixes)):
            file.config["target_modules"] = list(file.ranks())
    return file


def _task_of(model: Any) -> str | None:
    names = [kind.__name__ for kind in type(model).__mro__]
    if names[0].endswith("ForConditionalGeneration") and model.main_input_name == "input_ids":
        return "SEQ_2_SEQ_LM" if getattr(model.config, "is_encoder_decoder", False) else None
    return next((task for name in names for ending, task in _TASKS.items() if name.endswith(ending)), None)


def _pairs(model: Any) -> dict[str, Pair]:
    """PEFT adapts both of attention's projections, so one without an adapter gets a pair of rank 0."""
    pairs = {}
    for name, layer in model.named_modules():
        attention = attention_of(model, name)
        if hook := hook_of(layer):
            # The scale goes into the factor that starts at zero.
            G, H = layer.adapter.point.cpu().split(sides_of(layer))
            G = G * hook.scale_of(layer)
        elif attention is not None and any(map(hook_of, attention.children())):
            G, H = (torch.zeros(side, 0, device="cpu") for side in sides_of(layer))
        else:
            continue
        if (key := peft_name(model, name)) is None:
            raise ValueError(
                f"PEFT's layout has no place for the adapter of {name!r}: the layer is bilinear, grouped, the whole "
                "model, or attention with keys of another size. Use the model's state_dict"
            )
        B, A = (H, G.mT) if _is_embedding(layer) else (G, H.mT)
        if hasattr(layer, "kernel_size"):
            B, A = B.reshape(*B.shape, *[1] * len(layer.kernel_size)), A.unflatten(1, (-1, *layer.kernel_size))
        pairs[key] = Pair(B, A, _is_embedding(layer))
    return pairs


def _points(model: nn.Module, file: AdapterFile, vocabulary: dict[str, int]) -> dict[str, Tensor]:
    """The point of each layer's adapter."""
    (layers, refused), points = adaptable(model, None), {}
    names = {peft_name(model, name): name for name in layers}
    for key, pair in file.pairs.items():
        if key not in names:
            raise ValueError(f"cannot adapt {key!r}: {refused.get(key, 'the model has no such layer')}")
        layer = layers[name := names[key]]
        if pair.is_embedding != _is_embedding(layer):
            raise ValueError(f"cannot adapt {key!r}: the factors are for another kind of layer")
        if file.config["peft_type"] != OURS_ONLY and not _adapts_as_in_peft(layer):
            raise ValueError(f"{name!r} has a forward of its own, which PEFT adapts otherwise: load it with PEFT")
        (G, H), (n, m) = pair.factors()[:: -1 if pair.is_embedding else 1], sides_of(layer)
        if (len(G), len(H)) != (shape := (vocabulary.get(f"{name}.weight", n), m)):
            raise ValueError(f"the adapter of {name!r} is {len(G)} x {len(H)}, but the layer's weight is {shape}")
        space = fixed_rank("two_factor", *shape, min(G.shape[1], *shape))
        points[name] = torch.cat([G, H]) if space.rank == G.shape[1] else point_from_svd(space, *pair_svd(G, H))
    return points


def _is_embedding(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Embedding | LowRankEmbedding)


def _adapts_as_in_peft(layer: Any) -> bool:
    """PEFT adds an update to a layer's output, and we to its weight. A `forward` of its own may tell them apart."""
    if not has_own_forward(type(layer)) or is_quantized(layer) or not is_readable(own_weight(layer)):
        return True
    weight, generator = own_weight(layer), torch.Generator().manual_seed(0)
    if _is_embedding(layer):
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
