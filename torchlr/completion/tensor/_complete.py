"""`complete_tensor`: fill in a tensor of low multilinear rank. Kressner, Steinlechner and Vandereycken 2014."""

import math
import numbers
import os
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_choice, check_integer
from ..._memory import require_memory
from ...bayes import Support, TuckerSweeps, bridged
from ...data import Standardization, as_triple, check_dtype, check_finite, dtype_on, slice_scales
from ...geometry import Tucker
from ...linalg import full_precision, to_double
from ...optim import METHODS, Callbacks, Run
from ...sparse import Entries, TensorSamples
from .._fitting import check_regularization, fitting, tolerance
from ._judging import warn_if_doubtful
from ._model import TensorModel
from ._ordering import Remainder
from ._plan import Point, TensorPlan
from ._ranks import Growth, feasible, padded
from ._split import Split
from ._uncertainty import Uncertainty, inflation

_HELD_OUT = 0.1
# With fewer iterations than this in all, growing the ranks would use them up.
_ITERATIONS_TO_GROW = 100


def complete_tensor(
    data: Any,
    ranks: Sequence[int] | int | None = None,
    *,
    regularization: float | str = "auto",
    order: int | None = None,
    metric: str = "embedded",
    optimizer: str = "rcg",
    rank_strategy: str = "auto",
    init: str | TensorModel = "spectral",
    tol: float | None = None,
    max_iter: int = 1000,
    validation: Any = None,
    seed: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> TensorModel:
    """Fit a Tucker tensor to the known entries of `data`.

    Args:
        data: (indices, values, shape) with one entry in each row of `indices`, a sparse tensor (stored zeros
            are observations), or an array with NaN. A repeated index is a repeated measurement.
        ranks: one for each mode, or one for all. Left out, they are chosen on validation data.
        regularization: "auto" learns priors and each slice's noise, and leaves exact data exact. 0 is plain least
            squares. A number λ adds 2λ times the mean trace norm of the unfoldings to the sum of squares.
        order: a mode that runs along time. Each fibre's remainder then follows a series model, as in `complete`.
        metric: "embedded" or "tuned"; see `geometry.Tucker`.
        optimizer: "rcg", "rgd", "rlbfgs" or "rtr".
        rank_strategy: "grow" rises from rank one, and "fixed" starts at `ranks`. "auto" grows from a spectral
            start, if `max_iter` is at least 100.
        init: "spectral", "random", or a model to go on from.
        tol: the relative residual to stop at: by default 1e-11, or 1e-6 in float32.
        validation: entries in any form of `data`, or the fraction to hold out. With `ranks` it stops the fit
            early. Without, it chooses them; a fraction, 0.1 by default, then rejoins the data for a last stage.
        callbacks, log_dir, progress: see `optim.minimize`.
    """
    indices, values, sizes = as_triple(data)
    target = Tucker(sizes, 1 if ranks is None else ranks, metric)
    weight = check_regularization(regularization)
    method = METHODS[check_choice("optimizer", optimizer, METHODS)]
    check_choice("rank_strategy", rank_strategy, ("auto", "fixed", "grow"))
    if not isinstance(init, TensorModel):
        check_choice("init", init, ("spectral", "random"))
    elif init.shape != sizes:
        raise ValueError(f"init has shape {init.shape}, but the data has shape {sizes}")
    if rank_strategy == "fixed" and ranks is None:
        raise ValueError("rank_strategy='fixed' needs ranks")
    if order is not None and not -len(sizes) <= check_integer("order", order, -len(sizes)) < len(sizes):
        raise ValueError(f"order must be one of the {len(sizes)} modes, counted from 0, got {order}")
    if (order := None if order is None else int(order) % len(sizes)) is not None and math.prod(sizes) >= 2**63:
        raise ValueError(f"a tensor of shape {sizes} has too many fibres for an order")
    dtype = check_dtype(dtype or dtype_on(device, values))
    tol = tolerance(tol, dtype)
    generator = torch.Generator().manual_seed(check_integer("seed", seed, 0))
    require_memory(240.0 * target.shape[0], f"a fit at ranks {target.ranks}")
    if ranks is not None and len(values) < target.dim:
        warnings.warn(
            f"{len(values)} entries cannot determine the {target.dim} degrees of freedom of ranks {target.ranks}",
            stacklevel=2,
        )

    values = _in_range(values.to(device=device, dtype=dtype))
    indices = indices.to(values.device)
    scales = slice_scales(indices, values, sizes) if weight is None else None
    everything = TensorSamples.sorted(indices, _divided(scales, indices, values), sizes)
    del indices
    validation = _HELD_OUT if validation is None and ranks is None else validation
    if validation is not None and not isinstance(validation, numbers.Real):
        where, given, _ = as_triple(validation, "validation", sizes)
        where = where.to(values.device)
        validation = TensorSamples.sorted(where, _divided(scales, where, given.to(values)), sizes)
    split = Split.of(everything, validation, generator, rejoins=ranks is None)
    if weight is None:
        split = split.with_blocks_held_out(_HELD_OUT, generator)
    growth = Growth(split.training, generator)
    with fitting(run := Run(max_iter, callbacks, log_dir, progress), values.device):
        if rank_strategy == "auto":
            grows = ranks is None or (init == "spectral" and max_iter >= _ITERATIONS_TO_GROW)
            rank_strategy = "grow" if grows else "fixed"
        plan = TensorPlan(split, weight, tol, method, run, growth, rank_strategy == "grow")
        start = _start(growth, init, scales, None if ranks is None else target, metric, rank_strategy == "grow")
        point = run.conclude(
            lambda: plan.choose_ranks(start) if ranks is None else plan.fit_ranks(start, target), Point.at
        )
        target = point.space if ranks is None else target
        core, *factors = target.factors(_finished(point, target, plan.seen, scales, growth).to(dtype))
        series: dict[str, Tensor] = {}
        if order is not None:
            known = split.final
            residuals = _divided(scales, known.indices, known.values, -1) - known.sample([core, *factors])
            with run.interruptible():
                series = Remainder.fitted(known.indices, residuals, sizes, order, run).arrays(dtype)
        result = run.result(point.status, point.loss)
    with full_precision(values.device):
        sweep = point.sweep or TuckerSweeps(plan.samples, plan.seen).around(point.space, point.x)
        judged = plan.judged or point
        uncertainty = Uncertainty.of(sweep, scales, split.blocks, inflation(sweep, judged.sweep, split.whole))
        if result.converged:
            freedom = point.space.dim if weight == 0 else sweep.freedom
            warn_if_doubtful(split, judged.space.factors(judged.x), freedom, weight is None)
    # Least squares gives the plain tensor of its factors, which may be exact beyond any value that was seen.
    support = None if point.sweep is None else _support(values, order is not None).to(dtype)
    model = TensorModel(core, tuple(factors), result)
    return model._with(uncertainty.arrays(dtype), order if series else None, series, support)


def _support(values: Tensor, in_time: bool) -> Tensor:
    """The least and the greatest possible value."""
    places = torch.zeros_like(values, dtype=torch.int32)
    return torch.cat(Support.of(Entries.from_triples(places, places, values, (1, 1)), in_time=in_time)[:2])


def _in_range(values: Tensor) -> Tensor:
    """The values, in double precision if the squares of small residuals or of large cores would leave float32."""
    check_finite(values, f"values as {values.dtype}")
    return values if 1e-6 < values.abs().max() < 1e9 else to_double(values)


def _divided(scales: Standardization | None, indices: Tensor, values: Tensor, power: int = 1) -> Tensor:
    return values if scales is None else values / scales.scale[indices[scales.axis]] ** power


def _rescaled(scales: Standardization | None, factors: Sequence[Tensor], power: int) -> list[Tensor]:
    """The core and factors of the tensor times the scales to this power."""
    scaled = list(factors)
    if scales is not None:
        scaled[1 + scales.axis] = scaled[1 + scales.axis] * scales.scale[:-1, None] ** power
    return scaled


def _start(
    growth: Growth,
    init: str | TensorModel,
    scales: Standardization | None,
    target: Tucker | None,
    metric: str,
    grows: bool,
) -> Point:
    if isinstance(init, TensorModel):
        space = Tucker(init.shape, feasible(init.ranks, init.shape if target is None else target.ranks), metric)
        given = [tensor.detach().to(growth.samples.values) for tensor in (init.core, *init.factors)]
        x = space.from_factors(*_rescaled(scales, given, -1))
        if grows or target is None or target == space:
            return Point(space, x)
        return Point(target, growth.grown(space, x, target))
    space = Tucker(growth.samples.sizes, 1, metric) if grows or target is None else target
    return Point(space, growth.random(space) if init == "random" else growth.spectral(space))


def _finished(
    point: Point, target: Tucker, seen: list[Tensor], scales: Standardization | None, growth: Growth
) -> Tensor:
    """The point as a higher-order SVD at the ranks asked for. A slice with no entry follows the others."""
    added = zip(target.sizes, target.ranks, point.space.ranks, strict=True)
    factors = padded(point.space.factors(point.x), [growth.normal(n, rank - has) for n, rank, has in added])
    core, *frames = _rescaled(scales, factors, 1)
    correlations = [0.0] * len(seen) if point.sweep is None else point.sweep.correlations
    filled = (bridged(U[rows], rows, rho)[0] for U, rows, rho in zip(frames, seen, correlations, strict=True))
    return target.from_factors(core, *filled)
