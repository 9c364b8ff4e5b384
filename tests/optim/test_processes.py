"""A closure optimizer averages over processes only for parameters that they share."""

import pytest
import torch
import torch.distributed as dist
from torch import nn

from torchlr import optim


@pytest.fixture
def reductions(tmp_path, monkeypatch):
    """A process group of one, and a list of the optimizer's collectives."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    monkeypatch.setattr(dist, "all_reduce", lambda tensor, group: calls.append(group))
    yield (calls := [])
    dist.destroy_process_group()


def step(model, parameters, **options):
    def closure():
        (loss := sum(p.square().sum() for p in parameters) + model(torch.ones(2)).square().sum()).backward()
        return loss

    optim.RLBFGS(parameters, **options).step(closure)


def test_only_a_shared_model_or_the_users_word_starts_a_collective(reductions):
    model = nn.Linear(2, 1)
    step(model, parameters := list(model.parameters()))
    assert not reductions
    step(model, parameters, distributed=True)
    assert set(reductions) == {None}
    step(shared := nn.parallel.DistributedDataParallel(model), parameters)
    assert reductions[-1] is shared.process_group
    with pytest.raises(ValueError, match="only some of the parameters"):
        step(shared, [*parameters, nn.Parameter(torch.ones(1))])
