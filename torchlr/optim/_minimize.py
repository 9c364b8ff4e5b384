"""`minimize`: run a method on a function of parameters until it converges."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, check_number
from ..parameter import geometry_of, lies_on
from ._callbacks import Callbacks, Folder
from ._convergence import converge
from ._distributed import all_processes
from ._implicit import parameter_solution, polished
from ._method import Method
from ._objective import Iterate, Objective
from ._parameters import ParameterObjective, Preconditioner
from ._rcg import ConjugateGradient
from ._result import Result, Solution, Status
from ._rlbfgs import LimitedMemoryBFGS
from ._rtr import TrustRegions
from ._run import Run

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
    callbacks: Callbacks = (),
    log_dir: Folder | None = None,
    progress: bool = False,
    preconditioner: Preconditioner | None = None,
    exact_hessian: bool = True,
    distributed: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> Result:
    """Minimize `function()` over `params`, which are updated in place.

    Args:
        function: returns the loss with its graph, without calling `backward`. Or an `Objective`, with the
            one parameter that holds its point.
        method: "rcg", "rgd" (steepest descent), "rlbfgs" or "rtr". `options` are that optimizer's arguments.
        tol: stop when the gradient norm has fallen to this fraction of its first value, and no more than about
            `tol`² of the loss is left to gain.
        callbacks: called with a `Snapshot` at the start and after each iteration.
        log_dir: a folder for TensorBoard curves.
        preconditioner: maps a tangent vector, one tensor per trainable parameter, to an approximation of the
            inverse Hessian applied to it. It must be symmetric and positive in the metric.
        exact_hessian: set False where double backward is missing; "rtr" then differences gradients.
        distributed: average the loss and its derivatives over all processes. The optimizer classes do so by
            default if the parameters belong to a DDP or FSDP model.
        differentiable: return a `Solution`, whose `points` pass gradients to the other tensors that `function` reads.
    """
    algorithm, tol = make_method(method, **options), check_number("tol", tol)
    parameters = [params] if isinstance(params, Tensor) else list({id(p): p for p in params}.values())
    if not all(isinstance(parameter, Tensor) for parameter in parameters):
        raise TypeError("params must be tensors; minimize takes no parameter groups")
    objective: Objective
    if isinstance(function, Objective):
        if len(parameters) != 1 or parameters[0].shape != function.geometry.shape:
            raise ValueError(f"an Objective needs one parameter, of shape {function.geometry.shape}")
        if preconditioner is not None or distributed or differentiable or not exact_hessian:
            raise ValueError("an Objective does its own preconditioning, Hessians and communication, and has no graph")
        objective, x, write = function, parameters[0].detach().clone(), parameters[0].detach().copy_
    else:
        if differentiable and (distributed or not exact_hessian):
            raise ValueError("differentiable=True needs exact Hessians, and one process")
        if differentiable and any(parameter._is_view() or not parameter.is_leaf for parameter in parameters):
            raise ValueError("differentiable=True needs parameters that are no views or results: see nn.Parameter")
        source: Any = "graph" if exact_hessian else "gradient"
        objective = ParameterObjective(function, parameters, source, preconditioner, all_processes(distributed))
        write = objective.write  # type: ignore[assignment]
        x = objective.joined([_as_point(parameter, objective.dtype) for parameter in objective.parameters]).clone()

    def observe(current: Iterate) -> None:
        nonlocal x
        x = current.x
        if run.callbacks:  # They may read the parameters.
            write(x)

    with Run(max_iter, callbacks, log_dir, progress) as run, torch.no_grad():
        try:
            start = Iterate(objective, x).checked()
            final, status = run.conclude(
                lambda: converge(run, start, algorithm, tol, observe), lambda state: (state, Status.STOPPED)
            )
            final = polished(final) if differentiable and run.halt is None else final
            x = final.x
        finally:
            write(x)
        result = run.result(status, final.loss)
    if not (differentiable and isinstance(objective, ParameterObjective)):
        return result
    points = parameter_solution(objective, final) if torch.is_grad_enabled() else objective.pieces(x.clone())
    return Solution(**vars(result), points=tuple(points))


def _as_point(parameter: Tensor, dtype: torch.dtype) -> Tensor:
    """The parameter in `dtype`. One that was widened, as by `layer.double()`, is on its manifold only to the
    rounding of its old dtype, and is put back on it."""
    geometry, x = geometry_of(parameter), parameter.detach()
    if geometry.contains(x):
        return x
    if lies_on(geometry, x):
        x = x.to(dtype if x.is_complex() else dtype.to_real())
        return geometry.retract(x, torch.zeros_like(x))
    raise ValueError(f"a parameter is not finite, or not a point of {geometry}; see from_dense")
