"""Symmetric or Hermitian blocks stored as their lower triangles, row by row: half the memory and half the work."""

import math

import torch
from torch import Tensor


def triangle(size: int) -> int:
    """How many numbers a block of this size takes."""
    return size * (size + 1) // 2


def diagonal_places(size: int, device: torch.device) -> Tensor:
    return torch.arange(1, size + 1, device=device).cumsum(0) - 1


def pack(A: Tensor) -> Tensor:
    rows, cols = torch.tril_indices(A.shape[-1], A.shape[-1], device=A.device)
    return A[..., rows, cols]


def unpack(blocks: Tensor) -> Tensor:
    place = torch.arange(math.isqrt(2 * blocks.shape[-1]), device=blocks.device)
    high, low = torch.maximum(place.unsqueeze(1), place), torch.minimum(place.unsqueeze(1), place)
    places = high * (high + 1) // 2 + low
    A = blocks.index_select(-1, places.flatten()).unflatten(-1, places.shape)
    return torch.where(high == place.unsqueeze(1), A, A.conj()) if A.is_complex() else A
