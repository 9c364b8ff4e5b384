"""Matrix completion. Start with `_complete.py`, then `_plan.py`, which has the steps of a fit."""

from ._complete import complete
from ._model import CompletionModel
from ._series_model import SeriesModel
