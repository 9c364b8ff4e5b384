"""What the fits of all kinds share: their setting, the state of a sweep, and the meaning of their arguments."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .._checks import check_number
from ..data import Labels, Observations
from ..geometry import Geometry, TwoFactor
from ..linalg import full_precision
from ..optim import Run, State, Status

_Fit = TypeVar("_Fit")
Features = tuple[Tensor | None, Tensor | None]


class Sweep(State, Generic[_Fit]):
    """Where a sweep has left a `fit`, whose two factors `pair` finds if a callback wants them.

    A sweep is a unit step along the natural gradient, so its `movement` stands for the gradient's norm.
    """

    step = 1.0

    def __init__(
        self, fit: _Fit, pair: Callable[[_Fit], tuple[Tensor, Tensor]], loss: float, movement: float = 0.0
    ) -> None:
        super().__init__(loss, {})
        self.fit, self._pair, self.movement = fit, pair, movement

    @property
    def gradient_norm(self) -> float:
        return self.movement

    def points(self) -> list[tuple[Geometry, Tensor]]:
        G, H = self._pair(self.fit)
        space = TwoFactor(len(G), len(H), G.shape[1])
        return [(space, space.pack(G, H))]


@contextmanager
def fitting(run: Run, device: torch.device, distributed: bool = False) -> Iterator[None]:
    """The block in which a fit runs: without gradients, in full precision, and halting with any other processes."""
    with run, run.shared(device) if distributed else nullcontext(), torch.no_grad(), full_precision(device):
        yield


def check_regularization(regularization: Any) -> float | None:
    """The weight of the penalty, or None if it is to be learned."""
    if not isinstance(regularization, str):
        return check_number("regularization", regularization)
    if regularization != "auto":
        raise ValueError(f"regularization must be 'auto' or a number, got {regularization!r}")
    return None


def with_features(data: Observations, row_features: Any, col_features: Any) -> tuple[tuple[Labels, Labels], Features]:
    """The data's labels, followed by the ids that only the features have; and the features by position."""
    if row_features is None and col_features is None:
        return data._labels, (None, None)
    from ..data.tables import located_features  # It needs pandas, which is slow to import.

    labels, tables = list(data._labels), list[Tensor | None]((None, None))
    for axis, (given, name) in enumerate(((row_features, "row_features"), (col_features, "col_features"))):
        if given is not None:
            labels[axis], table = located_features(given, labels[axis], name)
            tables[axis] = table.to(data.values)
    return (labels[0], labels[1]), (tables[0], tables[1])


def tolerance(tol: Any, dtype: torch.dtype) -> float:
    """The relative residual at which a fit is exact."""
    return (1e-11 if dtype.to_real() == torch.float64 else 1e-6) if tol is None else check_number("tol", tol)


def stalled_status(penalized: bool) -> Status:
    """With a penalty the residual is not meant to vanish, so a stall is convergence."""
    return Status.CONVERGED if penalized else Status.NOISE_LEVEL


def ending(status: Status, penalized: bool, misfit: float, total: float, dtype: torch.dtype) -> Status:
    """A minimum that is found to rounding, with a `misfit` far above the rounding of the `total`, is a stall too."""
    stalled = status is Status.PRECISION_LIMIT and misfit > torch.finfo(dtype).eps * total
    return stalled_status(penalized) if stalled else status
