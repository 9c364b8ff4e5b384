"""Saved models: one safetensors file, with a JSON description in its header. Nothing is pickled."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from torch import Tensor

from .._files import replacing

FORMAT_VERSION = 1


def _checksum(tensors: dict[str, Tensor], description: str) -> str:
    checksum = zlib.crc32(description.encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(f"{name}{tensors[name].dtype}{tuple(tensors[name].shape)}".encode(), checksum)
        checksum = zlib.crc32(tensors[name].reshape(-1).numpy().data, checksum)
    return str(checksum)


def write(path: str | os.PathLike[str], kind: str, tensors: dict[str, Tensor], metadata: dict[str, Any]) -> None:
    """Write atomically: whatever happens, `path` holds either its old contents or the whole new file."""
    from safetensors.torch import save_file

    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder")
    stored, seen = {}, set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().contiguous()
        memory = tensor.untyped_storage().data_ptr()
        stored[name] = tensor.clone() if memory in seen else tensor  # safetensors refuses shared memory.
        seen.add(memory)
    description = json.dumps(metadata)
    header = {"format": "torchlr", "version": str(FORMAT_VERSION), "kind": kind, "description": description}
    with replacing(target) as partial:
        save_file(stored, partial, {**header, "checksum": _checksum(stored, description)})


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Tensor], dict[str, Any]]:
    """The kind of model in a file, its tensors and its description."""
    from safetensors import SafetensorError, safe_open

    with open(path, "rb"):  # For the usual errors about a missing or unreadable file.
        pass
    try:
        with safe_open(os.fspath(path), "pt") as file:
            header, names = file.metadata() or {}, file.keys()
            if header.get("format") != "torchlr":
                raise ValueError(f"{path} is a safetensors file, but not a torchlr model")
            if header.get("version", "").isdigit() and int(header["version"]) > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {header['version']}, newer than the {FORMAT_VERSION} that this "
                    "torchlr reads: upgrade torchlr"
                )
            # Copied out of the mapped file, so that the model outlives changes to it.
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a torchlr model ({error})") from None
    if "kind" not in header or header.get("checksum") != _checksum(tensors, header.get("description", "")):
        raise ValueError(f"{path} is damaged: its checksum does not match its contents")
    return header["kind"], tensors, json.loads(header["description"])
