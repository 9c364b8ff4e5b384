"""Solvers for whole problems: trace-norm regularization, eigenspaces and matrix equations.

Start with `eigen/_eigenspace.py`, the shortest. `_operator.py` and `_pencil.py` hold the matrices that users give.
"""

from .._old_paths import publish
from ._operator import as_operator
from .eigen import Eigenspace, SingularSubspaces, eigenspace, singular_subspaces
from .equations import LyapunovSolution, SylvesterSolution, lyapunov, sylvester
from .trace_norm import (
    CompletionLoss,
    RegressionLoss,
    SmoothLoss,
    TraceNormPath,
    TraceNormSolution,
    trace_norm,
    trace_norm_path,
)

__all__ = [
    "CompletionLoss",
    "Eigenspace",
    "LyapunovSolution",
    "RegressionLoss",
    "SingularSubspaces",
    "SmoothLoss",
    "SylvesterSolution",
    "TraceNormPath",
    "TraceNormSolution",
    "eigenspace",
    "lyapunov",
    "singular_subspaces",
    "sylvester",
    "trace_norm",
    "trace_norm_path",
]

publish(__name__)
