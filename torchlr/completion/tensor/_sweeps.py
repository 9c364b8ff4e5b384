"""A stage of variational sweeps, which finishes a fit to noisy data, and when it stops."""

import math
from collections.abc import Sequence

from ...bayes import TuckerSweep, TuckerSweeps
from ...geometry import Tucker
from ...optim import Patience, Run, Stage, Status, StopRule, When
from ...sparse import TensorSamples, sum_of_squares
from ._judging import leave_one_out

# Sweeps have settled when one moves the tensor, gaps included, by this fraction of the noise.
_SETTLED = 0.05
# Held-out blocks are few and their error wavers, so they get patience. On scattered entries each sweep must gain.
_PATIENCE, _GAIN = 2, 0.005


def fit_metrics(misfit: float, total: float, space: Tucker) -> dict[str, float]:
    """What descents and sweeps both record. `total` is the values' sum of squares."""
    ranks = {f"rank/mode_{mode}": rank for mode, rank in enumerate(space.ranks)}
    return {"residual": math.sqrt(misfit / total) if total else 0.0, **ranks}


def sweep_until_settled(
    run: Run, sweeps: TuckerSweeps, start: TuckerSweep, held: TensorSamples | None, limits: Sequence[StopRule]
) -> Stage[TuckerSweep]:
    """Sweep until the tensor settles, its error on the `held` entries stops falling, or one of the `limits` fires."""
    total, unguided = sum_of_squares(sweeps.samples.values), held is None and not sweeps.block_modes
    errors: list[float] = []

    def observe(current: TuckerSweep) -> None:
        current.metrics = fit_metrics(current.misfit, total, current.space)
        if held is not None:
            errors.append(float(held.error(current.factors())))
            current.metrics["validation_error"] = errors[-1]

    def step(current: TuckerSweep) -> TuckerSweep | Status:
        following = sweeps.sweep(current)
        if unguided and not current.provisional and _neglects_noisy_slices(current, following, len(sweeps.samples)):
            return Status.NOISE_LEVEL
        return following

    settled = When(lambda current: current.movement < _SETTLED, Status.NOISE_LEVEL)
    # The first sweep may lose, as it replaces the descent's priors.
    no_gain = When(lambda _: len(errors) > 2 and errors[-1] > (1 - _GAIN) * errors[-2], Status.EARLY_STOPPED)
    return run.iterate(start, step, [*limits, settled, Patience(_PATIENCE) if sweeps.block_modes else no_gain], observe)


def _neglects_noisy_slices(before: TuckerSweep, after: TuckerSweep, count: int) -> bool:
    """Whether a sweep lowered the weighted error at the cost of the plain one.

    If the ranks are too low, a slice's residual is not all noise, and giving it less weight only makes it grow.
    """
    plain = [leave_one_out(state.misfit, state.freedom, count) for state in (before, after)]
    return after.weighted_misfit < before.weighted_misfit and plain[1] > plain[0]
