"""The adapters that bring one model nearest to another: the truncation of `compress`, on the weights' difference."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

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
from ._truncation import Components, share_budget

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
        theirs = {name: Matrix({name: _counterpart(others, name, layer)}) for name, layer in layers.items()}
        copies = _other_tensors(model, target, {*layers, *skipped})
        ranks = {m.name: r for m, r in given_ranks(model, list(theirs.values()), rank).items()}
        skipped |= {
            name: "it equals the target's" for name in layers if not _difference(layers[name], theirs[name]).any()
        }
        differing = [matrix for name, matrix in theirs.items() if name not in skipped]
        if not differing:
            raise ValueError("no layer that can take an adapter differs from the target's")
        spread = 1 if isinstance(rank, Mapping) else _SPREAD
        found = {
            m.name: Components.of(_difference(layers[m.name], m), roots, spread * ranks[m.name])
            for m, roots in zip(differing, data.roots(target, differing), strict=True)
        }
        # Distances in the loss's metric and in the plain one cannot be compared.
        comparable = {name: own for name, own in found.items() if own.is_calibrated == bool(data.batches)}
        _check_reached([name for name in found if name not in comparable], bool(comparable))
        ranks |= _shared(comparable, ranks) if spread > 1 else {}
        skipped |= {name: "the budget recovers more elsewhere" for name in found if not ranks[name]}
        attach(model, {layers[name]: (ranks[name], UpdateHook(1.0, 0.0)) for name in found if ranks[name]})
        rows = {name: _fill(layers[name], theirs[name], own) for name, own in found.items() if ranks[name]}
        for own, values in copies.values():
            own.copy_(values)
    whole, left = (sum(float(own.tails[ranks[name] * k]) for name, own in comparable.items()) for k in (0, 1))
    return ExtractionReport(rows, skipped, before, size_of(model), list(copies), 1 - left / (whole or 1.0))


def _layers(model: nn.Module, targets: Targets) -> tuple[dict[str, Any], dict[str, str]]:
    """Those that may get an adapter, and those that `targets` leaves out. Any other is copied whole."""
    layers, refused = adaptable(model, targets)
    if refused and targets is not None:
        raise ValueError("cannot adapt {!r}: {}".format(*next(iter(refused.items()))))
    heads = {
        layer
        for head in heads_of(model).values()
        for layer in head.modules()
        if not (takes_adapter(layer) and is_quantized(layer))
    }
    usual = {name: x for name, x in adaptable(model, None)[0].items() if is_expressible(model, name) and x not in heads}
    if targets is None:
        return usual or layers, {}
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
    own_wide = own.to(torch.promote_types(own.dtype, torch.float32))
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


def _check_reached(unreached: list[str], any_reached: bool) -> None:
    if unreached:
        message = f"the loss on the calibration batches does not depend on a call of {unreached[0]!r}"
        if not any_reached:
            raise ValueError(f"{message} or of any other layer that differs")
        warnings.warn(f"{message}, so it gets the plain SVD, as {len(unreached) - 1} others do", stacklevel=4)


def _shared(found: dict[str, Components], ranks: dict[str, int]) -> dict[str, int]:
    """Ranks, from 0 on, that hold no more numbers than the given ones."""
    menus, budget = [], 0
    for name, own in found.items():
        price, tails = len(own.left) + len(own.right), own.tails[: len(own.values) + 1].tolist()
        menus.append([(price * rank, tail, rank) for rank, tail in enumerate(tails)])
        budget += price * ranks[name]
    return dict(zip(found, share_budget(menus, budget), strict=True))


def _fill(layer: Any, theirs: Matrix, components: Components) -> LayerReport:
    adapter = layer.adapter
    sizes = math.prod(theirs.shape), adapter.point.numel()
    return LayerReport(
        theirs.name, theirs.shape, adapter.rank, *sizes, *components.fill(adapter, _difference(layer, theirs))
    )
