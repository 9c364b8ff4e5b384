"""Solvers for whole problems: trace-norm regularization, eigenspaces and matrix equations."""

from ._completion_loss import CompletionLoss
from ._eigenspace import Eigenspace, eigenspace
from ._lyapunov import LyapunovSolution, lyapunov
from ._regression_loss import RegressionLoss
from ._singular_subspaces import SingularSubspaces, singular_subspaces
from ._smooth_loss import SmoothLoss
from ._sylvester import SylvesterSolution, sylvester
from ._trace_norm import TraceNormSolution, trace_norm
from ._trace_norm_path import TraceNormPath, trace_norm_path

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
