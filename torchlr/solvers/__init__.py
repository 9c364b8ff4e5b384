"""Solvers for whole problems: trace-norm regularization, eigenspaces and matrix equations."""

from ._completion_loss import CompletionLoss
from ._regression_loss import RegressionLoss
from ._smooth_loss import SmoothLoss
from ._trace_norm import TraceNormSolution, trace_norm
from ._trace_norm_path import TraceNormPath, trace_norm_path

__all__ = [
    "CompletionLoss",
    "RegressionLoss",
    "SmoothLoss",
    "TraceNormPath",
    "TraceNormSolution",
    "trace_norm",
    "trace_norm_path",
]
