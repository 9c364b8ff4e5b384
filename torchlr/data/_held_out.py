"""The one hold-out: which entries or samples are set aside to judge a fit."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_number


def held_out(count: int, fraction: Any, generator: torch.Generator, device: torch.device | None = None) -> Tensor:
    """A mask that is true for a random `fraction` of `count` items, rounded up. A seed gives one mask on any device."""
    if not 0 < check_number("validation", fraction) < 1:
        raise ValueError(f"validation must be data, or a fraction between 0 and 1, got {fraction}")
    places = torch.randperm(
        count, generator=generator, dtype=torch.int32 if count < 2**31 else torch.int64, device="cpu"
    )
    return (places < math.ceil(fraction * count)).to(device)
