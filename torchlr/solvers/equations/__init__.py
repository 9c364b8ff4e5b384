"""Low-rank solutions of Lyapunov and Sylvester equations. Start with `_solver.py`."""

from ._lyapunov import LyapunovSolution, lyapunov
from ._sylvester import SylvesterSolution, sylvester
