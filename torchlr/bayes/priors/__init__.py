"""Priors give each row a mean and a precision, or a noise level, and refit themselves to raise the bound.

Start with `_pattern.py`.
"""

from ._features import from_features, regressed
from ._noise import log_precisions, noise_levels
from ._pattern import PriorFit, is_clustered, mask_embedding
