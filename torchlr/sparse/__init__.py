"""Computing with observed entries: P_Ω for matrices and tensors on each back end, and the per-row linear systems.

Start with `Entries` in `_entries.py`, the only way to the data. `_torch.py` documents each kernel.
"""

from .._old_paths import publish
from ._autograd import Sample, SquaredError, Untransformed
from ._backend import backend, use_backend
from ._entries import ColumnView, Entries, RowView
from ._pattern import Pattern
from ._svd import scaled_svd
from ._systems import RowSystems, block_products, solve_chain
from ._tensor_samples import Fibres, TensorSamples, distinct, sort_keys, sum_of_squares
from ._torch import pair_products

__all__ = ["backend", "use_backend"]

publish(__name__)
