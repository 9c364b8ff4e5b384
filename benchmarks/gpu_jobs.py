"""The jobs that benchmarks/gpu.py times: each on the GPU, on its baseline there, and on the CPU.

python benchmarks/gpu_jobs.py PART FILE [--tiny]
"""

import contextlib
import copy
import functools
import importlib.util
import json
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

import torchlr
from torchlr.linalg import pack
from torchlr.sparse import Entries, Pattern, RowSystems, pair_products, use_backend

TINY = "--tiny" in sys.argv
GPU, RANK = "cpu" if TINY else "cuda", 20
# Each column of the table: the device, and the back end in force.
CONTENDERS = {"own": (GPU, contextlib.nullcontext), "peer": (GPU, lambda: use_backend("torch"))}
CONTENDERS["cpu"] = "cpu", lambda: use_backend("native")
Row = dict[str, Any]


def seconds(job: Callable[[], Any], device: str, repeats: int = 1) -> float:
    """The median time of a job, with all that it queued on the device."""
    times, finish = [], torch.cuda.synchronize if device == "cuda" else lambda: None
    for _ in range(repeats):
        finish()
        started = time.perf_counter()
        job()
        finish()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def warm(job: Callable[[], Any], device: str, repeats: int) -> float:
    """The same after a first call, in which kernels are compiled and memory is claimed."""
    job()
    return seconds(job, device, 1 if TINY else repeats)


@functools.cache
def ratings(count: int) -> torchlr.Observations:
    """Stars from tastes of rank 10, with no repeated pair. 100M of them have the shape of the Netflix prize, and fewer
    keep its density and proportions. The k-th busiest row or column has entries in proportion to k^−½."""
    torch.manual_seed(0)
    count = 4000 if TINY else count
    n, m = (int(side * (count / 1e8) ** 0.5) for side in (480_000, 17_770))
    rows, cols = ((torch.rand(count * 6 // 5, dtype=torch.float64, device=GPU) ** 2 * side).long() for side in (n, m))
    cells = (torch.randperm(n, device=GPU)[rows] * m + torch.randperm(m, device=GPU)[cols]).unique()
    cells = cells[torch.randperm(len(cells), device=GPU)[:count]]
    rows, cols, (G, H) = cells // m, cells % m, (torch.randn(side, 10, device=GPU) / 2 for side in (n, m))
    liking = 3.5 + pair_products(rows, cols, G, H) + 0.7 * torch.randn(len(cells), device=GPU)
    return torchlr.Observations(rows.int(), cols.int(), liking.round().clamp(1, 5), (n, m))


def _passes(entries: Entries) -> dict[str, Callable[[], Any]]:
    G, H = (torch.randn(side, RANK, device=entries.values.device) for side in entries.shape)
    blocks, shift = entries.grams(H), torch.eye(RANK, device=G.device)
    covariances = pack(shift).repeat(len(H), 1)
    return {
        "sampled product": lambda: entries.sample(G, H),
        "loss with both gradients": lambda: entries.squared_error(G, H),
        "sums of a line search": lambda: entries.line_sums(G, H, G, H, quartic=True),
        "rows' Gram matrices": lambda: entries.grams(H),
        "the same with covariances": lambda: entries.grams(H, covariances),
        "their inverses and a solve": lambda: RowSystems(blocks.clone(), shift).solve(G),
    }


def kernels() -> Iterator[Row]:
    source, rows = ratings(10**8)._entries(), {}
    for column, (device, backend) in CONTENDERS.items():
        pattern = Pattern(source.shape, source.pattern.pointers.to(device), source.pattern.columns.to(device))
        with backend():
            for name, job in _passes(Entries(pattern, source.values.to(device))).items():
                rows.setdefault(name, {})[column] = warm(job, device, 3 if device == "cpu" else 9)
    yield from ({"job": f"100M entries, rank 20: {name}", **row} for name, row in rows.items())


def _fits(job: str, data: torchlr.Observations, fit: Callable[[Any], Any], sweep: str = "") -> Iterator[Row]:
    """A whole fit from shuffled triples on the device, and the median iteration if that is named."""
    whole, iteration, losses = {"job": job}, {"job": sweep}, []
    for column, (device, backend) in CONTENDERS.items():
        triples, results = [part.to(device) for part in (data.rows, data.cols, data.values)], []

        def run(triples: list[torch.Tensor] = triples, results: list[Any] = results) -> None:
            results.append(fit(torchlr.Observations(*triples, data.shape)).result)

        with backend():
            whole[column] = seconds(run, device) if device == "cpu" else warm(run, device, 3)
        times = torch.tensor([record.seconds for record in results[-1].history])
        iteration[column] = float(times.diff().median())
        losses.append(results[-1].loss / float(data.values.square().sum()))
        print(job, column, whole[column], results[-1].iterations, losses[-1])
    if not math.isclose(min(losses), max(losses), rel_tol=0.05, abs_tol=1e-12):
        whole["job"] += ", where the fits' losses differ"
    yield from [whole, iteration] if sweep else [whole]


def complete() -> Iterator[Row]:
    first = seconds(functools.partial(torchlr.complete, ratings(10**6)), GPU)
    yield {"job": "`complete` on 1M ratings, the first call on a machine", "own": first}
    yield from _fits("`complete` on 1M ratings, defaults", ratings(10**6), torchlr.complete)
    yield from _fits("`complete` on 10M ratings, defaults", ratings(10**7), torchlr.complete)
    exact = torchlr.datasets.low_rank_matrix(*[200 if TINY else 32_000] * 2, 5, 8).train
    fit = functools.partial(torchlr.complete, rank=5, regularization=0, tol=3e-9)
    yield from _fits("`complete` on an exact 32000² matrix of rank 5, float64", exact, fit)
    fit = functools.partial(torchlr.complete, rank=RANK, max_iter=3)
    yield from _fits("`complete` on 100M ratings, `rank=20, max_iter=3`", ratings(10**8), fit, "one sweep of those")


def recommender() -> Iterator[Row]:
    fit = functools.partial(torchlr.recommender, rank=8 if TINY else 64, confidence=4.0, max_iter=8)
    yield from _fits("`recommender` on 10M ratings, `rank=64, confidence=4, max_iter=8`", ratings(10**7), fit)


def _blocks(count: int, width: int) -> nn.Module:
    layers = [(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)) for _ in range(count)]
    return nn.Sequential(*(layer for block in layers for layer in block))


def optimizers() -> Iterator[Row]:
    """The mean of many steps, since some of them do more than the others."""
    count, width, steps = (2, 32, 2) if TINY else (112, 2048, 40)

    def step(make: Callable[[nn.Module], torch.optim.Optimizer], device: str) -> float:
        sides = [(width, 4 * width), (4 * width, width)] * count
        with torch.device(device):
            model = nn.Sequential(*(torchlr.nn.LowRankLinear(*pair, rank=16, bias=False) for pair in sides))
        for parameter in model.parameters():
            parameter.grad = torch.randn_like(parameter)
        optimizer, many = make(model), steps // 4 + 1 if device == "cpu" else steps
        return warm(lambda: [optimizer.step() for _ in range(many)], device, 1) / many

    peer = step(lambda model: torch.optim.AdamW(model.parameters(), 1e-4, fused=True), GPU)
    for name in ("RAdamW", "RMuon"):
        make = functools.partial(getattr(torchlr.optim, name), lr=1e-4)
        job = f"`{name}.step` on 224 layers of 2048 x 8192 and rank 16"
        yield {"job": job, "own": step(make, GPU), "peer": peer, "cpu": step(make, "cpu")}


def layers() -> Iterator[Row]:
    """In bfloat16. Each call is one of many in a row, as in a model."""
    width, rank, tokens, calls = (32, 8, 64, 2) if TINY else (4096, 512, 4096, 50)
    where = {"device": GPU, "dtype": torch.bfloat16}

    def timed(layer: nn.Module, trains: bool) -> float:
        x = torch.randn(tokens if trains else 1, width, requires_grad=trains, **where)
        inputs, signal = [x, *(p for p in layer.parameters() if p.requires_grad)], torch.randn_like(x)
        call = (lambda: torch.autograd.grad(layer(x), inputs, signal)) if trains else lambda: layer(x)
        with torch.set_grad_enabled(layer.train(trains).training):
            return warm(lambda: [call() is None for _ in range(calls)], GPU, 5) / calls

    pair = nn.Sequential(nn.Linear(width, rank, bias=False), nn.Linear(rank, width)).to(**where)
    for name, geometry in ("`LowRankLinear`", "two_factor"), ("pivot rows", "pivoted"):
        layer = torchlr.nn.LowRankLinear(width, width, rank, geometry=geometry, **where)
        for job, trains in ("forward and backward on 4096 tokens", True), ("one token", False):
            yield {"job": f"{name}, 4096², rank 512: {job}", "own": timed(layer, trains), "peer": timed(pair, trains)}
    if importlib.util.find_spec("peft"):
        import peft

        ours, theirs = (nn.Sequential(nn.Linear(width, width, **where)) for _ in range(2))
        ours = torchlr.nn.add_adapters(ours, "0", 16)
        theirs = peft.get_peft_model(theirs, peft.LoraConfig(r=16, target_modules=["0"]))
        for job, narrows in ("forward and backward on 4096 tokens", False), ("the same under autocast", True):
            with torch.autocast(GPU, torch.bfloat16, narrows, cache_enabled=False):
                row = {"own": timed(ours, True), "peer": timed(theirs, True)}
            yield {"job": f"an adapter of rank 16 on 4096²: {job}", **row}
    Y = torch.randn(2 if TINY else 256, 64, 4) @ torch.randn(4, 48)
    Y, fill, row = Y.where(torch.rand_like(Y) < 0.5, torch.nan), torchlr.nn.Completion(4, 0.1), {}
    for column, device in ("own", GPU), ("cpu", "cpu"):
        given = Y.detach().to(device).requires_grad_()
        row[column] = warm(lambda given=given: fill(given).square().sum().backward(), device, 3)
    yield {"job": "`nn.Completion` of 256 matrices of 64 x 48 and rank 4: forward and backward", **row}


def compress() -> Iterator[Row]:
    count, width = (1, 32) if TINY else (4, 1024)
    model, batches, row = _blocks(count, width), torch.randn(4, 8 * width // 4, width), {}
    for column, device in ("own", GPU), ("cpu", "cpu"):
        copies, inputs = [copy.deepcopy(model).to(device) for _ in range(2)], list(batches.to(device))
        job = functools.partial(torchlr.nn.compress, ratio=0.5, calibration=inputs, progress=False)
        row[column] = warm(lambda job=job, copies=copies: job(copies.pop()), device, 1)
    weights = [parameter.detach().to(GPU) for parameter in model.parameters() if parameter.ndim == 2]
    row["peer"] = warm(lambda: [torch.linalg.svd(weight, full_matrices=False) for weight in weights], GPU, 1)
    yield {"job": "`compress` of 8 layers of 1024 x 4096, with calibration", **row}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="torchlr|__main__")
    part, started = sys.argv[1], time.perf_counter()
    with open(sys.argv[2], "w", encoding="utf-8") as file:
        for measured in globals()[part]():
            print(json.dumps(measured), file=file, flush=True)
    print(f"done in {time.perf_counter() - started:.0f} s")
