"""`torch.nn.MultiheadAttention` multiplies by its weights itself. This version calls a layer for each instead."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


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


def _additive(mask: Tensor | None, like: Tensor) -> Tensor:
    if mask is None:
        return like.new_zeros(())
    return mask.to(like) if mask.is_floating_point() else like.new_zeros(mask.shape).masked_fill(mask, -math.inf)


class ProjectedAttention(nn.MultiheadAttention):
    """Its children are `out_proj`, and `in_proj` or, if keys or values have sizes of their own, `q_proj` and so on."""

    def projections(self) -> tuple[str, ...]:
        return ("in_proj",) if self._qkv_same_embed_dim else ("q_proj", "k_proj", "v_proj")

    def _projected(self, inputs: tuple[Tensor, ...]) -> list[Tensor]:
        if self._qkv_same_embed_dim:
            packed: list[Tensor] = []
            for place, input in enumerate(inputs):
                packed.append(
                    packed[-1] if place and input is inputs[place - 1] else self.get_submodule("in_proj")(input)
                )
            parts = [whole.chunk(3, -1)[place] for place, whole in enumerate(packed)]
        else:
            parts = [self.get_submodule(name)(input) for name, input in zip(self.projections(), inputs, strict=True)]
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
        q, k, v = (
            x.transpose(0, 1) if swapped else x if batched else x[None] for x in self._projected((query, key, value))
        )
        mask = self._mask(attn_mask, key_padding_mask, q)
        extras = [(self.bias_k, self.bias_v)] if self.bias_k is not None else []
        for extra in extras + [(k.new_zeros(1, 1, self.embed_dim),) * 2] * self.add_zero_attn:
            k, v = (torch.cat([x, one.to(x).expand(len(x), 1, -1)], 1) for x, one in zip((k, v), extra, strict=True))  # type: ignore[union-attr]
            mask = None if mask is None else functional.pad(mask, (0, 1))
        q, k, v = (x.unflatten(2, (self.num_heads, -1)).transpose(1, 2) for x in (q, k, v))
        output, weights = self._attend(q, k, v, mask, need_weights)
        output = self.out_proj(output.transpose(1, 2).flatten(2))
        if weights is not None:
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if batched else weights[0]
        return output.transpose(0, 1) if swapped else output if batched else output[0], weights

    def _mask(self, pairs: Tensor | None, padding: Tensor | None, q: Tensor) -> Tensor | None:
        """What is added to the scores, for the axes (batch, head, query, key)."""
        if pairs is None and padding is None:
            return None
        if pairs is not None and pairs.ndim == 3:
            pairs = pairs.unflatten(0, (len(q), self.num_heads))
        return _additive(pairs, q) + _additive(None if padding is None else padding.reshape(len(q), 1, 1, -1), q)

    def _attend(self, q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, need_weights: bool) -> tuple[Tensor, Any]:
        dropout = self.dropout if self.training else 0.0
        if not need_weights:
            return functional.scaled_dot_product_attention(q, k, v, mask, dropout), None
        scores = q @ k.mT / math.sqrt(self.head_dim)
        weights = functional.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
        return weights @ v, weights
