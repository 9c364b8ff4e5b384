"""Reading the LoRA adapters that `save_adapters` or PEFT wrote."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...linalg import pair_svd
from .._adapting import adaptable
from .._counterparts import sides_of
from .._surgery import operating_on, unwrapped
from .._targets import is_expressible
from ..layers import fixed_rank, point_from_svd
from ._base import own_state, samples_of, unrelated
from ._peft_files import FACTOR, is_whole, model_key, read_adapters, read_pair
from ._peft_layout import OURS_ONLY, adapts_as_in_peft, factor_keys, is_embedding
from ._restore import new_vocabulary, restore, ties


@torch.no_grad()
def load_adapters(model: nn.Module, directory: str | os.PathLike[str]) -> nn.Module:
    """Add to a model the adapters, and all else, that `save_adapters` or PEFT wrote. Freeze what did not train.

    A language model takes the file's number of tokens. Returns `model`. After an error nothing has changed.
    """
    config, tensors, notes = read_adapters(Path(directory))
    with unwrapped(model) as inner:
        whole = {model_key(key) for key in tensors if is_whole(config, key)}
        others = {model_key(key): tensors.pop(key) for key in list(tensors) if not FACTOR.fullmatch(key)}
        # PEFT trains a copy of each whole module, so what is tied to it stays as it was.
        own = inner.state_dict()
        others |= {
            key: own[key] for keys in ties(inner) if whole.intersection(keys) for key in keys if key not in others
        }
        with operating_on(inner, experts={key.rsplit(".", 2)[0] for key in others}.__contains__):
            points = _take_points(inner, tensors, config, new_vocabulary(inner, others, notes))
        if key := unrelated(notes.get("samples", {}), samples_of(own_state(inner))):
            raise ValueError(f"the adapters were trained on another base: its {key!r} is unrelated to this model's")
        notes["dropouts"] = dict.fromkeys(points, float(config.get("lora_dropout", 0.0)))
        restore(inner, others | {f"{name}.adapter.point": x for name, x in points.items()}, notes, complete=False)
    return model


def _take_points(
    model: nn.Module, tensors: dict[str, Tensor], config: dict[str, Any], vocabulary: dict[str, int]
) -> dict[str, Tensor]:
    """Remove every B and A from `tensors`, and return the point of each layer's adapter."""
    (layers, refused), points = adaptable(model, None), {}
    for name, layer in layers.items():
        if is_expressible(model, name) and tensors.keys() & (keys := factor_keys(model, name)):
            if config["peft_type"] != OURS_ONLY and not adapts_as_in_peft(layer):
                raise ValueError(f"{name!r} has a forward of its own, which PEFT adapts otherwise: load it with PEFT")
            (B, A), (n, m) = read_pair(config, tensors, keys), sides_of(layer)
            G, H = (A.mT, B) if is_embedding(layer) else (B, A.mT)
            del tensors[keys[0]], tensors[keys[1]]
            if (len(G), len(H)) != (shape := (vocabulary.get(f"{name}.weight", n), m)):
                raise ValueError(f"the adapter of {name!r} is {len(G)} x {len(H)}, but the layer's weight is {shape}")
            space = fixed_rank("two_factor", *shape, min(G.shape[1], *shape))
            points[name] = torch.cat([G, H]) if space.rank == G.shape[1] else point_from_svd(space, *pair_svd(G, H))
    if missing := sorted(match[1] for match in map(FACTOR.fullmatch, tensors) if match):
        reason = "the factors are for another kind of layer" if missing[0] in layers else "the model has no such layer"
        raise ValueError(f"cannot adapt {missing[0]!r}: {refused.get(missing[0], reason)}")
    return points
