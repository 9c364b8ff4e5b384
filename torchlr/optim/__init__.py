"""Optimizers for any mix of manifold and plain parameters."""

from ._balance import balance
from ._callbacks import Callback, EarlyStopping, ProgressBar, Snapshot, TensorBoard
from ._lora import lora_groups
from ._minimize import minimize
from ._objective import Objective
from ._radamw import RAdamW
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
    "RAdamW",
    "Record",
    "Result",
    "Snapshot",
    "Status",
    "TensorBoard",
    "balance",
    "lora_groups",
    "minimize",
]
