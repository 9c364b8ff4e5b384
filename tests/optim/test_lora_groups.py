"""PEFT's own A and B, moved as one point."""

import copy

import peft
import pytest
import torch
from torch import nn

from tests.catalogue import normal, relative_error
from tests.nn.zoo import assert_same_weights, train
from tests.optim.test_radamw import both, mixing
from torchlr import optim


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.conv = nn.Embedding(12, 16), nn.Conv2d(4, 6, 2)
        self.linear, self.head = nn.Linear(6, 5), nn.Linear(5, 2)

    def forward(self, ids):
        return self.head(self.linear(self.conv(self.table(ids).view(-1, 4, 2, 2)).flatten(1)).tanh())


def wrapped(**options):
    config = peft.LoraConfig(r=3, lora_alpha=6, target_modules=["table", "conv", "linear"], **options)
    return peft.get_peft_model(Net().double(), config).double()


def loss(model):
    return (model(torch.arange(12)) - normal(12, 2)).square().mean()


def updates(model):
    return [getattr(model, name).get_delta_weight("default") for name in ("table", "conv", "linear")]


@both
def test_training_does_not_depend_on_the_factors(make):
    model, M = wrapped(), mixing(3, 1000)
    twin, before = copy.deepcopy(model), loss(model)
    factors = optim.lora_groups(twin)[0]["params"]
    for B, A in zip(factors[::2], factors[1::2], strict=True):
        B.data.copy_((B.flatten(1) @ M).view_as(B))
        A.data.copy_((M.inverse() @ A.flatten(1)).view_as(A))
    for each in (model, twin):
        train(each, make(optim.lora_groups(each)), 20, loss)
    assert len(factors) == 6 and loss(model) < 0.95 * before
    assert max(map(relative_error, updates(twin), updates(model))) < 1e-6


@both
def test_resuming_and_balancing_in_bfloat16(make):
    model = wrapped().bfloat16()
    train(model, optimizer := make(optim.lora_groups(model)), 5, loss)
    optim.balance(optimizer)
    resumed = make(optim.lora_groups(twin := copy.deepcopy(model)))
    resumed.load_state_dict(optimizer.state_dict())
    assert_same_weights(train(model, optimizer, 5, loss), train(twin, resumed, 5, loss), rtol=0, atol=0)


def test_every_trainable_parameter_is_in_one_group():
    config = peft.LoraConfig(r=3, target_modules=["conv", "linear", "head"], use_dora=True, modules_to_save=["table"])
    model = peft.get_peft_model(Net(), config)
    model.conv.lora_A.requires_grad_(False)
    pairs, rest = optim.lora_groups(model)
    assert [p.shape for p in pairs["params"]] == [(5, 3), (3, 6)]  # The head is too small for rank 3.
    trainable = [p for p in model.parameters() if p.requires_grad]
    assert sorted(map(id, pairs["params"] + rest["params"])) == sorted(map(id, trainable))


def test_misuse_is_named():
    with pytest.raises(ValueError, match="no trainable pair"):
        optim.lora_groups(Net())
    model = wrapped()
    with pytest.raises(ValueError, match="use RAdamW or RSGD"):
        optim.RCG(optim.lora_groups(model))
    optimizer = optim.RAdamW(optim.lora_groups(model))
    model.linear.lora_A.requires_grad_(False)
    with pytest.raises(ValueError, match="frozen"):
        train(model, optimizer, 1, loss)
