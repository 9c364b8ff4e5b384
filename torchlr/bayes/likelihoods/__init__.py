"""Likelihoods turn values and the present predictions into the working targets and weights of a Gaussian problem.

Start with `_gaussian.py`, which the others extend.
"""

from ._gaussian import Gaussian, Moments, Prediction, Working
from ._names import LIKELIHOODS
from ._support import Support
