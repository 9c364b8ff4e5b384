"""Geometries by name, and as the plain values that a checkpoint can hold."""

import dataclasses
from typing import Any

from ... import geometry as geometries
from ..._checks import check_choice
from ...geometry import Embedded, FixedRank, Geometry, Polar, SubspaceProjection, ThreeFactor, TwoFactor
from ._pivoted import Pivoted

GEOMETRIES: dict[str, type[FixedRank]] = {
    "two_factor": TwoFactor,
    "three_factor": ThreeFactor,
    "polar": Polar,
    "subspace": SubspaceProjection,
    "embedded": Embedded,
    "pivoted": Pivoted,
}


def fixed_rank(name: str, n: int, m: int, rank: int) -> FixedRank:
    return GEOMETRIES[check_choice("geometry", name, GEOMETRIES)](n, m, rank)


def geometry_name(geometry: FixedRank) -> str:
    return next(name for name, kind in GEOMETRIES.items() if isinstance(geometry, kind))


def described(value: Any) -> Any:
    """A geometry as JSON. Of a user's own class, or of a tensor, only the kind is told, which cannot be `rebuilt`."""
    if isinstance(value, tuple):
        return list(map(described, value))
    if value is None or isinstance(value, int | float | str):
        return value
    is_ours = getattr(geometries, type(value).__name__, None) is type(value)
    fields = (
        {field.name: described(getattr(value, field.name)) for field in dataclasses.fields(value)} if is_ours else {}
    )
    return {"kind": type(value).__name__, **fields}


def rebuilt(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(rebuilt, value)) if isinstance(value, list) else value
    kind: Any = getattr(geometries, value["kind"], None)
    if not (isinstance(kind, type) and issubclass(kind, Geometry) and len(value) > 1):
        raise ValueError(
            f"the checkpoint has a constraint whose {value['kind']} it cannot hold: build the model, call "
            "torchlr.nn.constrain as before, then torchlr.nn.load"
        )
    geometry = object.__new__(kind)
    vars(geometry).update({field.name: rebuilt(value[field.name]) for field in dataclasses.fields(kind)})  # type: ignore[arg-type]
    return geometry
