"""Points from some of their distances. Start with `_complete.py`, then `_plan.py`."""

from ._complete import complete_distances
from ._model import DistanceModel
