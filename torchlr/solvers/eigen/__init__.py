"""Extreme eigenspaces and singular subspaces. Start with `_eigenspace.py`."""

from ._eigenspace import Eigenspace, SingularSubspaces, eigenspace, singular_subspaces
