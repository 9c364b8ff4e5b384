"""The metric in which to truncate a layer: second moments of its inputs and of the gradients at its outputs.

A change Δ of the matrix raises the loss by about ½ tr(B Δ A Δᵀ), as in K-FAC (Martens and Grosse 2015).
"""

import functools
import math
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._checks import check_number
from ...linalg import full_precision, working_dtype
from .._batches import Prediction, as_batches, beside, call, checked_loss, evaluating, field
from .._counterparts import CONVOLUTIONS, is_plain, matrix_of, sides_of
from .._transformers import token_tables
from ..layers import LowRankLinear, is_adapter
from ._selection import Matrix
from ._truncation import Components

# A vocabulary, or a side longer than this, keeps only the diagonal of its moment.
_LONGEST = 32_000
_BAND = 192
# The shares of their mean diagonals that are added to B and to A, since a sample misses directions that matter.
_DAMPING = 0.1, 0.01


def _accumulate(moment: Tensor, vectors: Tensor, weights: Tensor) -> None:
    """Add Σ w v vᵀ to a moment or its diagonal. `vectors` are rows, or the positions of the ones in one-hot rows."""
    if vectors.ndim == 1:
        moment.index_add_(0, vectors, weights)
    elif moment.ndim == 1:
        moment += weights @ vectors.square()
    else:
        weighted = vectors * weights.unsqueeze(1)
        for start in range(0, len(moment), _BAND):  # Only the lower triangle is ever read.
            rows, columns = slice(start, start + _BAND), slice(start + _BAND)
            moment[rows, columns].addmm_(weighted[:, rows].mT, vectors[:, columns])


def _root(moment: Tensor, damping: float) -> Tensor:
    """L, or its diagonal, such that L Lᵀ is the moment at a trace of 1, damped."""
    if moment.ndim == 1:
        return (moment / moment.sum() + damping / len(moment)).sqrt()
    damped = moment / moment.diagonal().sum()
    damped.diagonal().add_(damping / len(moment))
    root, failed = torch.linalg.cholesky_ex(damped)
    # In a large moment that one direction dominates, rounding can outweigh the damping.
    return _root(moment, 10 * damping) if failed and damping < 1 else root


class Statistics:
    """The moments of one matrix. The trace of the loss's Hessian in it is `curvature`."""

    def __init__(self, shapes: list[tuple[int, ...]], like: Tensor) -> None:
        self.left, self.right = map(like.new_zeros, shapes)
        self.curvature = like.new_zeros(())

    def add(self, left: Tensor, right: Tensor, weight: float) -> None:
        """Each pair of rows is one term l rᵀ of the matrix's gradient."""
        squares = [x.square().sum(1) if x.ndim == 2 else x.new_ones(len(x)).to(right) for x in (left, right)]
        # The loss does not respond to padding, so the inputs there do not count.
        counts = (squares[0] > 0).to(right) * weight
        _accumulate(self.left, left, counts)
        # Inputs count for more where the loss responds more. Half of the trace is shared so, and half evenly: a few
        # terms have most of the curvature, and alone they would be too small a sample.
        shares = weight * squares[0]
        curvature = shares @ squares[1]
        _accumulate(self.right, right, counts + shares / curvature.where(curvature > 0, 1) * (counts @ squares[1]))
        self.curvature += curvature

    def roots(self) -> tuple[Tensor, Tensor] | None:
        """(L, R), with ‖Lᵀ Δ R‖² the estimated rise in loss, or None if the batches tell nothing."""
        if not self.curvature > 0:
            return None
        with full_precision(self.curvature.device):
            return _root(self.left, _DAMPING[0]) * (self.curvature / 2).sqrt(), _root(self.right, _DAMPING[1])


def _terms(layer: Any, inputs: list[Tensor], gradient: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows l and r such that the gradient of the layer's matrix is Σ l rᵀ."""
    dtype = working_dtype(layer.weight.dtype)
    gradient, inputs = gradient.to(dtype), [x.to(dtype) if x.is_floating_point() else x for x in inputs]
    if isinstance(layer, CONVOLUTIONS):
        yield from _patches(layer, inputs[0], gradient)
        return
    gradient = gradient.reshape(-1, gradient.shape[-1])
    if isinstance(layer, nn.Embedding):
        yield inputs[0].flatten().long(), gradient
        return
    *first, last = (x.reshape(-1, x.shape[-1]) for x in inputs)
    yield (gradient.unsqueeze(2) * first[0].unsqueeze(1)).flatten(1) if first else gradient, last


def _patches(layer: Any, input: Tensor, gradient: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """One image and one group at a time, since patches take many times an image's memory."""
    axes, groups = len(layer.kernel_size), layer.groups
    input, gradient = (x.reshape(-1, *x.shape[-axes - 1 :]) for x in (input, gradient))
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    patches = functional.pad(input, layer._reversed_padding_repeated_twice, mode)
    for axis, (size, stride, gap) in enumerate(zip(layer.kernel_size, layer.stride, layer.dilation, strict=True)):
        patches = patches.unfold(2 + axis, gap * (size - 1) + 1, stride)[..., ::gap]
    for image, own in zip(patches, gradient.flatten(2), strict=True):
        for group, (part, signal) in enumerate(zip(image.chunk(groups), own.chunk(groups), strict=True)):
            margins = group * len(signal), (groups - 1 - group) * len(signal)
            yield functional.pad(signal.mT, margins), part.movedim(0, axes).reshape(signal.shape[1], -1)


class _Recorder:
    """Hooks that add to the `statistics` of some layers during a backward pass."""

    def __init__(self, statistics: dict[nn.Module, Statistics]) -> None:
        self.statistics, self.weight, self.predictions = statistics, 1.0, 1
        self.anchor = torch.zeros((), requires_grad=True, device="cpu")

    def __call__(self, layer: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
        if not isinstance(output, Tensor):  # A subclass may give more, as a router of experts does.
            return output
        # The last layer to run is the head, and each of its outputs is one of the terms that a loss averages.
        self.predictions = max(output.numel() // sides_of(layer)[isinstance(layer, nn.Embedding)], 1)
        if layer not in self.statistics or not torch.is_grad_enabled():
            return output
        inputs = [x.detach().clone() for x in (*args, *(kwargs[name] for name in sorted(kwargs)))]
        # All weights are frozen, so the graph starts at the first layer that is watched, and yields no large gradient.
        output = output + self.anchor
        output.register_hook(functools.partial(self._add, layer, inputs))
        return output

    def _add(self, layer: nn.Module, inputs: list[Tensor], gradient: Tensor | None) -> None:
        if gradient is not None:
            with full_precision(gradient.device):
                for left, right in _terms(layer, inputs, gradient):
                    self.statistics[layer].add(left, right, self.weight)
        inputs.clear()


class Calibration:
    """The user's batches, or None, and how to measure on them."""

    def __init__(self, batches: Any, loss: Any, memory: float, progress: bool | None) -> None:
        self.loss, self.memory, self.progress = loss, check_number("memory", memory, positive=True), progress
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be a function of the model and a batch, got {loss!r}")
        if batches is None and loss is not None:
            raise ValueError("loss needs calibration batches to be measured on")
        self.batches = [] if batches is None else list(as_batches(batches, "calibration"))
        if batches is not None and not self.batches:
            raise ValueError("calibration has no batches")

    def components(self, model: nn.Module, counts: dict[Matrix, int]) -> dict[Matrix, Components]:
        """So many of each matrix, in the metric of the model's loss if there are batches."""
        if not self.batches:
            return {matrix: Components(matrix.values(), None, count) for matrix, count in counts.items()}
        found = {}
        for matrix, statistics in zip(counts, self.statistics(model, counts), strict=True):
            if not statistics.curvature.isfinite():
                raise ValueError(f"the inputs or gradients of {matrix.name!r} are not finite on the batches")
            found[matrix] = Components(matrix.values(), statistics.roots(), counts[matrix])
        return found

    def statistics(self, model: nn.Module, matrices: Collection[Matrix]) -> Iterator[Statistics]:
        """Those of each matrix in turn. Each group of them that fits `memory` takes a pass over the batches."""
        from tqdm.auto import tqdm

        groups, room, tables = list[list[Any]](), 0.0, token_tables(model)
        for matrix in matrices:
            shapes: list[tuple[int, ...]] = [(side, side) if side <= _LONGEST else (side,) for side in matrix.shape]
            if any(isinstance(layer, nn.Embedding) or layer in tables for layer in matrix.layers.values()):
                shapes[0] = shapes[0][:1]
            like = (values := matrix_of(matrix.first)).new_empty(0, dtype=working_dtype(values.dtype))
            if (size := sum(map(math.prod, shapes)) * like.itemsize) > room:
                groups.append([])
                room = self.memory
            groups[-1].append((matrix, shapes, like))
            room -= size
        total, disable = len(groups) * len(self.batches), None if self.progress is None else not self.progress
        with tqdm(desc="calibration", total=total, unit="batch", disable=disable) as bar:
            for group in groups:
                found = {matrix: Statistics(shapes, like) for matrix, shapes, like in group}
                self._gather(model, {x: found[matrix] for matrix in found for x in matrix.layers.values()}, bar)
                yield from map(found.pop, list(found))

    def _gather(self, model: nn.Module, statistics: dict[nn.Module, Statistics], bar: Any) -> None:
        recorder, generator = _Recorder(statistics), torch.Generator().manual_seed(0)
        with ExitStack() as hooks, evaluating(model), torch.enable_grad():
            for layer in model.modules():
                # A subclass's own `forward` may pad, scale or reorder, so only a linear one is taken for what it seems.
                if (is_plain(layer) or isinstance(layer, nn.Linear | LowRankLinear)) and not is_adapter(layer):
                    hooks.enter_context(layer.register_forward_hook(recorder, with_kwargs=True))
            for batch in self.batches:
                self._backward(model, batch, recorder, generator)
                bar.update()
        statistics.clear()

    def _backward(self, model: nn.Module, batch: Any, recorder: _Recorder, generator: torch.Generator) -> None:
        output, share = None if self.loss else call(model, batch), 1 / len(self.batches)
        value = self.loss(model, beside(model, batch)) if self.loss else field(output, "loss")
        if self.loss or value is not None:
            # The gradient of a mean of N terms is 1 / N of each term's own, whose square estimates that term's Hessian.
            value, seed, recorder.weight = checked_loss(value), None, share * recorder.predictions
        else:
            # The distance from the dense output has no gradient there, so a random one probes its curvature.
            prediction = Prediction(output, batch)
            value, seed, recorder.weight = prediction.values, prediction.probe(generator), share
        if not (value if seed is None else seed).isfinite().all():
            raise ValueError("the model's loss or output is not finite on a calibration batch")
        if value.requires_grad:
            torch.autograd.grad(value, recorder.anchor, seed, allow_unused=True)
