"""The Bayesian model of a Tucker tensor: a Gaussian posterior for each factor row, and the sweep that fits them.

Start with `_sweeps.py`.
"""

from ._posterior import TuckerPosterior
from ._state import TuckerSweep
from ._sweeps import TuckerSweeps
