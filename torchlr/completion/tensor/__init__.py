"""Tensor completion in Tucker form. Start with `_complete.py`, then `_plan.py`."""

from ._complete import complete_tensor
from ._model import TensorModel
