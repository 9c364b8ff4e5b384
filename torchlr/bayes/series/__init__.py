"""A dynamic factor model of series in time, with a level and a trend for each. docs/time.md has the equations.

Start with `_dynamics.py`, then `_learning.py` and `_kriging.py`. Rows are times here and columns are series, however
the user's lie.
"""

from ._dynamics import Dynamics
from ._learning import first_dynamics, refitted, shared_changes
from ._mixture import Mixture, calibration, candidates
from ._series import Series, persistence
from ._state_space import StateSpace
