"""Moved to `_fitting.py`."""

from ._fitting import Features, with_features  # noqa: F401
