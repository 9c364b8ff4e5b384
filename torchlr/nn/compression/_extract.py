"""The adapters that bring one model nearest to another: the truncation of `compress`, on the weights' difference."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...linalg import working_dtype
from .._adapting import adaptable, attach, peft_name, takes_adapter
from .._batches import Loss
from .._counterparts import is_quantized, matrix_of, own_weight, sides_of
from .._fingerprints import is_readable, own_tensors
from .._surgery import Targets, operating_on, unwrapped
from .._transformers import heads_of
from ..layers import UpdateHook, hook_of
from ._report import ExtractionReport, LayerReport, size_of
from ._selection import Matrix, checked_targets, given_ranks
from ._statistics import Calibration
from ._truncation import comparable, share_budget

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
        matrices: list[Any] = [_Difference(name, layer, others.get(name)) for name, layer in layers.items()]
        ranks, copies = given_ranks(model, matrices, rank), _other_tensors(model, target, {*layers, *skipped})
        skipped |= {m.name: "it equals the target's" for m in matrices if not m.values().any()}
        if not (differing := [m for m in matrices if m.name not in skipped]):
            raise ValueError("no layer that can take an adapter differs from the target's")
        spread = 1 if isinstance(rank, Mapping) else _SPREAD
        found = data.components(target, {m: spread * ranks[m] for m in differing})
        alike, rows = comparable(found, bool(data.batches), "gets the plain SVD"), {}
        if spread > 1:
            menus = [[(m.size_at(r), float(x.tails[r]), r) for r in range(x.count + 1)] for m, x in alike.items()]
            ranks |= zip(alike, share_budget(menus, sum(m.size_at(ranks[m]) for m in alike)), strict=True)
        skipped |= {m.name: "the budget recovers more elsewhere" for m in found if not ranks[m]}
        attach(model, {layers[m.name]: (ranks[m], UpdateHook(1.0, 0.0)) for m in found if ranks[m]})
        for m in filter(ranks.get, found):
            errors = found[m].fill(layers[m.name].adapter, m.values())
            rows[m.name] = LayerReport(m.name, m.shape, ranks[m], m.size, m.size_at(ranks[m]), *errors)
        for own, values in copies.values():
            own.copy_(values)
    whole, left = sum(own.tails[0] for own in alike.values()), sum(own.tails[ranks[m]] for m, own in alike.items())
    return ExtractionReport(rows, skipped, before, size_of(model), list(copies), float(1 - left / whole))


def _layers(model: nn.Module, targets: Targets) -> tuple[dict[str, Any], dict[str, str]]:
    """Those that may get an adapter, and those that `targets` leaves out. Any other is copied whole."""
    every, heads = adaptable(model, None)[0], {x for head in heads_of(model).values() for x in head.modules()}
    usual = [name for name, x in every.items() if peft_name(model, name) and (x not in heads or is_quantized(x))]
    if targets is None:
        return {name: every[name] for name in usual or every}, {}
    layers = adaptable(model, targets)[0]
    return layers, {name: "it is not among the targets" for name in usual if name not in layers}


class _Difference(Matrix):
    """What the model's layer, `own`, lacks of the target's `other`. Calibration watches the latter."""

    def __init__(self, name: str, own: Any, other: Any) -> None:
        if other is None or not takes_adapter(other):
            raise ValueError(f"the target has no layer {name!r} with a weight. Merge PEFT's adapters first, if any")
        if sides_of(other) != sides_of(own):
            raise ValueError(f"{name!r} is {sides_of(own)} in the model, but {sides_of(other)} in the target")
        super().__init__({name: other})
        self.own = own

    def values(self) -> Tensor:
        """They are formed anew at each need, so that no more than one matrix is held."""
        own, wanted, hook = matrix_of(self.own), matrix_of(self.first), hook_of(self.first)
        if own.is_meta or wanted.is_meta or not (own.isfinite().all() and wanted.isfinite().all()):
            raise ValueError(f"the weight of {self.name!r} has no finite values, in the model or in the target")
        own_wide = own.to(working_dtype(own.dtype))
        wanted = wanted.to(own_wide) + (0 if hook is None else hook.matrix(self.first).to(own_wide))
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
