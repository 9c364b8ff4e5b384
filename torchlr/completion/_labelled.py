"""Moved to `_base.py`."""

from ._base import LabelledModel, warn_of_unknown  # noqa: F401
