"""A hash of entries that does not depend on their order, by which a checkpoint knows its data."""

import numpy as np
from torch import Tensor


def hash_sum(places: Tensor, values: Tensor, weights: Tensor | None) -> int:
    """The sum, modulo 2⁶⁴, of a hash of each entry's place, value and weight."""
    hashes = _scrambled(places.cpu().numpy().view(np.uint64))
    parts = [values.real, values.imag] if values.is_complex() else [values]
    for numbers in parts if weights is None else [*parts, weights]:
        hashes = _scrambled(hashes ^ numbers.cpu().double().contiguous().numpy().view(np.uint64))
    return int(hashes.sum())


def _scrambled(words: np.ndarray) -> np.ndarray:
    """SplitMix64's finalizer (Steele, Lea and Flood 2014), after which every bit depends on every other."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)
