"""Run by test_distributed.py: `python -m tests.nn.two_processes FOLDER`.

Each case trains on its half of a batch, and compares the outcome with one process that trains on all of it.
"""

import copy
import datetime
import importlib
import json
import sys
import tempfile
import traceback
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_model_state_dict,
    get_state_dict,
    set_model_state_dict,
    set_state_dict,
)
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from tests.nn.zoo import Everything, batch, geometries
from torchlr import nn as lr
from torchlr import optim

IDS, TARGET = batch()
OPTIMIZERS = {
    "RAdamW": partial(optim.RAdamW, lr=0.01),
    "RSGD": partial(optim.RSGD, lr=0.01, momentum=0.9),
    "RMuon": optim.RMuon,
    "RCG": optim.RCG,
    "RLBFGS": optim.RLBFGS,
    "RTR": optim.RTR,
}


def new_model(seed=0):
    torch.manual_seed(seed)
    return Everything().double()


def fit(model, optimizer, shared):
    part = slice(dist.get_rank(), None, 2) if shared else slice(None)

    def closure():
        optimizer.zero_grad()
        (loss := (model(IDS[part]) - TARGET[part]).square().mean()).backward()
        return loss

    for _ in range(3):
        optimizer.step(closure)


def assert_agreement(model, alone):
    output = model(IDS).detach()
    dist.all_gather(outputs := [torch.empty_like(output) for _ in range(2)], output)
    assert torch.equal(*outputs)
    torch.testing.assert_close(output, alone(IDS), rtol=1e-5, atol=1e-6)
    assert not torch.allclose(output, new_model()(IDS), rtol=1e-2)


def ddp(name, rank=None):
    model, alone = new_model(dist.get_rank()), new_model()
    options = {} if name in ("RAdamW", "RSGD", "RMuon") else {"distributed": False}
    optimizers = OPTIMIZERS[name](model.parameters()), OPTIMIZERS[name](alone.parameters(), **options)
    for new_rank in (2, rank) if rank else (2,):
        for each, optimizer in zip((model, alone), optimizers, strict=True):
            lr.set_rank(each.linear, new_rank, optimizer)
        fit(DistributedDataParallel(model), optimizers[0], shared=True)
        fit(alone, optimizers[1], shared=False)
    assert_agreement(model, alone)


def shard(model, **options):
    from torch.distributed.fsdp import fully_shard

    return fully_shard(model, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)), **options)


def points_of(model):
    return set(map(model.get_parameter, geometries(model)))


def fsdp(name, ignored):
    alone = new_model()
    shard(model := copy.deepcopy(alone), ignored_params=ignored(model))
    fit(model, OPTIMIZERS[name](model.parameters()), shared=True)
    fit(alone, OPTIMIZERS[name](alone.parameters()), shared=False)
    assert type(model.linear.bias).__name__ == "DTensor"
    assert_agreement(model, alone)


def fsdp_with_adapters():
    model, alone = adapted(), adapted()
    model[0].adapter.point.data *= 1 + dist.get_rank()
    shard(model, ignored_params=(factors := lr.replicate_factors(model)))
    fit(model, optim.RAdamW([p for p in model.parameters() if p in factors], 0.01), shared=True)
    fit(alone, optim.RAdamW(alone.parameters(), 0.01), shared=False)
    assert_agreement(model, alone)


def adapted(seed=0):
    torch.manual_seed(seed)
    base = nn.Sequential(nn.Embedding(11, 6), nn.Flatten(), nn.Linear(18, 1), nn.Flatten(0))
    return lr.add_adapters(base.double(), None, 2)


def fsdp_with_a_closure(name, ignored):
    """The base is sharded, and the line search sees the mean loss."""
    shard(model := adapted(), ignored_params=ignored(model))
    fit(model, OPTIMIZERS[name](model.parameters()), shared=True)
    fit(alone := adapted(), OPTIMIZERS[name](alone.parameters()), shared=False)
    assert_agreement(model, alone)


def fsdp_over_a_part_of_the_processes():
    """Here each part is one process, with a model of its own."""
    from torch.distributed.fsdp import fully_shard

    mesh = dist.device_mesh.init_device_mesh("cpu", (2, 1), mesh_dim_names=("runs", "shards"))["shards"]
    model, alone = adapted(dist.get_rank()), adapted(dist.get_rank())
    fully_shard(model, mesh=mesh, ignored_params=lr.replicate_factors(model, mesh.get_group()))
    for each in (model, alone):
        fit(each, optim.RLBFGS(each.parameters()), shared=False)
    torch.testing.assert_close(model(IDS), alone(IDS))


def fsdp_with_a_closure_and_other_parameters():
    shard(model := adapted(), ignored_params=lr.replicate_factors(model))
    with pytest.raises(ValueError, match="only some of the parameters"):
        fit(model, optim.RCG([*model.parameters(), nn.Parameter(torch.ones(1))]), shared=True)
    shard(model := new_model(), ignored_params=lr.replicate_factors(model))
    with pytest.raises(ValueError, match="whole parameters"):
        fit(model, optim.RCG(model.parameters()), shared=True)


def fsdp_with_clipping():
    alone = new_model()
    shard(model := copy.deepcopy(alone), ignored_params=lr.replicate_factors(model))
    norms = []
    for each, parts in ((model, torch.arange(16).view(2, 2, 4)[dist.get_rank()]), (alone, torch.arange(16).view(2, 8))):
        optimizer = optim.RSGD(each.parameters(), 0.5)
        for _ in range(2):
            optimizer.zero_grad()
            for part in parts:
                (each(IDS[part]) - TARGET[part]).square().mean().backward()
            norms.append(float(nn.utils.clip_grad_norm_(each.parameters(), 0.1)))
            optimizer.step()
    assert norms[:2] == pytest.approx(norms[2:]) and min(norms) > 0.1
    assert_agreement(model, alone)


def fsdp_in_bfloat16():
    from torch.distributed.fsdp import MixedPrecisionPolicy

    torch.manual_seed(0)
    alone = lr.add_adapters(nn.Sequential(Everything(), nn.Unflatten(0, (-1, 1)), nn.Linear(1, 1)), "2", 1)
    model = copy.deepcopy(alone.requires_grad_())
    shard(model, ignored_params=lr.replicate_factors(model), mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    for each in (model, alone):
        (output := each(IDS)).float().square().mean().backward()
        assert output.dtype == (torch.bfloat16 if each is model else torch.float32)
    assert geometries(model) == geometries(alone)
    for name in geometries(alone):
        actual, expected = (each.get_parameter(name).grad for each in (model, alone))
        assert actual.dtype == torch.float32 and (actual - expected).norm() < 0.1 * expected.norm()
    optim.RAdamW(model.parameters()).step()


class Mixture(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate = nn.Linear(4, 4)
        self.experts = nn.ModuleList(lr.LowRankLinear(4, 4, 2, bias=False) for _ in range(3))

    def forward(self, x, routes):
        x = self.gate(x)
        for route in routes:
            x = checkpoint(self.experts[route], x, use_reentrant=True)
        return x.square().sum()


def fsdp_with_unused_experts():
    """Each process uses other experts or none, over two accumulated passes. The last expert is never used."""
    torch.manual_seed(0)
    alone, x, routes = Mixture(), torch.randn(3, 4), [[[0], [1]], [[1, 0], []]]
    shard(model := copy.deepcopy(alone), ignored_params=lr.replicate_factors(model))
    for each in routes:
        model(x, each[dist.get_rank()]).backward()
        (sum(alone(x, route) for route in each) / 2).backward()
    for own, expected in zip(model.experts[:2], alone.experts, strict=False):
        torch.testing.assert_close(own.point.grad.clone(), expected.point.grad)
    assert model.experts[2].point.grad is None


def fsdp_with_experts_merely_ignored():
    """Then the optimizer averages their gradients."""
    torch.manual_seed(0)
    alone, x = Mixture(), torch.randn(3, 4)
    shard(model := copy.deepcopy(alone), ignored_params={expert.point for expert in model.experts})
    model(x, [dist.get_rank()]).backward()
    ((alone(x, [0]) + alone(x, [1])) / 2).backward()
    for each in (model, alone):
        optim.RSGD(each, 0.01, weight_decay=1).step()
    torch.testing.assert_close(*([expert.point for expert in each.experts] for each in (model, alone)))


def fsdp_with_muon():
    """Dense matrices are gathered for the step. Their momentum stays sharded, and survives a checkpoint."""
    torch.manual_seed(0)
    hidden = nn.Linear(18, 7), lr.LowRankLinear(7, 5, 2), nn.Linear(5, 1)
    alone = nn.Sequential(nn.Embedding(11, 6), nn.Flatten(), *hidden, nn.Flatten(0)).double()
    model, resumed = (shard(m, ignored_params=lr.replicate_factors(m)) for m in map(copy.deepcopy, [alone] * 2))
    optimizers = [optim.RMuon(each) for each in (model, resumed, alone)]
    fit(model, optimizers[0], shared=True)
    assert optimizers[0].state[model[2].weight]["momentum"].to_local().shape == (4 - dist.get_rank(), 18)
    weights, state = get_state_dict(model, optimizers[0])
    set_state_dict(resumed, optimizers[1], model_state_dict=weights, optim_state_dict=state)
    fit(resumed, optimizers[1], shared=True)
    for _ in range(2):
        fit(alone, optimizers[2], shared=False)
    assert_agreement(resumed, alone)


def fsdp_with_a_scaler():
    """An overflow on one process skips the step on both."""
    alone = new_model().float()
    shard(model := copy.deepcopy(alone), ignored_params=lr.replicate_factors(model))
    for each, part in ((model, slice(dist.get_rank(), None, 2)), (alone, slice(None))):
        optimizer, scaler = optim.RSGD(each.parameters(), 0.05), torch.amp.GradScaler("cpu")
        for step in range(3):
            optimizer.zero_grad()
            overflows = step == 1 and (each is alone or dist.get_rank() == 1)
            scaler.scale((each(IDS[part]) - TARGET[part]).square().mean() * (1e38 if overflows else 1)).backward()
            scaler.step(optimizer)
            scaler.update()
        assert scaler.get_scale() == 2**15
    torch.testing.assert_close(model(IDS), alone(IDS))


def saving_through_wrappers():
    def base():
        torch.manual_seed(0)
        return nn.Sequential(nn.Embedding(11, 6), nn.Flatten(), nn.LayerNorm(18), nn.Linear(18, 1), nn.Flatten(0))

    for wrap in (DistributedDataParallel, lambda model: shard(model, ignored_params=lr.replicate_factors(model))):
        model, twin = (wrap(lr.add_adapters(base(), ["0", "3"], 2, alpha=a, modules_to_save="2")) for a in (5, None))
        fit(model, optim.RAdamW([p for p in model.parameters() if p.requires_grad], 0.01), shared=True)
        with tempfile.TemporaryDirectory() as folder:
            lr.save_adapters(model, folder)
            torch.testing.assert_close(lr.load_adapters(base(), folder)(IDS), model(IDS))
        set_model_state_dict(twin, get_model_state_dict(model))
        assert torch.equal(twin(IDS), model(IDS)) and not torch.allclose(model(IDS), base()(IDS))


def sharded_factors():
    from torch.distributed.fsdp import FullyShardedDataParallel

    with pytest.raises(ValueError, match="cannot be flattened or sharded"):
        shard(new_model())
    for original in (False, True):
        with pytest.raises(ValueError, match="cannot be flattened or sharded"):
            flat = FullyShardedDataParallel(new_model(), device_id=torch.device("cpu"), use_orig_params=original)
            optim.RAdamW(flat.parameters())
    pair = shard(nn.Sequential(nn.Linear(2, 4, bias=False), nn.Linear(4, 2, bias=False)))
    with pytest.raises(ValueError, match="cannot be flattened or sharded"):
        optim.RAdamW([{"params": pair.parameters(), "pairs": True}])


CASES = {
    **{f"DDP with {name}": partial(ddp, name) for name in OPTIMIZERS},
    "DDP wrapped again after a change of rank": partial(ddp, "RAdamW", rank=4),
    "FSDP2 with replicate_factors": partial(fsdp, "RAdamW", lr.replicate_factors),
    "FSDP2 with factors merely ignored": partial(fsdp, "RSGD", points_of),
    "FSDP2 with adapters": fsdp_with_adapters,
    "FSDP2 with RLBFGS": partial(fsdp_with_a_closure, "RLBFGS", lr.replicate_factors),
    "FSDP2 with RTR and factors merely ignored": partial(fsdp_with_a_closure, "RTR", points_of),
    "FSDP2 with a closure, over a part of the processes": fsdp_over_a_part_of_the_processes,
    "FSDP2 with a closure, and parameters that are not shared or not whole": fsdp_with_a_closure_and_other_parameters,
    "FSDP2 with clipping": fsdp_with_clipping,
    "FSDP2 in bfloat16": fsdp_in_bfloat16,
    "FSDP2 with unused experts": fsdp_with_unused_experts,
    "FSDP2 with experts merely ignored": fsdp_with_experts_merely_ignored,
    "FSDP2 with RMuon": fsdp_with_muon,
    "FSDP2 with GradScaler": fsdp_with_a_scaler,
    "saving through DDP and FSDP2": saving_through_wrappers,
    "sharded factors are refused": sharded_factors,
}


def work(rank, folder):
    outcomes = {}
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, datetime.timedelta(seconds=120), world_size=2, rank=rank)
    for name, case in CASES.items():
        try:
            case()
            outcomes[name] = "passed"
        except (Exception, pytest.fail.Exception):
            outcomes[name] = traceback.format_exc()
    (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    importlib.import_module("torch._dynamo")  # As optimizers do. A fork shares such slow imports.
    torch.multiprocessing.start_processes(work, (Path(sys.argv[1]),), nprocs=2, daemon=True, start_method="fork")
