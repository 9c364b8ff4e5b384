"""Low-rank solutions of Lyapunov and Sylvester equations. Start with `_equations.py`."""

from ._equations import LyapunovSolution, SylvesterSolution, lyapunov, sylvester
