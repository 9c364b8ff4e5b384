"""Saved models: one safetensors file, with a JSON description in its header. Nothing is pickled."""

import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from .._files import replacing
from ._formats import FORMAT_VERSION, Stored, check_schema, check_version, migrated
from ._ids import decode_ids, encode_ids


def _checksum(tensors: dict[str, Tensor], description: str) -> str:
    checksum = zlib.crc32(description.encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(f"{name}{tensors[name].dtype}{tuple(tensors[name].shape)}".encode(), checksum)
        checksum = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, checksum)
    return str(checksum)


def write_stored(path: str | os.PathLike[str], stored: Stored) -> None:
    """Write atomically: whatever happens, `path` holds either its old contents or the whole new file."""
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder")
    check_schema(stored)
    tensors, seen = {}, set()
    for name, array in stored.arrays.items():
        tensor = encode_ids(array) if name.endswith("ids") else array.detach().cpu().contiguous()
        memory = tensor.untyped_storage().data_ptr()
        tensors[name] = tensor.clone() if memory in seen else tensor  # safetensors refuses shared memory.
        seen.add(memory)
    description = json.dumps(stored.description)
    header = {"format": "torchlr", "version": str(FORMAT_VERSION), "kind": stored.kind, "description": description}
    with replacing(path) as partial:
        try:
            save_file(tensors, partial, {**header, "checksum": _checksum(tensors, description)})
        except SafetensorError as error:
            if code := re.search(r"(?:os error|code:) (\d+)", str(error)):
                raise OSError(int(code[1]), os.strerror(int(code[1]))) from None
            raise OSError(f"cannot save to {path}: {error}") from None


def read_stored(path: str | os.PathLike[str]) -> Stored:
    """What a file holds, in the present format."""
    from safetensors import SafetensorError, safe_open

    with open(path, "rb"):  # For the usual errors about a missing or unreadable file.
        pass
    try:
        with safe_open(os.fspath(path), "pt") as file:
            header, names = file.metadata() or {}, file.keys()
            if header.get("format") != "torchlr":
                raise ValueError(f"{path} is a safetensors file, but not a torchlr model")
            if header.get("version", "").isdigit():
                check_version(int(header["version"]), path)
            # Copied out of the mapped file, so that the model outlives changes to it.
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (SafetensorError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or is not a torchlr model ({error})") from None
    if header.get("checksum") != _checksum(tensors, header.get("description", "")):
        raise ValueError(f"{path} is damaged: its checksum does not match its contents")
    with blaming(path):
        arrays = {name: decode_ids(tensor) if name.endswith("ids") else tensor for name, tensor in tensors.items()}
        return migrated(Stored(header["kind"], arrays, json.loads(header["description"])), int(header["version"]))


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report contents that cannot be decoded as damage to their file."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
