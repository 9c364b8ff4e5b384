"""A model of ours as plain torch layers, which open without torchlr, and which other tools can quantize."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..geometry import Geometry, members
from ..parameter import ManifoldParameter, make_plain
from ._adapting import merge_adapters
from ._attention import ProjectedAttention
from ._constrain import Represented
from ._counterparts import dense_like, options_of
from ._experts import Experts
from ._surgery import leave_fused_paths, substitute, unwrapped
from ._transformers import pretrained_parts
from .compression import decompress
from .layers import EXPORTED, LowRankBilinear, LowRankLayer, OrthogonalLinear, hook_of, in_order, places_of


@torch.no_grad()
def export(model: nn.Module) -> nn.Module:
    """Turn the model, in place, into one of torch's own layers with the same function, and return it.

    Adapters are merged, and constraints end. A low-rank layer becomes a `Sequential` of its two factors, or a dense
    layer where torch has no such pair or it would be no smaller. Pivot rows keep their size, with a `torch.fx` module
    as the second. A pair's `weight` is empty: first `decompress` any layer whose weight the model multiplies by
    itself. A lone layer is not changed, so use the result.
    """
    with unwrapped(model) as inner:
        _check_exportable(inner)
        if any(map(hook_of, inner.modules())):
            merge_adapters(inner)
        leave_fused_paths(inner)
        holder = nn.ModuleDict({"model": inner})
        if dense := _staying_dense(holder):
            decompress(holder, dense)
        factors: dict[Tensor, nn.Parameter] = {}
        new = {layer: _pair(layer, factors) for layer in holder.modules() if isinstance(layer, LowRankLayer)}
        substitute(holder, new | {x: _linear(x) for x in holder.modules() if isinstance(x, OrthogonalLinear)})
        for module in list(holder.modules()):
            _release(module)
        for part in pretrained_parts(holder) if factors else ():
            setattr(part, EXPORTED, True)
    return holder["model"]


def _check_exportable(model: nn.Module) -> None:
    for name, module in model.named_modules():
        points = [p for p in module.parameters(recurse=False) if isinstance(p, ManifoldParameter)]
        is_known = isinstance(module, LowRankLayer | parametrize.ParametrizationList)
        if not is_known and any(type(members(p.geometry)[0]).dense is not Geometry.dense for p in points):
            raise ValueError(f"{name!r}, a {type(module).__name__}, uses factors in a way that no layer of torch does")


def _staying_dense(model: nn.Module) -> list[str]:
    """The low-rank layers that cannot be a pair, or gain nothing by it, and those tied to them."""
    layers, points = {name: x for name, x in model.named_modules() if isinstance(x, LowRankLayer)}, set()
    for name, layer in layers.items():
        (n, m), parent = layer._sides, model.get_submodule(name.rpartition(".")[0])
        size = layer.point.numel() if _keeps_pivots(layer) else layer.rank * (n + m * getattr(layer, "groups", 1))
        # Torch's attention, and a stack of experts, hold matrices and no layers.
        has_no_pair = isinstance(parent, ProjectedAttention | Experts) or isinstance(layer, LowRankBilinear)
        if has_no_pair or getattr(layer, "max_norm", None) is not None or size >= n * m:
            points.add(layer.point)
    return [name for name, layer in layers.items() if layer.point in points]


def _keeps_pivots(layer: Any) -> bool:
    return layer.pivots is not None and getattr(layer, "groups", 1) == 1


class _AllRows(nn.Module):
    """All of a layer's outputs from those of its pivot rows. Its trace takes its place, since that is torch's own."""

    def __init__(self, others: Any, layer: Any) -> None:
        super().__init__()
        ones = (1,) * (others.weight.ndim - 2)
        self.others, self.axis, others.bias = others, -1 - len(ones), None
        self.bias = None if layer.bias is None else nn.Parameter(layer.bias.view(-1, *ones), layer.bias.requires_grad)
        self.register_buffer("places", places_of(layer.pivots, layer.rank))

    def forward(self, kept: Tensor) -> Tensor:
        output = in_order(kept, self.others(kept), self.get_buffer("places"), self.axis)
        return output if self.bias is None else output + self.bias


def _pair(layer: Any, factors: dict[Tensor, nn.Parameter]) -> nn.Sequential:
    """Tied layers share the G that `factors` has for their point."""
    point, rank = layer.point, layer.rank
    G, H = (x.to(point.dtype) for x in (point.factors() if _keeps_pivots(layer) else layer._pair()))

    def parameter(values: Tensor) -> nn.Parameter:
        return nn.Parameter(values.clone(memory_format=torch.contiguous_format), point.requires_grad)

    shared = factors.setdefault(point, parameter(G))
    first: Any
    second: Any
    if hasattr(layer, "num_embeddings"):
        first = nn.Embedding(len(G), rank, layer.padding_idx, device="meta")
        second, weights = nn.Linear(rank, len(H), device="meta"), (shared, parameter(H))
    elif hasattr(layer, "kernel_size"):
        first, ones = dense_like(layer), (1,) * len(layer.kernel_size)
        first.out_channels, first.bias = rank * layer.groups, None
        second = type(first)(first.out_channels, len(G), 1, groups=layer.groups, device="meta")
        filters = H.mT.unflatten(1, (-1, *layer.kernel_size)).repeat(layer.groups, 1, *ones)
        weights = parameter(filters), parameter(G.reshape(*G.shape, *ones))
    else:
        first, second = nn.Linear(len(H), rank, bias=False, device="meta"), nn.Linear(rank, len(G), device="meta")
        weights = parameter(H.mT), shared
    (first.weight, second.weight), second.bias = weights, layer.bias
    second = torch.fx.symbolic_trace(_AllRows(second, layer)) if _keeps_pivots(layer) else second
    pair: Any = nn.Sequential(first, second).train(layer.training)
    vars(pair).update(options_of(layer))  # Whisper, for one, reads the strides.
    # Models such as ViT and T5 ask for its dtype. With no entries, it makes any other use an error.
    pair.register_buffer("weight", point.new_empty(0), persistent=False)
    return pair


def _linear(layer: Any) -> nn.Linear:
    linear = dense_like(layer)
    linear.weight = nn.Parameter(layer.weight.dense().contiguous(), layer.point.requires_grad)
    return linear


def _release(module: Any) -> None:
    """End the module's constraints, and remove all that names torchlr."""
    for name, steps in list(module.parametrizations.items()) if parametrize.is_parametrized(module) else ():
        if isinstance(steps[0], Represented):
            weight = nn.Parameter(getattr(module, name).detach().clone(), steps.original.requires_grad)
            make_plain(steps)
            parametrize.remove_parametrizations(module, name, leave_parametrized=True)
            setattr(module, name, weight)
    make_plain(module)
    for hooks in (module._state_dict_hooks, module._load_state_dict_pre_hooks):
        for key in [key for key, hook in hooks.items() if getattr(hook, "__module__", "") == __package__]:
            del hooks[key]
