"""A warning for folders that Transformers can write, but not read back."""

import traceback
import warnings
from typing import Any


def warn_if_transformers_saves(state: Any) -> None:
    """Once for each `state` dict. Transformers has no hook for saving, so its call is sought on the stack."""
    if getattr(state, "_torchlr_warned", False) or not hasattr(state, "__dict__"):
        return
    for frame, _ in traceback.walk_stack(None):
        is_theirs = frame.f_globals.get("__name__", "").startswith("transformers.")
        if is_theirs and frame.f_code.co_name in ("save_pretrained", "save_model"):
            state._torchlr_warned = True
            if frame.f_code.co_name == "save_pretrained":
                # If only a part was converted, the whole has not yet been told to keep the names of its weights.
                frame.f_locals["self"]._weight_conversions = []
            warnings.warn(
                "load this model with torchlr.nn.from_pretrained: Transformers' own from_pretrained would drop its "
                "adapters, and cannot read its low-rank layers. To save for that loader, first call "
                "torchlr.nn.merge_adapters or torchlr.nn.decompress",
                stacklevel=1,
            )
            return
