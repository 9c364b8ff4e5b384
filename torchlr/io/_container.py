"""Saved models: one safetensors file, with a JSON description in its header. Nothing is pickled."""

import datetime
import decimal
import functools
import importlib
import json
import os
import re
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._files import replacing
from ._formats import FORMAT_VERSION, Stored, check_schema, check_version, migrated

_pandas = functools.partial(importlib.import_module, "pandas")
# Ids that JSON has no type for are stored as {tag: text}.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, lambda items: list(map(_encode_id, items)), lambda items: tuple(map(_decode_id, items))),
    "timestamp": (datetime.datetime, lambda moment: moment.isoformat(), lambda text: _pandas().Timestamp(text)),
    "duration": (datetime.timedelta, str, lambda text: _pandas().Timedelta(text)),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
}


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
    tensors, owners = {}, dict[int, str]()
    for name, array in stored.arrays.items():
        tensor = _encode_ids(array) if name.endswith("ids") else array.detach().cpu().contiguous()
        is_shared = owners.setdefault(tensor.untyped_storage().data_ptr(), name) != name
        tensors[name] = tensor.clone() if is_shared else tensor  # safetensors refuses shared memory.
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

    try:  # `open` is for the usual errors about a missing or unreadable file.
        with open(path, "rb"), safe_open(os.fspath(path), "pt") as file:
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
        arrays = {name: _decode_ids(tensor) if name.endswith("ids") else tensor for name, tensor in tensors.items()}
        return migrated(Stored(header["kind"], arrays, json.loads(header["description"])), int(header["version"]))


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report contents that cannot be decoded as damage to their file."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None


def _encode_id(item: Any) -> Any:
    item = item.item() if isinstance(item, np.generic) else item
    if isinstance(item, str | int | float):
        return item
    for tag, (kind, to_json, _) in _TAGGED.items():
        if isinstance(item, kind):
            return {tag: to_json(item)}
    if isinstance(item, _pandas().Period):
        return {"period": [item.ordinal, item.freqstr]}
    raise TypeError(f"ids of type {type(item).__name__} cannot be saved; use text, numbers, dates or tuples of them")


def _decode_id(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    ((tag, content),) = item.items()
    return _pandas().Period(ordinal=content[0], freq=content[1]) if tag == "period" else _TAGGED[tag][2](content)


def _encode_ids(ids: np.ndarray) -> Tensor:
    """Integers as they are, and others as the bytes of a JSON list, since a header's size is limited."""
    if ids.dtype != object:
        return torch.tensor(ids, dtype=torch.int64, device="cpu")
    return torch.frombuffer(bytearray(json.dumps([_encode_id(item) for item in ids]).encode()), dtype=torch.uint8)


def _decode_ids(stored: Tensor) -> np.ndarray:
    if stored.dtype == torch.int64:
        return stored.numpy()
    return np.fromiter(map(_decode_id, json.loads(stored.numpy().tobytes())), object)
