"""Argument checks that every part of the library shares, so that errors read alike."""

import importlib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import torch


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is non-negative, or positive if asked."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'non-negative'}, got {value}")
    return number


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, allowed))}")
    return value


def check_rank(rank: Any, *sides: int, name: str = "rank") -> int:
    rank = check_integer(name, rank)
    if rank > min(sides):
        raise ValueError(f"{name} {rank} is impossible for shape {sides}: it is at most {min(sides)}")
    return rank


def check_sizes(shape: Any) -> tuple[int, ...]:
    sizes = shape.tolist() if hasattr(shape, "tolist") else shape
    if not isinstance(sizes, tuple | list) or len(sizes) < 2:
        raise ValueError(f"a tensor's shape must have at least two modes, got {shape!r}")
    return tuple(check_integer(f"the size of mode {mode}", size) for mode, size in enumerate(sizes))


def refuse_gradients(what: str, *inputs: Any) -> None:
    """For an entry point that passes no gradient back. It looks into tuples, and must come before any `no_grad`."""
    for value in inputs:
        if isinstance(value, tuple):
            refuse_gradients(what, *value)
        elif isinstance(value, torch.Tensor) and value.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"{what} passes no gradient back, but got a tensor that requires one: detach() it, or call under "
                "torch.no_grad(). nn.Completion, solvers.eigenspace and optim.minimize are differentiable"
            )


def require_extra(module: str, extra: str, what: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f"{what} needs {module.split('.')[0]}: pip install 'torchlr[{extra}]'") from None
