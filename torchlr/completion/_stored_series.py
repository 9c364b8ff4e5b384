"""A model of series as the arrays of io/_formats.py, and back."""

from typing import Any

import torch
from torch import Tensor

from ..bayes import Dynamics, Mixture, Series, StateSpace
from ..data import Standardization
from ..linalg import to_double, widest_dtype

# The arrays' names for the fields of `Dynamics`. Those of a mixture's later models have its place in front.
_NAMES = {field: field.replace("timescales", "memories") for field in Dynamics._fields if field != "frequencies"}


def as_bits(numbers: Tensor) -> Tensor:
    """Times and frequencies are kept as the bits of their float64, which no change of a model's dtype rounds."""
    return numbers.contiguous().view(torch.int64)


def from_bits(bits: Tensor) -> Tensor:
    return bits.cpu().view(torch.float64)


def _prefix(place: int) -> str:
    return f"chain.{place}." if place else "chain."


def dynamics_arrays(dynamics: Dynamics, place: int = 0) -> dict[str, Any]:
    arrays = {name: getattr(dynamics, field) for field, name in _NAMES.items()}
    arrays["frequencies"] = as_bits(dynamics.frequencies)
    return {_prefix(place) + name: array for name, array in arrays.items() if array is not None}


def restore_dynamics(arrays: dict[str, Any], device: torch.device, place: int = 0) -> Dynamics:
    found = {field: arrays[key] for field, name in _NAMES.items() if (key := _prefix(place) + name) in arrays}
    fields = {field: array.to(device, widest_dtype(device)) for field, array in found.items()}
    return Dynamics(**fields, frequencies=from_bits(arrays[_prefix(place) + "frequencies"]))


def series_arrays(mixture: Mixture, units: Standardization) -> dict[str, Any]:
    series = {"values": mixture.series.values, "known": mixture.series.known, "times": as_bits(mixture.series.times)}
    series |= {"centre": units.centre, "scale": units.scale, "weights": mixture.weights, "inflation": mixture.inflation}
    arrays = {f"series.{key}": array for key, array in series.items()}
    for place, model in enumerate(mixture.models):
        arrays |= dynamics_arrays(model.dynamics, place)
    return arrays


def restore_series(arrays: dict[str, Any]) -> tuple[Mixture, Standardization]:
    """Without weights, there is the factor model alone."""
    series = Series(to_double(arrays["series.values"]), arrays["series.known"], from_bits(arrays["series.times"]))
    weights, inflation = (
        to_double(arrays.get(f"series.{key}", series.values.new_ones(shape)))
        for key, shape in (("weights", (2, 1)), ("inflation", (2,)))
    )
    models = [StateSpace(series, restore_dynamics(arrays, weights.device, place)) for place in range(weights.shape[1])]
    if any(not series.values.shape == series.known.shape == (len(series.times), len(m.dynamics.H)) for m in models):
        raise ValueError("the series have the wrong shape")
    return Mixture(tuple(models), weights, inflation), Standardization(arrays["series.centre"], arrays["series.scale"])
