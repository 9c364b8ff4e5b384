"""Small layers and models for the tests of `torchlr.nn`."""

import torch
from torch import nn

from torchlr import ManifoldParameter
from torchlr import nn as lr

GEOMETRIES = ["two_factor", "three_factor", "polar", "subspace", "embedded"]


class Everything(nn.Module):
    """One of each layer, and a bare point such as a user's own module would hold."""

    def __init__(self, rank=2, geometry="two_factor"):
        super().__init__()
        self.embedding = lr.LowRankEmbedding(11, 8, rank, padding_idx=0, geometry=geometry)
        self.conv = lr.LowRankConv2d(2, 4, 2, rank, padding=1, geometry=geometry)
        self.linear = lr.LowRankLinear(48, 6, rank, geometry=geometry)
        self.orthogonal = lr.OrthogonalLinear(6, 5)
        self.bilinear = lr.LowRankBilinear(6, 5, 5, rank, geometry=geometry)
        self.distance = lr.Mahalanobis(5, rank, geometry="psd_polar")
        frame = lr.OrthogonalLinear(5, 5).point
        self.bare = ManifoldParameter(frame.data, frame.geometry)

    def forward(self, ids):
        hidden = self.linear(self.conv(self.embedding(ids).view(-1, 2, 2, 3 * 2)[..., :3]).flatten(1)).tanh()
        turned = self.orthogonal(hidden)
        return self.distance(self.bilinear(hidden, turned), turned @ self.bare)


def batch(size=16, seed=0):
    ids = torch.randint(11, (size, 3), generator=torch.Generator().manual_seed(seed))
    return ids, ids[:, 0] / 5


def loss_of(model, seed=0):
    ids, target = batch(seed=seed)
    return (model(ids) - target).square().mean()


def train(model, optimizer, steps, loss=loss_of):
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model).backward()
        optimizer.step()
    return model


def geometries(model):
    return {name: p.geometry for name, p in model.named_parameters() if isinstance(p, ManifoldParameter)}


def on_their_manifolds(model):
    return all(space.contains(model.get_parameter(name)) for name, space in geometries(model).items())


def assert_same_weights(first, second, **tolerances):
    torch.testing.assert_close(dict(first.state_dict()), dict(second.state_dict()), **tolerances)


_SIZES = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
_DEBERTA = {**_SIZES, "relative_attention": True, "max_relative_positions": 8, "pos_att_type": ["p2c", "c2p"]}
_EXPERTS = {**_SIZES, "num_key_value_heads": 2, "num_local_experts": 3, "num_experts_per_tok": 2}
TRANSFORMERS = {
    "llama": ("LlamaForCausalLM", _SIZES),
    "tied llama": ("LlamaForCausalLM", {**_SIZES, "tie_word_embeddings": True}),
    "gpt2": (
        "GPT2LMHeadModel",
        {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 16, "bos_token_id": 0, "eos_token_id": 0},
    ),
    "bert": ("BertForSequenceClassification", {**_SIZES, "max_position_embeddings": 16}),
    "masked bert": ("BertForMaskedLM", {**_SIZES, "max_position_embeddings": 16}),
    "t5": ("T5ForConditionalGeneration", {"d_model": 16, "d_kv": 8, "d_ff": 24, "num_layers": 1, "num_heads": 2}),
    "vit": ("ViTForImageClassification", {**_SIZES, "image_size": 8, "patch_size": 4}),
    "mixtral": ("MixtralForCausalLM", _EXPERTS),
    "transposed experts": ("GptOssForCausalLM", {**_EXPERTS, "head_dim": 8}),
    "deberta": ("DebertaV2ForMaskedLM", {**_DEBERTA, "max_position_embeddings": 16}),
    "new deberta": ("DebertaV2ForMaskedLM", {**_DEBERTA, "max_position_embeddings": 16, "legacy": False}),
    "mamba": ("MambaForCausalLM", {"hidden_size": 16, "num_hidden_layers": 1, "time_step_rank": 8, "state_size": 4}),
}


def tiny_transformer(kind="llama", seed=0):
    import transformers

    torch.manual_seed(seed)
    model_class = getattr(transformers, TRANSFORMERS[kind][0])
    return model_class(model_class.config_class(vocab_size=32, **TRANSFORMERS[kind][1])).eval()


def inputs_of(kind):
    if kind == "vit":
        return {"pixel_values": torch.randn(8, 3, 8, 8, generator=torch.Generator().manual_seed(0))}
    return {"input_ids": TOKENS, **({"decoder_input_ids": TOKENS} if kind == "t5" else {})}


TOKENS = torch.randint(32, (8, 10), generator=torch.Generator().manual_seed(0))


def language_loss(model):
    return model(input_ids=TOKENS, labels=TOKENS).loss
