"""Symmetric or Hermitian blocks stored as their lower triangles, row by row: half the memory and half the work."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ._devices import sent


def triangle(size: int) -> int:
    """How many numbers a block of this size takes."""
    return size * (size + 1) // 2


def diagonal_places(size: int, device: torch.device) -> Tensor:
    return torch.arange(1, size + 1, device=device).cumsum(0) - 1


@functools.cache
def _places(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each packed number lies in the flat matrix, and the reverse. Unlike tensors, arrays are safe to cache."""
    rows, cols = np.tril_indices(size)
    reverse = np.empty((size, size), np.int64)
    reverse[rows, cols] = reverse[cols, rows] = np.arange(len(rows))
    return rows * size + cols, reverse.ravel()


def _taken(A: Tensor, places: np.ndarray) -> Tensor:
    # Along the last axis, `gather` is several times quicker than indexing.
    return A.gather(-1, sent(torch.from_numpy(places), A.device).expand(*A.shape[:-1], -1))


def pack(A: Tensor) -> Tensor:
    return _taken(A.flatten(-2), _places(A.shape[-1])[0])


def unpack(blocks: Tensor) -> Tensor:
    size = math.isqrt(2 * blocks.shape[-1])
    A = _taken(blocks, _places(size)[1]).view(*blocks.shape[:-1], size, size)
    return A.tril() + A.triu(1).conj() if A.is_complex() else A
