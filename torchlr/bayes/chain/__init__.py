"""Lines that follow each other in time: factors and residuals as autoregressions. docs/time.md has the equations.

Start with `_dynamics.py`, then `_smoother.py`. Rows are times here and columns are series, however the user's lie.
"""

from ._chain import Chain
from ._dynamics import Dynamics, Path
from ._learning import first_dynamics, refitted
from ._series import Series, persistence
from ._smoother import smoothed
