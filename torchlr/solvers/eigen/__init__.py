"""Extreme eigenspaces and singular subspaces. Start with `_eigenspace.py`."""

from ._eigenspace import Eigenspace, eigenspace
from ._singular_subspaces import SingularSubspaces, singular_subspaces
