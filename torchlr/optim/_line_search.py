"""Line searches: how far to go along a descent direction."""

import math

from torch import Tensor

from ._objective import Iterate

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 40


def _descends(trial: Iterate, start: Iterate, direction: Tensor, slope: float) -> bool:
    """Armijo's test, decided by slopes once losses agree to rounding (Hager and Zhang 2005)."""
    if abs(trial.loss - start.loss) > start.rounding:
        return trial.loss <= start.loss + _SUFFICIENT_DECREASE * trial.step * slope
    return abs(float(trial.slope_from(start.x, direction))) <= -0.9 * slope


def _armijo(start: Iterate, direction: Tensor, slope: float, step: float) -> Iterate | None:
    """Halve `step` until the loss falls by a fraction of what `slope` predicts."""
    for _ in range(_MAX_TRIALS):
        trial = start.moved(direction, step)
        if trial is not None and _descends(trial, start, direction, slope):
            return trial
        step /= 2 if trial is not None else 10
    return None


def _wolfe(start: Iterate, direction: Tensor, slope: float, step: float, flatness: float) -> Iterate | None:
    """Find a step that descends and leaves at most `flatness` of the slope, by bracketing.

    Every trial comes with its gradient, so interpolation usually ends the search at the second.
    """
    best: Iterate | None = None
    low, low_loss, low_slope = 0.0, start.loss, slope
    high = math.inf

    def by_parabola(loss: float) -> float:
        """The first step, or a better one if its loss already shows that its gradient would be wasted."""
        excess, fall = loss - start.loss - slope * step, -slope * step
        is_off = 100 * start.rounding < excess and abs(2 * excess - fall) > flatness * fall / 2
        return step * min(max(fall / (2 * excess), 0.1), 10) if is_off else step

    for number in range(_MAX_TRIALS):
        if (trial := start.moved(direction, step, None if number else by_parabola)) is None:
            high, step = step, low + (step - low) / 10
            continue
        step = trial.step
        trial_slope = float(trial.slope_from(start.x, direction))
        descends = _descends(trial, start, direction, slope)
        # A step that gains far less than the slope promised is too long, even if the loss still falls there.
        lower = trial.loss <= low_loss + start.rounding and (descends or trial.loss >= start.loss - start.rounding)
        if lower and descends:
            best = trial
            if abs(trial_slope) <= -flatness * slope:
                break
        width = step - low
        if not lower:
            excess = trial.loss - low_loss - low_slope * width
            guess = low - low_slope * width * (width / (2 * excess)) if excess > 0 else low
        else:
            guess = low + width * low_slope / (low_slope - trial_slope) if trial_slope > low_slope else math.inf
        if lower and trial_slope < 0:
            low, low_loss, low_slope = step, trial.loss, trial_slope
        else:
            high = step
        if high == math.inf:
            step = min(max(guess, 1.1 * low), 10 * low)
        elif best is not None and high - low < 0.01 * high:
            break
        else:
            step = min(max(guess, low + 0.05 * (high - low)), low + 0.9 * (high - low))
    return best


def first_step(start: Iterate, direction: Tensor, slope: float) -> float:
    """A guess where nothing is known, in the problem's own units: a tenth of the point's size, or the
    step that would bring a non-negative quadratic to zero if the point is the origin."""
    if start.x.any() or start.loss == 0:
        return start.relative_step(direction, 0.1)
    return abs(start.loss / slope)


def search(at: Iterate, direction: Tensor, slope: float, step: float | None, flatness: float | None) -> Iterate | None:
    """Backtrack from the objective's own step if it has one. Otherwise try `step`, and from there bracket a point of
    this `flatness`, or without one backtrack."""
    if 0 < (exact := at.objective.exact_step(at.x, direction) or 0.0) < math.inf:
        return _armijo(at, direction, slope, exact)
    step = step or first_step(at, direction, slope)
    return _armijo(at, direction, slope, step) if flatness is None else _wolfe(at, direction, slope, step, flatness)
