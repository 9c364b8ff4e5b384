"""The races of `every_path.py`, by the name of the call."""

from . import completion, manifolds, networks, shell, solvers  # Importing them fills `PATHS`.
from .race import PATHS, Draw, Race
