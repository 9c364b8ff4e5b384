"""What a Transformers model must be told when its layers change. Transformers itself is never imported here."""

import copy
import functools
import math
import sys
from typing import Any

import torch
from torch import Tensor, nn

from ._batches import evaluating
from ._counterparts import has_counterpart
from ._hosts import as_dense


def is_pretrained(module: nn.Module) -> bool:
    library = sys.modules.get("transformers.modeling_utils")
    return library is not None and isinstance(module, library.PreTrainedModel)


def pretrained_parts(model: nn.Module) -> list[Any]:
    return list(filter(is_pretrained, model.modules()))


def heads_of(model: Any) -> dict[str, nn.Module]:
    """What a classifier has beside its backbone. A pretrained checkpoint usually lacks it, so it starts at random."""
    if not is_pretrained(model) or model.base_model is model or model.can_generate():
        return {}
    backbone = {model.base_model, model.get_output_embeddings()}
    children = model.named_children()
    return {name: x for name, x in children if list(x.parameters()) and backbone.isdisjoint(x.modules())}


def _input_embeddings(model: Any) -> Any:
    try:
        return model.get_input_embeddings()
    except NotImplementedError:  # As a ResNet has none.
        return None


def token_tables(model: Any) -> list[Any]:
    """The dense layers of a language model that have a row for each token."""
    if not is_pretrained(model) or not isinstance(table := _input_embeddings(model), nn.Embedding):
        return []
    return [layer for layer in (table, model.get_output_embeddings()) if layer is not None and has_counterpart(layer)]


def _tying(model: nn.Module) -> list[Any]:
    return [part for part in pretrained_parts(model) if getattr(part.config, "tie_word_embeddings", False)]


@torch.no_grad()
def check_untying(model: nn.Module) -> None:
    """Some encoder-decoders scale their logits by whether the config ties the embeddings."""
    for part in [part for part in _tying(model)[:1] if part.device.type != "meta"]:
        if getattr(part.config, "is_encoder_decoder", False) and part.main_input_name == "input_ids":
            ids, sizes = torch.ones(1, 2, dtype=torch.long, device=part.device), []
            with evaluating(part):
                try:
                    for part.config.tie_word_embeddings in (False, True):
                        sizes.append(float(part(input_ids=ids, decoder_input_ids=ids)[0].float().norm()))
                finally:
                    part.config.tie_word_embeddings = True
            if not math.isclose(*sizes, rel_tol=0.01):
                raise ValueError(f"untying its embeddings would change what this {type(part).__name__} computes")


def note_untying(model: nn.Module) -> None:
    """Or else Transformers would tie the weights again. Its one switch is for all of a model's ties, so all end."""
    for part in _tying(model):
        seen = set[Tensor]()
        for module in part.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                if parameter in seen:
                    with as_dense(module):
                        setattr(module, name, copy.deepcopy(parameter))
                seen.add(parameter)
        part.config.tie_word_embeddings = False


def start_graph(block: Any, embeddings: nn.Module, args: Any, output: Any) -> Any:
    """A block under reentrant checkpointing gives its adapters no gradient unless its input needs one."""
    is_cut = embeddings.training and torch.is_grad_enabled() and isinstance(output, Tensor) and not output.requires_grad
    return output + output.new_zeros((), requires_grad=True) if is_cut and block.gradient_checkpointing else output


def prepare_for_adapters(model: nn.Module) -> None:
    release_from_adapters(model)
    owners: dict[Any, Any] = {}
    for part in pretrained_parts(model):
        if getattr(getattr(part, "hf_quantizer", None), "is_trainable", False):
            part.is_quantized = False  # `Trainer` refuses a quantized model, unless its adapters are PEFT's.
        owners.setdefault(_input_embeddings(part), part)
    for embeddings, part in owners.items():
        blocks = [x for x in part.modules() if hasattr(x, "gradient_checkpointing") and embeddings not in x.modules()]
        # An encoder and a decoder may each have a table of their own over the one weight.
        shared = {*embeddings.parameters()} if isinstance(embeddings, nn.Module) else set()
        for module in part.modules() if blocks else ():
            if module is embeddings or (isinstance(module, nn.Embedding) and shared & {*module.parameters()}):
                module.register_forward_hook(functools.partial(start_graph, blocks[0]))


def release_from_adapters(model: nn.Module) -> None:
    for module in model.modules():
        for key, hook in list(module._forward_hooks.items()):
            if getattr(hook, "func", None) is start_graph:
                del module._forward_hooks[key]
