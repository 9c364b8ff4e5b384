"""Optimizers for any mix of manifold and plain parameters, and the loop that every solver runs in.

Start with `_objective.py` and `_method.py`, then `_run.py`. Training by minibatches starts at `_rule.py`.
"""

from .._old_paths import publish
from ._balance import balance
from ._callbacks import Callback, Callbacks, EarlyStopping, ProgressBar, Snapshot, TensorBoard
from ._distributed import is_distributed, mean_gradients
from ._epochs import Epochs, damped_step
from ._groups import lora_factors, lora_groups
from ._implicit import SecondOrder, implicit_solution, linearized
from ._method import Descent, Memory, Method
from ._minimize import METHODS, make_method, minimize
from ._moments import measures_the_matrix
from ._objective import Iterate, Objective
from ._radamw import RAdamW
from ._rcg import RCG
from ._result import Record, Result, Solution, Status
from ._rlbfgs import RLBFGS
from ._rmuon import RMuon
from ._rsgd import RSGD
from ._rtr import RTR
from ._rule import Rule
from ._run import Run, pass_on_interrupt, search_ranks
from ._schedule import AnnealedLR
from ._spans import coordinates
from ._stage import Best, Patience, Stage, Stall, State, Steps, StopRule, When
from ._state import Recombination, RiemannianOptimizer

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
    "RMuon",
    "Record",
    "Result",
    "Rule",
    "Snapshot",
    "Solution",
    "Status",
    "TensorBoard",
    "balance",
    "lora_groups",
    "minimize",
]

publish(__name__)
