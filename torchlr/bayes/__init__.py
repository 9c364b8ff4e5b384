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
    left_out,
    offsets,
    tail_weight,
)
from ._choice import log_loss, plausible_likelihoods
from ._constants import (
    CHECKED_ENTRIES,
    CLEAR_GAIN,
    ERROR_CAP,
    FAR,
    FIRST_RANK,
    HEAVY_TAILS,
    LANCZOS_STEPS,
    MOST_RANK,
    NEARLY_EXACT,
    PATIENCE,
    SCARCE,
)
from ._fold_in import fold_in
from ._groups import separate_groups, separated
from ._least_squares import around
from ._matrix_posterior import MatrixPosterior
from ._posterior import FactorPosterior, Prior, fit_moments, regressors
from ._variational import Variational
from .likelihoods import LIKELIHOODS, Gaussian, Prediction, Support
from .priors import from_features, is_clustered, mask_embedding, regressed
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
from .tucker import TuckerPosterior, TuckerSweep, TuckerSweeps, bridged
