"""The Bayesian model of a matrix: Gaussian posteriors for rows and columns, and the sweep that raises their bound.

Start with `_posterior.py`, then `_variational.py`. `tucker/` has the same for a tensor, and `series/` for rows that
follow each other in time. Nothing here is public.
"""

from ._assessment import (
    Assessment,
    additive_means,
    assess,
    assess_held_out,
    assess_least_squares,
    capped_error,
    log_loss,
    plausible_likelihoods,
)
from ._cold_start import regressed, with_features, with_selection
from ._constants import CHECKED_ENTRIES, CLEAR_GAIN, ERROR_CAP, FAR, LANCZOS_STEPS, MOST_RANK
from ._fold_in import fold_in
from ._groups import separate_groups, separated
from ._likelihoods import LIKELIHOODS, Gaussian, Prediction
from ._matrix_posterior import MatrixPosterior, around
from ._posterior import FactorPosterior, Prior, fit_moments, regressors
from ._priors import is_clustered, mask_embedding
from ._support import Support
from ._variational import Variational
from .series import (
    Dynamics,
    Mixture,
    Series,
    StateSpace,
    calibration,
    candidates,
    first_dynamics,
    persistence,
    refitted,
    shared_changes,
)
from .tucker import TuckerPosterior, TuckerSweep, TuckerSweeps
