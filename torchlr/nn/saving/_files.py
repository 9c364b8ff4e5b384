"""Reading a state dict, or a folder of Transformers, and the notes that come with it."""

import json
import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._surgery import WRAPPED
from ..layers import NOTES, NOTES_VERSION

_WRAPPERS = re.compile(rf"(?<![^.])({'|'.join(WRAPPED)})(\.|$)")


def read(path: Path, variant: str | None = None) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the notes, by names from which `torch.compile` and activation checkpointing are left out."""
    if not path.is_dir():
        tensors, notes = _read_file(path), dict[str, Any]()
        for entry in getattr(tensors, "_metadata", {}).values():
            for kind, found in entry.get(NOTES, {}).items():
                notes.setdefault(kind, {}).update(found)
    else:
        config = path / "config.json"
        notes = json.loads(config.read_text("utf-8")).get(NOTES, {}) if config.is_file() else {}
        if notes.get("version", 1) > NOTES_VERSION:
            raise ValueError(f"{path} was saved by a newer torchlr")
        tensors = {key: tensor for file in weight_files(path, variant) for key, tensor in _read_file(file).items()}
    return renamed(tensors, notes, lambda key: _WRAPPERS.sub("", key).rstrip("."))


def renamed(tensors: dict[str, Tensor], notes: dict[str, Any], rename: Any) -> tuple[dict[str, Tensor], dict[str, Any]]:
    def with_new_names(names: Any) -> Any:
        if isinstance(names, dict):
            return {rename(name): value for name, value in names.items()}
        return list(map(rename, names)) if isinstance(names, list) else names

    return with_new_names(tensors), {kind: with_new_names(names) for kind, names in notes.items()}


def weight_files(folder: Path, variant: str | None = None) -> list[Path]:
    infix = f".{variant}" if variant else ""
    whole, index = folder / f"model{infix}.safetensors", folder / f"model.safetensors.index{infix}.json"
    if whole.is_file() or not index.is_file():
        return [whole]
    return sorted({folder / Path(name).name for name in json.loads(index.read_text("utf-8"))["weight_map"].values()})


def _read_file(path: Path) -> dict[str, Tensor]:
    from safetensors.torch import load_file

    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        state = load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or holds more than a state dict: {str(error)[:200]}") from error
    if not isinstance(state, dict) or not all(isinstance(key, str) for key in state):
        raise ValueError(f"{path} holds a {type(state).__name__}, and no state dict")
    return state
