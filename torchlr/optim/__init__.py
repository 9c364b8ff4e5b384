"""Optimizers for any mix of manifold and plain parameters."""

from ._balance import balance
from ._callbacks import Callback, EarlyStopping, ProgressBar, Snapshot, TensorBoard
from ._minimize import minimize
from ._objective import Objective
from ._rcg import RCG
from ._result import Record, Result, Status
from ._rlbfgs import RLBFGS
from ._rsgd import RSGD
from ._rtr import RTR
from ._schedule import AnnealedLR

__all__ = [
    "RCG",
    "RLBFGS",
    "RSGD",
    "RTR",
    "AnnealedLR",
    "Callback",
    "EarlyStopping",
    "Objective",
    "ProgressBar",
    "Record",
    "Result",
    "Snapshot",
    "Status",
    "TensorBoard",
    "balance",
    "minimize",
]
