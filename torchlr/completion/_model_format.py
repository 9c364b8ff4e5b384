"""How a `CompletionModel` lies in a saved file. docs/models.md describes the layout."""

import dataclasses
import datetime
import decimal
import json
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..optim import Record, Result, Status
from ..sparse._entries import Entries
from ..sparse._labels import Labels
from ..sparse._packed import triangle
from ..sparse._pattern import Pattern
from ._belief import Belief
from ._posterior import Prior, Side
from ._scaling import Units

_AXES = ("rows", "cols")
_UNITS = ("row_units", "units")


def _timestamp(text: str) -> Any:
    import pandas as pd

    return pd.Timestamp(text)


# Ids that JSON has no type for are stored as {tag: text}.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (
        tuple,
        lambda items: [_encode_id(item) for item in items],
        lambda items: tuple(map(_decode_id, items)),
    ),
    "timestamp": (datetime.datetime, lambda moment: moment.isoformat(), _timestamp),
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
    raise TypeError(f"ids of type {type(item).__name__} cannot be saved; use text, numbers, dates or tuples of them")


def _decode_id(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    ((tag, content),) = item.items()
    return _TAGGED[tag][2](content)


def _encode_ids(ids: np.ndarray) -> Tensor:
    """Integers as they are, and others as the bytes of a JSON list, since a header's size is limited."""
    if ids.dtype != object:
        return torch.tensor(ids, dtype=torch.int64)
    return torch.frombuffer(bytearray(json.dumps([_encode_id(item) for item in ids]).encode()), dtype=torch.uint8)


def _decode_ids(stored: Tensor) -> np.ndarray:
    if stored.dtype == torch.int64:
        return stored.numpy()
    return np.fromiter(map(_decode_id, json.loads(stored.numpy().tobytes())), object)


def encode_result(result: Result) -> dict[str, Any]:
    return {**dataclasses.asdict(result), "status": result.status.value}


def decode_result(stored: dict[str, Any]) -> Result:
    history = [Record(**record) for record in stored["history"]]
    return Result(Status(stored["status"]), stored["iterations"], stored["loss"], history)


def encode(
    belief: Belief, labels: tuple[Labels, Labels], seen: Entries, result: Result
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    units = _UNITS[belief.units.axis]
    tensors: dict[str, Any] = {f"{units}.centre": belief.units.centre, f"{units}.scale": belief.units.scale}
    tensors |= {
        "seen.pointers": seen.pattern.pointers,
        "seen.columns": seen.pattern.columns,
        "seen.weights": seen.weights,
    }
    for axis, side, own in zip(_AXES, (belief.rows, belief.cols), labels, strict=True):
        tensors |= {f"{axis}.{name}": value for name, value in vars(side).items() if name != "prior"}
        tensors |= {f"{axis}.prior.{name}": value for name, value in vars(side.prior).items()}
        tensors[f"{axis}.ids"] = None if own.ids is None else _encode_ids(own.ids)
    metadata = {"biased": belief.biased, "learned": belief.learned, "result": encode_result(result)}
    return {name: value for name, value in tensors.items() if value is not None}, metadata


def decode(
    tensors: dict[str, Tensor], metadata: dict[str, Any]
) -> tuple[Belief, tuple[Labels, Labels], Entries, Result]:
    sides, labels = [], []
    for axis in _AXES:
        prior = Prior(*(tensors[f"{axis}.prior.{field.name}"] for field in dataclasses.fields(Prior)))
        means, covariances = tensors[f"{axis}.means"], tensors.get(f"{axis}.covariances")
        sides.append(Side(means, covariances, tensors[f"{axis}.noise"], tensors[f"{axis}.signatures"], prior))
        labels.append(Labels(len(means), _decode_ids(tensors[f"{axis}.ids"]) if f"{axis}.ids" in tensors else None))
        if covariances is not None and covariances.shape != (len(means), triangle(means.shape[1])):
            raise ValueError(f"the covariances of the {axis} have the wrong shape")
    pattern = Pattern((labels[0].size, labels[1].size), tensors["seen.pointers"], tensors["seen.columns"])
    pattern.check()
    units_axis = int("units.centre" in tensors)
    units = Units(tensors[f"{_UNITS[units_axis]}.centre"], tensors[f"{_UNITS[units_axis]}.scale"], units_axis)
    belief = Belief(sides[0], sides[1], units, metadata["biased"], metadata["learned"])
    seen = Entries(pattern, pattern.columns, tensors.get("seen.weights"))
    return belief, (labels[0], labels[1]), seen, decode_result(metadata["result"])
