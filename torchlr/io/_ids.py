"""Ids of any kind as a tensor, which is all that a safetensors file can hold."""

import datetime
import decimal
import functools
import importlib
import json
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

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


def encode_ids(ids: np.ndarray) -> Tensor:
    """Integers as they are, and others as the bytes of a JSON list, since a header's size is limited."""
    if ids.dtype != object:
        return torch.tensor(ids, dtype=torch.int64, device="cpu")
    return torch.frombuffer(bytearray(json.dumps([_encode_id(item) for item in ids]).encode()), dtype=torch.uint8)


def decode_ids(stored: Tensor) -> np.ndarray:
    if stored.dtype == torch.int64:
        return stored.numpy()
    return np.fromiter(map(_decode_id, json.loads(stored.numpy().tobytes())), object)
