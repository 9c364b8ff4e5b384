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
from ...bayes import Support, TuckerPosterior, TuckerSweep, TuckerSweeps
from ...data import as_triple, check_dtype, check_finite, dtype_on, seen_slices, slice_scales
from ...geometry import Tucker
from ...linalg import full_precision, to_double
from ...optim import METHODS, Callbacks, Run
from ...sparse import Entries, TensorSamples
from .._fitting import check_regularization, fitting, tolerance
from ._hold_out import HELD_OUT, Split, warn_if_doubtful
from ._model import TensorModel
from ._ordering import Remainder
from ._plan import Fit, TensorPlan
from ._ranks import Factors, Growth, truncated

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
    order = None if order is None else _checked_order(order, sizes)
    dtype = check_dtype(dtype or dtype_on(device, values))
    tol = tolerance(tol, dtype)
    generator = torch.Generator().manual_seed(check_integer("seed", seed, 0))
    require_memory(240.0 * target.shape[0], f"a fit at ranks {target.ranks}")
    if ranks is not None and len(values) < target.dim:
        warnings.warn(
            f"{len(values)} entries cannot determine the {target.dim} degrees of freedom of ranks {target.ranks}",
            stacklevel=2,
        )

    check_finite(values := values.to(device=device, dtype=dtype), f"values as {dtype}")
    # The squares of small residuals or of large cores must not leave the range of float32.
    values = values if 1e-6 < values.abs().max() < 1e9 else to_double(values)
    scales = _Scales(indices := indices.to(values.device), values, sizes, weight is None)
    validation = HELD_OUT if validation is None and ranks is None else validation
    if validation is not None and not isinstance(validation, numbers.Real):
        validation = scales.samples(*as_triple(validation, "validation", sizes)[:2])
    split = Split.of(scales.samples(indices, values), validation, generator, rejoins=ranks is None)
    split = split.with_blocks_held_out(generator) if weight is None else split
    del indices
    run = Run(max_iter, callbacks, log_dir, progress)
    grows_by_default = ranks is None or (init == "spectral" and max_iter >= _ITERATIONS_TO_GROW)
    grows = grows_by_default if rank_strategy == "auto" else rank_strategy == "grow"

    with fitting(run, values.device):
        plan = TensorPlan(split, target, weight, tol, method, run, growth := Growth(split.training, generator), grows)
        if isinstance(init, TensorModel):
            given = [factor.detach().to(values) for factor in (init.core, *init.factors)]
            start = plan.start(truncated(scales.applied(given, -1), None if ranks is None else target.ranks))
        else:
            start = plan.start(init)
        fit = run.conclude(lambda: plan.choose_ranks(start) if ranks is None else plan.fit_ranks(start), Fit.at)
        series, final = None, split.final
        if order is not None:
            residuals = (final.values - final.sample(fit.factors)) * scales.at(final.indices)
            with run.interruptible():
                series = Remainder.fitted(final.indices, residuals, sizes, order, run).arrays(dtype)
        result = run.result(fit.status, fit.loss)

    with full_precision(values.device):
        sweep = fit.sweep or TuckerSweeps(plan.split.training, seen_slices(final)).around(target, fit.factors)
        posterior = _calibrated(sweep, judged := plan.judged or fit, split, scales).arrays(dtype)
        if result.converged:
            freedom = target.with_ranks(fit.ranks).dim if weight == 0 else sweep.freedom
            warn_if_doubtful(split, judged.factors, freedom, weight is None)
        # An exact or halted fit may have ended below the ranks that were asked for.
        factors = fit.factors if ranks is None else growth.padded(fit.factors, target.ranks)
        core, *frames = (factor.to(dtype) for factor in truncated(sweep.bridged(scales.applied(factors, 1))))
    # Least squares gives the plain tensor of its factors, which may be exact beyond any value that was seen.
    support = None if fit.sweep is None else _support(values, order is not None).to(dtype)
    return TensorModel(core, tuple(frames), result, order if series else None, posterior, series, support)


class _Scales:
    """What each mode's slices are divided by for the fit. That is 1, except perhaps in one mode of a `learned` fit."""

    def __init__(self, indices: Tensor, values: Tensor, sizes: tuple[int, ...], learned: bool) -> None:
        self.by_mode, self._sizes, self._mode = [values.new_ones(size) for size in sizes], sizes, 0
        if learned:
            found = slice_scales(indices, values, sizes)
            self._mode, self.by_mode[found.axis] = found.axis, found.scale[:-1]

    def at(self, indices: Tensor) -> Tensor:
        return self.by_mode[self._mode][indices[self._mode]]

    def samples(self, indices: Tensor, values: Tensor) -> TensorSamples:
        indices, values = indices.to(self.by_mode[0].device), values.to(self.by_mode[0])
        return TensorSamples.sorted(indices, values / self.at(indices), self._sizes)

    def applied(self, factors: Factors, power: int) -> Factors:
        """The factors of the tensor times the scales to this power."""
        return [factors[0], *(U * scale[:, None] ** power for U, scale in zip(factors[1:], self.by_mode, strict=True))]


def _checked_order(order: Any, sizes: tuple[int, ...]) -> int:
    if check_integer("order", order, -len(sizes)) >= len(sizes):
        raise ValueError(f"order must be one of the {len(sizes)} modes, counted from 0, got {order}")
    if math.prod(sizes) >= 2**63:
        raise ValueError(f"a tensor of shape {sizes} has too many fibres for an order")
    return int(order) % len(sizes)


def _calibrated(sweep: TuckerSweep, judged: Fit, split: Split, scales: _Scales) -> TuckerPosterior:
    """The posterior in the data's units, as wide in missing blocks as the `judged` fit's errors on held-out ones."""
    posterior, held = sweep.posterior(scales.by_mode), split.whole
    if split.blocks is None or held is None or judged.sweep is None:
        return posterior
    errors = (held.sample(judged.factors) - held.values) * scales.at(held.indices)
    return posterior.calibrated(split.blocks, held.indices, errors)


def _support(values: Tensor, in_time: bool) -> Tensor:
    """The least and the greatest possible value."""
    places = torch.zeros_like(values, dtype=torch.int32)
    return torch.cat(Support.of(Entries.from_triples(places, places, values, (1, 1)), in_time=in_time)[:2])
