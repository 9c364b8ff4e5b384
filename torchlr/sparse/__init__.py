"""Observed entries, and the sampling operator P_Ω on its two back ends."""

from ._backend import backend, use_backend
from ._observations import Observations

__all__ = ["Observations", "backend", "use_backend"]
