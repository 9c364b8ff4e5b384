"""A chain in time as the arrays of io/_formats.py, and back."""

from typing import Any

import torch
from torch import Tensor

from ..bayes import Chain, Dynamics, Series
from ..data import Units
from ..linalg import to_double, widest_dtype

_DYNAMICS = "H", "covariances", "level_variances", "noise", "memories", "factor_memories", "variances"


def _bits(numbers: Tensor) -> Tensor:
    """Times and frequencies are kept as the bits of their float64, which no change of a model's dtype rounds."""
    return numbers.contiguous().view(torch.int64)


def _numbers(bits: Tensor) -> Tensor:
    return bits.cpu().view(torch.float64)


def dynamics_arrays(dynamics: Dynamics) -> dict[str, Any]:
    return {f"chain.{key}": getattr(dynamics, key) for key in _DYNAMICS} | {
        "chain.frequencies": _bits(dynamics.frequencies)
    }


def restore_dynamics(arrays: dict[str, Any], device: torch.device) -> Dynamics:
    laws = {key: arrays[f"chain.{key}"].to(device, widest_dtype(device)) for key in _DYNAMICS}
    return Dynamics(**laws, frequencies=_numbers(arrays["chain.frequencies"]))


def chain_arrays(chain: Chain, units: Units) -> dict[str, Any]:
    series = {"values": chain.series.values, "known": chain.series.known, "times": _bits(chain.series.times)}
    series |= {"centre": units.centre, "scale": units.scale}
    return dynamics_arrays(chain.dynamics) | {f"series.{key}": array for key, array in series.items()}


def restore_chain(arrays: dict[str, Any]) -> tuple[Chain, Units]:
    series = Series(to_double(arrays["series.values"]), arrays["series.known"], _numbers(arrays["series.times"]))
    dynamics = restore_dynamics(arrays, series.values.device)
    if not series.values.shape == series.known.shape == (len(series.times), len(dynamics.H)):
        raise ValueError("the series have the wrong shape")
    return Chain(series, dynamics), Units(arrays["series.centre"], arrays["series.scale"])
