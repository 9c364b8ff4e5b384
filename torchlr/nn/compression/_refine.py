"""Winning quality back after compression: the factors learn, on their manifolds, to imitate the dense model."""

import itertools
import math
import os
import random
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_integer, check_number
from ...geometry import TwoFactor
from ...linalg import pair_svd
from ...optim import Callbacks, ProgressBar, RAdamW, Result, Run, State, Status
from .._batches import Loss, Prediction, as_batches, beside, call, checked_loss, evaluating
from .._spectra import log_spectra
from .._surgery import check_model
from ..layers import LowRankLayer, replace_point

# The share of the steps over which the rate rises. It then falls to zero along a line.
_WARM_UP = 0.1


class _Step(State):
    """The factors' `values`, and their loss on the batch that the next step learns from."""

    gradient_norm, is_finite = 0.0, True

    def __init__(self, loss: float, values: list[Tensor], gradient_norm: float, step: float) -> None:
        super().__init__(loss, {})
        self.values, self.gradient_norm, self.step = values, gradient_norm, step
        self.is_finite = math.isfinite(loss + gradient_norm)


@contextmanager
def _as_two_factors(model: nn.Module) -> Iterator[None]:
    """For a block, layers with trainable pivot rows have two factors, on which a step is better and cheaper."""
    layers = [x for x in model.modules() if isinstance(x, LowRankLayer) and x.pivots is not None]
    before = {x: (x.geometry, x.point.detach(), x.pivots) for x in layers if x.point.requires_grad}
    for layer in before:
        layer._set_svd(*pair_svd(*layer._pair()), TwoFactor(*layer._sides, layer.rank))
    starts = [layer.point.detach().clone() for layer in before]
    try:
        yield
    finally:
        for start, (layer, (geometry, x, pivots)) in zip(starts, before.items(), strict=True):
            if torch.equal(layer.point, start):
                replace_point(layer.point, geometry, x)
                layer.pivots = pivots
            else:
                layer._set_svd(*pair_svd(*layer._pair()), geometry)


@torch.no_grad()
def refine(
    model: nn.Module,
    teacher: nn.Module | None,
    batches: Any,
    steps: int,
    *,
    lr: float = 0.003,
    loss: Loss | None = None,
    seed: int = 0,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Result:
    """Train the model's low-rank layers and adapters, in place, to give the outputs of `teacher`.

    Logits are compared by the Kullback-Leibler divergence, and other outputs by their relative squared distance. Both
    models run in evaluation mode, and frozen factors stay frozen.

    Args:
        teacher: the dense model, or None to minimize `loss` alone.
        batches: as for `compress`; one makes a step. They are used again as often as needed, a list in a new order.
        lr: the largest step of `RAdamW`, relative to the size of a factor's entries.
        loss: `loss(model, batch)`, which is added to the distance from the teacher.
        callbacks, log_dir, progress: as in `optim.minimize`. TensorBoard also gets the layers' spectra.

    The result's status is `MAX_ITERATIONS` if all steps were made. Ctrl-C or a NaN leaves the last good factors.
    If the loss on the first batch ends higher than it began, the model is left as it was, with a warning.
    """
    points = _checked_points(model, teacher, loss)
    steps, lr = check_integer("steps", steps), check_number("lr", lr, positive=True)
    stream = _endless(as_batches(batches, "batches"), random.Random(check_integer("seed", seed, 0)))
    run = Run(steps, callbacks, log_dir)
    run.callbacks += [ProgressBar(steps)] if progress else []

    def measured(batch: Any, rate: float) -> _Step:
        optimizer.zero_grad()
        reference = None if teacher is None else Prediction(call(teacher, batch), batch)
        with torch.enable_grad():
            terms = [] if loss is None else [checked_loss(loss(model, beside(model, batch))).reshape(())]
            terms += [] if reference is None else [Prediction(call(model, batch), batch).distance(reference)]
            if not (value := torch.stack(terms).sum()).requires_grad:
                raise ValueError("the loss does not depend on the model's trainable low-rank layers")
            value.backward()
        norm = nn.utils.clip_grad_norm_(points, math.inf)
        return _Step(float(value.detach()), [x.detach().clone() for x in points], float(norm), rate)

    def step(current: _Step) -> _Step:
        done = run.iterations
        share = min((done + 1) / (_WARM_UP * steps + 1), (steps - done) / ((1 - _WARM_UP) * steps), 1.0)
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            group["lr"] = share * peak
        optimizer.step()
        return measured(next(stream), share * lr)

    with run, _as_two_factors(model), evaluating(teacher or nn.Identity()), evaluating(model, points):
        peaks = [lr * float(x.float().square().mean().sqrt()) for x in points]
        # Gradients of a small distance would vanish beside Adam's usual epsilon.
        optimizer = RAdamW([{"params": [x]} for x in points], betas=(0.9, 0.99), eps=1e-12, weight_decay=0)
        start = measured(first := next(stream), 0.0)
        final = run.conclude(lambda: run.iterate(start, step, []).current, lambda state: state)
        _assign(points, final.values)
        if final is not start and not measured(first, 0.0).loss <= start.loss:
            warnings.warn("refining raised the loss, so the model is left as it was: try a smaller lr", stacklevel=3)
            _assign(points, start.values)
            final, run.halt = start, run.halt if run.was_asked_to_stop else Status.NO_DESCENT
        if log_dir is not None:
            log_spectra(model, log_dir, run.iterations)
        return run.result(Status.MAX_ITERATIONS, final.loss)


def _assign(points: list[nn.Parameter], values: list[Tensor]) -> None:
    for point, value in zip(points, values, strict=True):
        point.detach().copy_(value)


def _checked_points(model: nn.Module, teacher: nn.Module | None, loss: Loss | None) -> list[nn.Parameter]:
    check_model(model)
    if teacher is None and loss is None:
        raise ValueError("refine needs a teacher or a loss")
    layers = (layer for layer in model.modules() if isinstance(layer, LowRankLayer))
    points: list[nn.Parameter] = list(dict.fromkeys(layer.point for layer in layers if layer.point.requires_grad))
    if not points:
        raise ValueError("the model has no trainable low-rank layer or adapter: compress it, and do not freeze it")
    if not isinstance(teacher, nn.Module | None):
        raise TypeError(f"teacher must be a torch.nn.Module or None, got {type(teacher).__name__}")
    if teacher is not None and not set(points).isdisjoint(teacher.parameters()):
        raise ValueError("the teacher has the model's own factors: copy the dense model before compressing it")
    return points


def _endless(batches: Iterable[Any], order: random.Random) -> Iterator[Any]:
    if isinstance(batches, Iterator):
        yield from itertools.cycle(batches)
    while True:
        epoch = iter(order.sample(batches, len(batches)) if isinstance(batches, Sequence) else batches)
        if not (first := list(itertools.islice(epoch, 1))):
            raise ValueError("batches is empty")
        yield from itertools.chain(first, epoch)
