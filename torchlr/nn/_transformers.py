"""What a Transformers model must know for `from_pretrained` to rebuild it. Transformers itself is never imported."""

import sys
from collections.abc import Iterator
from typing import Any

from torch import nn

from ._update import hook_of
from .layers import LowRankLayer, geometry_name

NOTES, NOTES_VERSION = "torchlr", 1


def is_pretrained(module: nn.Module) -> bool:
    library = sys.modules.get("transformers.modeling_utils")
    return library is not None and isinstance(module, library.PreTrainedModel)


def _outermost(module: nn.Module) -> Iterator[Any]:
    if is_pretrained(module):
        yield module
    else:
        for child in module.children():
            yield from _outermost(child)


def note_layers(model: nn.Module) -> None:
    """Put in the config what the tensors of a checkpoint do not show."""
    for root in _outermost(model):
        layers = dict(root.named_modules())
        geometries = {name: geometry_name(x.geometry) for name, x in layers.items() if isinstance(x, LowRankLayer)}
        if not geometries:
            if "_conversions_before" in vars(root):
                root._weight_conversions = vars(root).pop("_conversions_before")
                vars(root.config).pop(NOTES, None)
            continue
        # Saving would otherwise rename and split the weights for older versions, by rules that know no factors.
        vars(root).setdefault("_conversions_before", getattr(root, "_weight_conversions", None))
        root._weight_conversions = []
        hooks = {name: hook for name, layer in layers.items() if (hook := hook_of(layer))}
        trained = [name for name, p in root.named_parameters() if p.requires_grad and ".adapter." not in name]
        vars(root.config)[NOTES] = {
            "version": NOTES_VERSION,
            "geometries": {name: kind for name, kind in geometries.items() if kind != "two_factor"},
            "dropouts": {name: hook.dropout for name, hook in hooks.items() if hook.dropout},
            "trained": trained if hooks else [],
        }
