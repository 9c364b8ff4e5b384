"""Convex losses with a trace-norm penalty, solved with a certificate. Start with `_solver.py`."""

from ._completion_loss import CompletionLoss
from ._path import TraceNormPath, trace_norm_path
from ._regression_loss import RegressionLoss
from ._smooth_loss import SmoothLoss
from ._solver import TraceNormSolution, trace_norm
