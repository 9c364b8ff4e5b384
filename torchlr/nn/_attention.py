"""`torch.nn.MultiheadAttention` multiplies by its weights itself. This version calls a layer for each instead."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .layers import LowRankLayer, is_changed


class Projection(nn.Linear):
    """A linear layer whose weight is the parameter `slot` of its `owner`, and keeps that name in checkpoints."""

    def __init__(self, owner: nn.Module, slot: str) -> None:
        nn.Module.__init__(self)
        vars(self).update(owner=owner, slot=slot)
        self.out_features, self.in_features = self.weight.shape
        self.register_parameter("bias", None)
        self.train(owner.training)

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.own_weight()

    def own_weight(self) -> Tensor:
        return getattr(vars(self)["owner"], vars(self)["slot"])

    def reset_parameters(self) -> None:
        """The owner does that."""


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    return mask.to(like) if mask.is_floating_point() else like.new_zeros(mask.shape).masked_fill(mask, -math.inf)


class ProjectedAttention(nn.MultiheadAttention):
    """Its children are `out_proj`, and `in_proj` or, if keys or values have sizes of their own, `q_proj` and so on."""

    def projections(self) -> tuple[str, ...]:
        return ("in_proj",) if self._qkv_same_embed_dim else ("q_proj", "k_proj", "v_proj")

    def _open(self: Any, own: Collection[str]) -> None:
        """Turn torch's attention into this one, if its weights are among its `own` plain parameters."""
        names = ProjectedAttention.projections(self)
        if all(f"{name}_weight" in own for name in names):
            self.__class__ = ProjectedAttention
            for name in names:
                self.add_module(name, Projection(self, f"{name}_weight"))

    def _close(self: Any) -> None:
        """Hold the weights that are dense, and turn into torch's attention again if no projection is changed."""
        for name in self.projections():
            layer, slot = getattr(self, name), f"{name}_weight"
            if isinstance(layer, LowRankLayer):
                setattr(self, slot, None)
            elif not isinstance(layer, Projection):
                setattr(self, slot, layer._parameters["weight"])
                setattr(self, name, Projection(self, slot))
        if not any(map(is_changed, self.children())):
            for name in self.projections():
                delattr(self, name)
            self.__class__ = nn.MultiheadAttention

    def _projected(self: Any, query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
        if self._qkv_same_embed_dim:
            q = self.in_proj(query)
            k = q if key is query else self.in_proj(key)
            v = k if value is key else self.in_proj(value)
            parts = [whole.chunk(3, -1)[place] for place, whole in enumerate((q, k, v))]
        else:
            parts = [self.q_proj(query), self.k_proj(key), self.v_proj(value)]
        if self.in_proj_bias is None:
            return parts
        return [part + bias.to(part) for part, bias in zip(parts, self.in_proj_bias.chunk(3), strict=True)]

    def forward(  # type: ignore[override]
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Any]:
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is only a hint about attn_mask, which must be given too")
        batched, swapped = query.ndim == 3, query.ndim == 3 and not self.batch_first
        parts = self._projected(query, key, value)
        q, k, v = (x.transpose(0, 1) if swapped else x if batched else x[None] for x in parts)
        mask = None if attn_mask is None else _additive(attn_mask, q)  # Its axes become (batch, head, query, key).
        if mask is not None and mask.ndim == 3:
            mask = mask.unflatten(0, (len(q), self.num_heads))
        if key_padding_mask is not None:
            mask = _additive(key_padding_mask.reshape(len(q), 1, 1, -1), q) + (0 if mask is None else mask)
        extras = [(self.bias_k, self.bias_v)] if self.bias_k is not None else []
        for extra in extras + [(k.new_zeros(1, 1, self.embed_dim),) * 2] * self.add_zero_attn:
            k, v = (torch.cat([x, one.to(x).expand(len(x), 1, -1)], 1) for x, one in zip((k, v), extra, strict=True))  # type: ignore[union-attr]
            mask = None if mask is None else functional.pad(mask, (0, 1))
        q, k, v = (x.unflatten(2, (self.num_heads, -1)).transpose(1, 2) for x in (q, k, v))
        dropout = self.dropout if self.training else 0.0
        if need_weights:
            scores = q @ k.mT / math.sqrt(self.head_dim)
            weights = functional.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
            output, weights = weights @ v, weights.mean(1) if average_attn_weights else weights
        else:
            output, weights = functional.scaled_dot_product_attention(q, k, v, mask, dropout), None
        output = self.out_proj(output.transpose(1, 2).flatten(2))
        if not batched:
            return output[0], None if weights is None else weights[0]
        return output.transpose(0, 1) if swapped else output, weights


def attention_of(model: nn.Module, name: str) -> Any:
    """The `MultiheadAttention` that this layer is a projection of, or None."""
    parent = model.get_submodule(name.rpartition(".")[0])
    return parent if name and isinstance(parent, ProjectedAttention) else None
