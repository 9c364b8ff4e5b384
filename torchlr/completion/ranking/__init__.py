"""Recommendations from what people chose, and from what they did not. docs/recommending.md has the equations.

Start with `_recommender.py`, then `_sweeps.py` for the fit and `_scores.py` for what is made of it.
"""

from ._feedback import read_feedback
from ._model import Recommender
from ._recommender import recommender
