"""Which of a model's tensors its base will not supply when it is opened again, and whether a base is the right one."""

import copy
import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...parameter import ManifoldParameter, is_sharded
from .._fingerprints import is_readable, sample
from .._transformers import heads_of, is_pretrained
from ..layers import LowRankLinear, is_adapter
from ._loading import read
from ._restore import Tensors, layers_of, ties


def not_in_base(model: nn.Module, changed: set[str]) -> set[str]:
    """The keys of what has `changed` since the adapters came, and of what was new even then."""
    state = own_state(model)
    found = _not_in_checkpoint(model, state) if is_pretrained(model) and model.name_or_path else None
    if found is None:
        # With no checkpoint to compare with, what compression or a constraint made counts as new.
        found = {key for key, tensor in state.items() if isinstance(tensor, ManifoldParameter)}
    heads = tuple(f"{name}." for name in heads_of(model) or _last_layer(model, state))
    keys = changed | found | {key for key in state if key.startswith(heads) and _has_values(key, state[key])}
    keys |= {key.removesuffix("point") + "pivots" for key in keys}
    return {key for tied in ties(model) if keys.intersection(tied) for key in tied} & state.keys()


def own_state(model: nn.Module) -> Tensors:
    """The state dict without the adapters."""
    adapters = {prefix for prefix, layer in layers_of(model).items() if is_adapter(layer)}
    state = model.state_dict(keep_vars=True).items()
    return {key: x for key, x in state if isinstance(x, Tensor) and key[: key.rfind(".") + 1] not in adapters}


def _last_layer(model: nn.Module, state: Tensors) -> list[str]:
    """In a model of no known kind this is what users replace, unless it is tied to a table of tokens."""
    names = [k for k, x in model.named_modules() if isinstance(x, nn.Linear | LowRankLinear) and not is_adapter(x)]
    alone = {keys[0] for keys in ties(model) if len(keys) == 1 and keys[0] in state and is_readable(state[keys[0]])}
    return [name for name in names[-1:] if alone & {f"{name}.weight", f"{name}.point"} and not is_pretrained(model)]


def _not_in_checkpoint(model: Any, state: Tensors) -> set[str] | None:
    """The keys whose values the checkpoint that the model came from does not have, or None if it cannot be found."""
    from transformers.utils import cached_file

    try:
        folder = Path(cached_file(model.name_or_path, "config.json", local_files_only=True) or "").parent
    except (OSError, ValueError):
        return None
    saved, prefix = Tensors(), f"{model.base_model_prefix}."
    with suppress(FileNotFoundError):  # The weights may be in another format.
        saved = read(folder)[0]
    differing, unknown = set[str](), set[str]()
    for keys in ties(model):
        if (own := state.get(keys[0])) is None or not _has_values(keys[0], own):
            continue
        names = [name for key in keys for name in (key, key.removeprefix(prefix), prefix + key) if name in saved]
        if not names:
            (differing if isinstance(own, ManifoldParameter) else unknown).add(keys[0])
        elif saved[names[0]].shape != own.shape or not (is_sharded(own) or torch.equal(saved[names[0]].to(own), own)):
            differing.add(keys[0])
    return differing | (unknown and unknown & _drawn_at_random(model, folder, unknown))


def _has_values(key: str, tensor: Tensor) -> bool:
    """False on the meta device, for a quantized weight, and for the scales that bitsandbytes saves beside one."""
    is_scale = (".weight." in key and "parametrizations" not in key) or key.endswith((".SCB", ".weight_format"))
    return (is_readable(tensor) or is_sharded(tensor)) and not is_scale


def _drawn_at_random(model: Any, folder: Path, keys: set[str]) -> set[str]:
    """Transformers renames and fuses weights as it loads, so only its loader can tell which of these are missing."""
    from transformers.utils import logging

    config, verbosity = copy.deepcopy(model.config), logging.get_verbosity()
    vars(config).pop("quantization_config", None)
    options = {"device_map": "meta", "ignore_mismatched_sizes": True, "output_loading_info": True, "use_kernels": False}
    logging.set_verbosity_error()
    try:
        with torch.random.fork_rng([]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            skeleton, found = type(model).from_pretrained(folder, config=config, **options)
    except OSError:
        return keys
    finally:
        logging.set_verbosity(verbosity)
    mismatched = {entry if isinstance(entry, str) else entry[0] for entry in found["mismatched_keys"]}
    return {*found["missing_keys"], *mismatched} | (keys - skeleton.state_dict().keys())


def samples_of(state: Tensors) -> dict[str, list[float]]:
    """A few entries of each matrix, from which to know the base again."""
    matrices = {key: x for key, x in state.items() if type(x) is nn.Parameter and x.ndim > 1 and x.is_floating_point()}
    samples = {key: sample(x).tolist() for key, x in matrices.items() if is_readable(x)}
    return {key: [float(f"{entry:.2g}") for entry in entries] for key, entries in samples.items()}


def unrelated(first: dict[str, list[float]], second: dict[str, list[float]]) -> str | None:
    """The key of a matrix by whose samples two bases are different ones, if there is one.

    A rounded or further trained matrix is near the original. One that was drawn anew is at right angles to it.
    """
    for key, entries in first.items():
        others = second.get(key, [])
        if len(others) == len(entries) and 2 * math.dist(entries, others) ** 2 > math.hypot(*entries, *others) ** 2:
            return key
    return None
