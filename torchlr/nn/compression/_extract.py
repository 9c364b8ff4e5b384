"""The adapters that bring one model nearest to another: the truncation of `compress`, on the weights' difference."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...linalg import working_dtype
from .._adapting import adaptable, attach, takes_adapter
from .._batches import Loss
from .._counterparts import is_quantized, matrix_of, own_weight, sides_of
from .._fingerprints import is_readable, own_tensors
from .._surgery import operating_on, unwrapped
from .._targets import Targets, is_expressible
from .._transformers import heads_of
from ..layers import UpdateHook, hook_of
from ._report import ExtractionReport, LayerReport, size_of
from ._selection import Matrix, checked_targets, given_ranks
from ._statistics import Calibration
from ._truncation import Components, comparable, share_budget

# Under a shared budget, no layer gets more than this many times the rank. That bounds the candidates' memory.
_SPREAD = 8


@torch.no_grad()
def extract_adapters(
    model: nn.Module,
    target: nn.Module,
    rank: int | Mapping[str, int],
    calibration: Any = None,
    *,
    targets: Targets = None,
    loss: Loss | None = None,
    memory: float = 4e9,
    progress: bool | None = None,
) -> ExtractionReport:
    """Add to `model`, in place, the adapters that bring it nearest to `target`, and freeze all else.

    With a quantized model and its original, that repairs it. With a base and a fine-tune, it extracts a LoRA. What else
    differs, such as norms, biases and a classifier's head, is copied. After an error nothing has changed.

    Args:
        rank: the adapters hold at most as many numbers as they would at this rank, shared among the layers that
            differ. A mapping from targets to ranks fixes each rank instead.
        calibration, loss, memory, progress: as for `compress`. The batches run through `target`.
        targets: the layers that may get an adapter. By default, all that PEFT's layout has a place for.
    """
    data, targets = Calibration(calibration, loss, memory, progress), checked_targets(rank, targets)
    with unwrapped(model) as model, unwrapped(target) as target, operating_on(model), operating_on(target):
        if any(map(hook_of, model.modules())):
            raise ValueError("the model has adapters already: merge them, or start from its base")
        before, (layers, skipped) = size_of(model), _layers(model, targets)
        others = dict(target.named_modules(remove_duplicate=False))
        # Each of the target's matrices, and the model's layer that is to follow it.
        pairs = {Matrix({name: _counterpart(others, name, layer)}): layer for name, layer in layers.items()}
        ranks, copies = given_ranks(model, list(pairs), rank), _other_tensors(model, target, {*layers, *skipped})
        skipped |= {m.name: "it equals the target's" for m in pairs if not _difference(pairs[m], m).any()}
        if not (differing := [m for m in pairs if m.name not in skipped]):
            raise ValueError("no layer that can take an adapter differs from the target's")
        spread, metrics = 1 if isinstance(rank, Mapping) else _SPREAD, data.roots(target, differing)
        found = {
            m: Components.of(_difference(pairs[m], m), roots, spread * ranks[m])
            for m, roots in zip(differing, metrics, strict=True)
        }
        alike, rows = comparable(found, bool(data.batches), "gets the plain SVD"), {}
        ranks |= _shared(alike, ranks) if spread > 1 else {}
        skipped |= {m.name: "the budget recovers more elsewhere" for m in found if not ranks[m]}
        attach(model, {pairs[m]: (ranks[m], UpdateHook(1.0, 0.0)) for m in found if ranks[m]})
        for m in filter(ranks.get, found):
            errors = found[m].fill(adapter := pairs[m].adapter, _difference(pairs[m], m))
            rows[m.name] = LayerReport(m.name, m.shape, ranks[m], math.prod(m.shape), adapter.point.numel(), *errors)
        for own, values in copies.values():
            own.copy_(values)
    whole, left = sum(own.tails[0] for own in alike.values()), sum(own.tails[ranks[m]] for m, own in alike.items())
    return ExtractionReport(rows, skipped, before, size_of(model), list(copies), float(1 - left / whole))


def _layers(model: nn.Module, targets: Targets) -> tuple[dict[str, Any], dict[str, str]]:
    """Those that may get an adapter, and those that `targets` leaves out. Any other is copied whole."""
    layers, every = adaptable(model, targets)[0], adaptable(model, None)[0]
    heads = {layer for head in heads_of(model).values() for layer in head.modules()}
    usual = [name for name, x in every.items() if is_expressible(model, name) and (x not in heads or is_quantized(x))]
    if targets is None:
        return {name: every[name] for name in usual or every}, {}
    return layers, {name: "it is not among the targets" for name in usual if name not in layers}


def _counterpart(others: dict[str, Any], name: str, layer: nn.Module) -> Any:
    if (other := others.get(name)) is None or not takes_adapter(other):
        raise ValueError(f"the target has no layer {name!r} with a weight. Merge PEFT's adapters first, if it has any")
    if sides_of(other) != sides_of(layer):
        raise ValueError(f"{name!r} is {sides_of(layer)} in the model, but {sides_of(other)} in the target")
    return other


def _difference(layer: Any, theirs: Matrix) -> Tensor:
    """It is formed anew at each need, so that no more than one is held."""
    own, wanted, hook = matrix_of(layer), theirs.values, hook_of(theirs.first)
    if own.is_meta or wanted.is_meta or not (own.isfinite().all() and wanted.isfinite().all()):
        raise ValueError(f"the weight of {theirs.name!r} has no finite values, in the model or in the target")
    own_wide = own.to(working_dtype(own.dtype))
    wanted = wanted.to(own_wide) + (0 if hook is None else hook.matrix(theirs.first).to(own_wide))
    # A weight that was only loaded in a narrower dtype is the same weight.
    return torch.zeros_like(wanted) if torch.equal(wanted.to(own), own) else wanted - own_wide


def _other_tensors(model: nn.Module, target: nn.Module, layers: set[str]) -> dict[str, tuple[Tensor, Tensor]]:
    """By key, each tensor that differs and is no weight of these layers, with the target's values."""
    weights = {own_weight(model.get_submodule(name)) for name in layers}
    theirs, found = {key: tensor for key, _, _, tensor in own_tensors(target)}, {}
    for key, _, name, own in own_tensors(model):
        # Beside its bias, such a layer may hold what belongs to its weight, as a quantizer's scales do.
        if own in weights or not is_readable(own) or (key.rpartition(".")[0] in layers and name != "bias"):
            continue
        if key not in theirs or theirs[key].shape != own.shape or not is_readable(theirs[key]):
            raise ValueError(f"the target has no plain {key!r} of shape {tuple(own.shape)}")
        if not torch.equal(theirs[key].to(own), own):
            found[key] = own, theirs[key]
    return found


def _shared(found: dict[Matrix, Components], ranks: dict[Matrix, int]) -> dict[Matrix, int]:
    """Ranks, from 0 on, that hold no more numbers than the given ones."""
    menus = [
        [(sum(m.shape) * rank, tail, rank) for rank, tail in enumerate(own.tails[: own.count + 1].tolist())]
        for m, own in found.items()
    ]
    return dict(zip(found, share_budget(menus, sum(sum(m.shape) * ranks[m] for m in found)), strict=True))
