"""`RMuon` at its default rate, beside AdamW, Muon and SOAP at their best rates, on transformers of low rank.

python benchmarks/training_from_scratch.py losses --data DIR --out results.jsonl --jobs 16
python benchmarks/training_from_scratch.py times --data DIR --out results.jsonl

All optimizers train the same factors from the same start on the same batches, with a linear warm-up and decay and no
weight decay. Outside the blocks all use AdamW at the rate that `RMuon` gives it. A peer's rate is halved or doubled
until both neighbours are worse on validation data. Each result is added to `--out` as it comes, and is not run again.
`times` times whole steps in one thread, with the optimizers taking turns. On the CPU it counts the process's own time.
"""

import argparse
import dataclasses
import json
import math
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from common import table
from torch import Tensor, nn
from torch.optim import Optimizer
from training_models import Task
from training_soap import SOAP

from torchlr import optim

SEEDS = (0, 1, 2)
TASKS = {
    "text": Task("text", width=128, depth=2, rank=32, batch=16, length=64, steps=300),
    "text-large": Task("text", width=256, depth=4, rank=64, batch=32, length=128, steps=300),
    "digits": Task("digits", width=64, depth=2, rank=16, batch=64, length=16, steps=200),
    "digits-large": Task("digits", width=128, depth=4, rank=32, batch=64, length=16, steps=200),
}
adamw = partial(torch.optim.AdamW, betas=(0.9, 0.99), weight_decay=0, fused=True)


class Entry(NamedTuple):
    """`make` takes the blocks' matrices and a rate, whose search starts at `rate`. Without it, it is `RMuon(model)`."""

    form: str
    share: float = 1
    make: Callable[..., Optimizer] | None = None
    rate: float = 0


ENTRIES = {
    "AdamW": Entry("factors", 1, adamw, 0.005),
    "AdamW, twice the steps": Entry("factors", 2, adamw, 0.005),
    "SOAP": Entry("factors", 1, SOAP, 0.01),
    "Muon": Entry("factors", 1, lambda matrices, lr: torch.optim.Muon(matrices, lr, 0, momentum=0.9), 0.04),
    "RAdamW": Entry("points", 1, partial(optim.RAdamW, betas=(0.9, 0.99), weight_decay=0), 0.01),
    "RMuon": Entry("points"),
    "RMuon, 0.4 of the steps": Entry("points", 0.4),
    "dense, AdamW": Entry("dense", 1, adamw, 0.005),
    "dense, RMuon": Entry("dense"),
}


def training(task: Task, entry: Entry, lr: float, seed: int, rows: Tensor) -> tuple[nn.Module, Iterator[None]]:
    """A new model, and an iterator each of whose turns is one step."""
    torch.manual_seed(seed)
    model, steps = task.model(entry.form).to(rows.device), round(task.steps * entry.share)
    matrices = [p for p in model.blocks.parameters() if p.ndim == 2]
    if entry.make is None:
        optimizers = [optim.RMuon(model, fused=True)]
    else:
        rest = [p for p in model.parameters() if p not in set(matrices)]
        optimizers = [entry.make(matrices, lr), adamw(rest, 0.1 / math.sqrt(max(task.width, 100)))]

    def share(step: int) -> float:
        return min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps))

    schedules = [torch.optim.lr_scheduler.LambdaLR(optimizer, share) for optimizer in optimizers]
    order, epochs = torch.Generator().manual_seed(seed), math.ceil(steps * task.batch / len(rows))
    places = torch.cat([torch.randperm(len(rows), generator=order) for _ in range(epochs)]).to(rows.device)

    def turns() -> Iterator[None]:
        for batch in places.split(task.batch)[:steps]:
            model.zero_grad()
            model(rows[batch]).backward()
            for stepper in optimizers + schedules:
                stepper.step()
            yield

    return model, turns()


def held_out(task: Task, name: str, lr: float, seed: int, data: Path, device: str) -> list[float]:
    """The losses on validation and on test data after one run."""
    torch.set_num_threads(1)
    train, *parts = (rows.to(device) for rows in task.data(data))
    model, turns = training(task, ENTRIES[name], lr, seed, train)
    for _ in turns:
        pass
    with torch.no_grad():
        sums = [sum(model.eval()(rows) * len(rows) for rows in part.split(task.batch)) / len(part) for part in parts]
    return [float(loss.nan_to_num(math.inf)) for loss in sums]


class Results:
    """Values by key, in a file with one on each line."""

    def __init__(self, path: Path) -> None:
        lines = path.read_text().splitlines() if path.exists() else []
        self.path, self.known = path, {tuple(key): value for key, value in map(json.loads, lines)}

    def add(self, key: tuple, value: object) -> None:
        self.known[key] = value
        with self.path.open("a") as file:
            print(json.dumps([key, value]), file=file)


def losses(task: Task, name: str, results: Results, pool: Executor, options: argparse.Namespace) -> list[str]:
    def runs(settings: Sequence[tuple[float, int]]) -> list[list[float]]:
        keys = [(repr(task), name, *setting) for setting in settings]
        new = [key for key in keys if key not in results.known]
        futures = [pool.submit(held_out, task, *key[1:], options.data, options.device) for key in new]
        for key, future in zip(new, futures, strict=True):
            results.add(key, future.result())
        return [results.known[key] for key in keys]

    entry = ENTRIES[name]
    lr = entry.rate
    while lr and not options.tiny:
        tried = [(rate, SEEDS[0]) for rate in (lr, lr / 2, lr * 2)]
        (best, _), _ = min(zip(tried, runs(tried), strict=True), key=lambda pair: pair[1][0])
        if best == lr:
            break
        lr = best
    spreads = [
        f"{statistics.mean(part):.3f} ± {statistics.stdev(part):.3f}"
        for part in zip(*runs([(lr, seed) for seed in SEEDS]), strict=True)
    ]
    return [name, str(round(task.steps * entry.share)), f"{lr:g}" if lr else "default", *spreads]


def times(task: Task, results: Results, options: argparse.Namespace) -> list[list[str]]:
    """A round has ten steps, so that it holds one of SOAP's decompositions. The first round is left out."""
    torch.set_num_threads(1)
    rows, task = task.data(options.data)[0].to(options.device), dataclasses.replace(task, steps=300)
    names = [name for name in options.only if ENTRIES[name].share == 1]
    turns = {name: training(task, ENTRIES[name], ENTRIES[name].rate, 0, rows)[1] for name in names}
    seconds: dict[str, list[float]] = {name: [] for name in names}
    clock = time.process_time if options.device == "cpu" else time.perf_counter
    for _ in range(1 + options.rounds):
        for name in names:
            started = clock()
            for _ in range(10):
                next(turns[name])
            rows[0, 0].item()  # It waits for the device.
            seconds[name].append((clock() - started) / 10)
    medians = {name: statistics.median(rounds[1:]) for name, rounds in seconds.items()}
    results.add((repr(task), "seconds", options.device), medians)
    return [[name, f"{1e3 * each:.1f}", f"{each / medians[names[0]]:.2f}"] for name, each in medians.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["losses", "times"])
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds uci/usps.npz and text/")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--only", nargs="+", choices=ENTRIES, default=list(ENTRIES), metavar="OPTIMIZER")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes, of one thread each")
    parser.add_argument("--rounds", type=int, default=5, help="of timing")
    parser.add_argument("--tiny", action="store_true", help="a few steps of tiny models, to see that all runs")
    options = parser.parse_args()
    tiny = {"width": 32, "depth": 1, "rank": 4, "steps": 12} if options.tiny else {}
    results, tasks = Results(options.out), {name: dataclasses.replace(TASKS[name], **tiny) for name in options.tasks}
    print(f"torch {torch.__version__} on {options.device}")
    if options.what == "times":
        for title, task in tasks.items():
            print(table([title, "step, ms", "ratio"], times(task, results, options)), end="\n\n", flush=True)
        return
    spawn = multiprocessing.get_context("spawn")  # CUDA does not survive a fork.
    with ProcessPoolExecutor(options.jobs, spawn) as pool, ThreadPoolExecutor(len(tasks) * len(ENTRIES)) as searches:
        tables = {
            title: [searches.submit(losses, task, name, results, pool, options) for name in options.only]
            for title, task in tasks.items()
        }
        for title, rows in tables.items():
            header = [title, "steps", "lr", "validation loss", "test loss"]
            print(table(header, [row.result() for row in rows]), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
