"""Observations from files."""

from ._read import read_observations

__all__ = ["read_observations"]
