"""`minimize`: run a method on a function of parameters until it converges."""

import dataclasses
import os
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from .._checks import check_choice, check_number
from ..parameter import geometry_of
from ._callbacks import Snapshot
from ._method import Method
from ._objective import Iterate, Objective
from ._parameters import ParameterObjective, Preconditioner
from ._rcg import ConjugateGradient
from ._result import Result
from ._rlbfgs import LimitedMemoryBFGS
from ._rtr import TrustRegions
from ._run import Run, gradient_below

METHODS: dict[str, Method] = {
    "rcg": ConjugateGradient(),
    "rgd": ConjugateGradient(beta="none"),
    "rlbfgs": LimitedMemoryBFGS(),
    "rtr": TrustRegions(),
}


def make_method(name: str, **options: Any) -> Method:
    default: Any = METHODS[check_choice("method", name, METHODS)]
    known = [field.name for field in dataclasses.fields(default)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"unknown option {unknown[0]!r} for method {name!r}, which takes {', '.join(known)}")
    return dataclasses.replace(default, **options)


def minimize(
    function: Callable[[], Tensor] | Objective,
    params: Iterable[Tensor] | Tensor,
    method: str = "rcg",
    *,
    tol: float = 1e-8,
    max_iter: int = 1000,
    callbacks: Iterable[Callable[[Snapshot], Any]] = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    preconditioner: Preconditioner | None = None,
    exact_hessian: bool = True,
    distributed: bool = False,
    **options: Any,
) -> Result:
    """Minimize `function()` over `params`, which are updated in place.

    Args:
        function: returns the loss with its graph, without calling `backward`. Or an `Objective`, with the
            one parameter that holds its point.
        method: "rcg", "rgd" (steepest descent), "rlbfgs" or "rtr". `options` are that optimizer's arguments.
        tol: stop when the gradient norm has fallen to this fraction of its first value.
        callbacks: called with a `Snapshot` at the start and after each iteration.
        log_dir: a folder for TensorBoard curves.
        preconditioner: maps a tangent vector, one tensor per trainable parameter, to an approximation of the
            inverse Hessian applied to it. It must be symmetric and positive in the metric.
        exact_hessian: set False where double backward is missing; "rtr" then differences gradients.
        distributed: average the loss and its derivatives over all processes. The optimizer classes do so by
            default whenever a process group exists.
    """
    algorithm, tol = make_method(method, **options), check_number("tol", tol)
    parameters = [params] if isinstance(params, Tensor) else list({id(p): p for p in params}.values())
    if not all(isinstance(parameter, Tensor) for parameter in parameters):
        raise TypeError("params must be tensors; minimize takes no parameter groups")
    objective: Objective
    if isinstance(function, Objective):
        if len(parameters) != 1 or parameters[0].shape != function.geometry.shape:
            raise ValueError(f"an Objective needs one parameter, of shape {function.geometry.shape}")
        if preconditioner is not None or distributed or not exact_hessian:
            raise ValueError("an Objective does its own preconditioning, Hessians and communication")
        objective, x, write = function, parameters[0].detach().clone(), parameters[0].detach().copy_
    else:
        objective = ParameterObjective(
            function,
            parameters,
            source="graph" if exact_hessian else "gradient",
            preconditioner=preconditioner,
            distributed=distributed,
        )
        x, write = objective.read(), objective.write  # type: ignore[assignment]
        _check_points(objective.parameters)

    def observe(current: Iterate) -> None:
        nonlocal x
        write(x := current.x)

    with Run(max_iter, callbacks, log_dir, progress) as run:
        try:
            final, status = run.solve(objective, x, algorithm, gradient_below(tol), observe=observe)
            x = final.x
        finally:
            write(x)
        return run.result(status, final.loss)


def _check_points(parameters: list[Tensor]) -> None:
    for parameter in parameters:
        if not (geometry := geometry_of(parameter)).contains(parameter):
            raise ValueError(f"a parameter is not finite, or not a point of {geometry}; see from_dense")
