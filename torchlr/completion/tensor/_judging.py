"""Whether a fit can be trusted: its error on entries that it has not seen, beside that of a trivial baseline."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ...data import seen_slices
from ...linalg import add_at, to_double
from ...sparse import TensorSamples, sum_of_squares
from ._split import Split


def leave_one_out(misfit: float, freedom: float, count: int) -> float:
    """The RMSE on left-out entries, estimated from the fitted ones (generalized cross-validation)."""
    return math.sqrt(misfit * count) / (count - freedom) if freedom < count else math.inf


def slice_means_misfit(training: TensorSamples, tested: TensorSamples) -> float:
    """The sum of squared errors of the mean, plus how far the mean of each of an entry's slices lies from it."""
    mean = to_double(training.values).mean()
    centred, errors = to_double(training.values) - mean, to_double(tested.values) - mean
    for index, where, size in zip(training.indices, tested.indices, training.sizes, strict=True):
        errors -= (
            add_at(centred.new_zeros(size), index, centred) / torch.bincount(index, minlength=size).clamp_min(1)
        )[where]
    return sum_of_squares(errors)


def _errors(split: Split, factors: Sequence[Tensor], freedom: float) -> tuple[str, float, float]:
    """The kind of error that can be told, and its root mean square for the fit and for the baseline."""
    training, held = split.training, split.scattered if split.whole is None else split.whole
    if held is not None:
        fit, baseline = held.misfit(factors), slice_means_misfit(training, held)
        return "held-out", math.sqrt(fit / len(held)), math.sqrt(baseline / len(held))
    means = 1 + sum(int(seen.sum()) - 1 for seen in seen_slices(training))
    baseline = leave_one_out(slice_means_misfit(training, training), means, len(training))
    return "leave-one-out", leave_one_out(training.misfit(factors), freedom, len(training)), baseline


def _likely_cause(split: Split, learned: bool) -> str:
    if not learned:
        return "the regularization is too weak or too strong for these ranks; try regularization='auto'"
    if split.blocks is not None:
        return "whole fibres are missing, and the others say little about them"
    return "the ranks are too low, or the entries are too few or too noisy to show more than each slice's level"


def warn_if_doubtful(split: Split, factors: Sequence[Tensor], freedom: float, learned: bool) -> None:
    """`factors` were fitted to the training entries, with this many degrees of `freedom`."""
    samples, total = split.final, sum_of_squares(split.training.values)
    residual = math.sqrt(split.training.misfit(factors) / total) if total else 0.0
    # Only the number of entries tells a failure to find the structure from heavy noise (Montanari and Sun 2018).
    needed = 5 * math.sqrt(math.prod(samples.sizes))
    if len(samples) < needed and samples.fraction < 0.05 and residual > 0.3:
        warnings.warn(
            f"the fit has a relative residual of {residual:.2f} and may be wrong: a tensor of this shape with a "
            f"mean near zero needs some {needed:.2g} entries or more, and there are {len(samples)}",
            stacklevel=3,
        )
        return
    kind, error, baseline = _errors(split, factors, freedom)
    rounding = math.sqrt(torch.finfo(samples.values.dtype).eps * total / len(split.training))
    if error > max(baseline, rounding):
        warnings.warn(
            f"the fit does not beat the sum of slice means ({kind} RMSE {error:.3g} against {baseline:.3g}): "
            f"probably {_likely_cause(split, learned)}",
            stacklevel=3,
        )
