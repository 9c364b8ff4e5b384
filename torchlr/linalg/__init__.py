"""Numerical building blocks for the rest of the library. Nothing here is public API."""

from ._dense import (
    autocast_off,
    balancing,
    cast,
    dot,
    floored,
    gram,
    orthonormal,
    pair_svd,
    polar,
    positive_eigh,
    positive_inverse,
    skew,
    solve_lyapunov,
    solve_sylvester,
    spectral_function,
    sym,
    thin_svd,
    wide,
    working_dtype,
)
from ._factorize import factorize_positive
from ._partial_svd import partial_svd

__all__ = [
    "autocast_off",
    "balancing",
    "cast",
    "dot",
    "factorize_positive",
    "floored",
    "gram",
    "orthonormal",
    "pair_svd",
    "partial_svd",
    "polar",
    "positive_eigh",
    "positive_inverse",
    "skew",
    "solve_lyapunov",
    "solve_sylvester",
    "spectral_function",
    "sym",
    "thin_svd",
    "wide",
    "working_dtype",
]
