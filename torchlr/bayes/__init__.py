"""The Bayesian model of a matrix: Gaussian posteriors for rows and columns, and the sweep that fits them.

Start with `_posterior.py`, then `_variational.py`. Nothing here is public.
"""

from ._belief import Belief, around
from ._fold_in import fold_in
from ._pattern_prior import signatures
from ._posterior import Posterior, Prior
from ._tucker import TuckerSweeps
from ._tucker_posterior import TuckerPosterior
from ._tucker_priors import bridged
from ._tucker_sweep import TuckerSweep
from ._variational import Variational
