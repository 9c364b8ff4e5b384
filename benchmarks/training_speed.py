"""The cost of a training step of one 4096 x 4096 layer of rank 32, at batch 512.

MALLOC_TRIM_THRESHOLD_=2000000000 MALLOC_MMAP_THRESHOLD_=33000000 python benchmarks/training_speed.py

The two settings stop glibc from returning activations to the system between steps. Without them, page faults
add up to a millisecond to some cases and not to others, differently in each run.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from common import table
from torch import Tensor, nn

from torchlr import optim
from torchlr.nn import LowRankLinear


def stepper(
    layer: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor, y: Tensor
) -> Callable[[], tuple[float, float]]:
    """A function that makes one step, and returns the seconds of all of it and of the optimizer's part."""

    def step() -> tuple[float, float]:
        started = time.perf_counter()
        optimizer.zero_grad()
        nn.functional.mse_loss(layer(x), y).backward()
        between = time.perf_counter()
        optimizer.step()
        ended = time.perf_counter()
        return ended - started, ended - between

    return step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--rank", type=int, default=32)
    parser.add_argument("--batch", type=int, default=512)
    parser.add_argument("--rounds", type=int, default=20)
    options = parser.parse_args()
    size, rank = options.size, options.rank
    torch.manual_seed(0)
    x, y = torch.randn(2, options.batch, size)

    def factors() -> nn.Module:
        return nn.Sequential(nn.Linear(size, rank, bias=False), nn.Linear(rank, size))

    cases = {
        "two `nn.Linear`, AdamW": (factors(), torch.optim.AdamW),
        "two `nn.Linear`, fused AdamW": (factors(), lambda p: torch.optim.AdamW(p, fused=True)),
        "`LowRankLinear`, AdamW": (LowRankLinear(size, size, rank), torch.optim.AdamW),
        "`LowRankLinear`, `RAdamW`": (LowRankLinear(size, size, rank), optim.RAdamW),
        "`LowRankLinear`, `RAdamW` at lr 0.01": (LowRankLinear(size, size, rank), lambda p: optim.RAdamW(p, 0.01)),
        "`LowRankLinear`, `RSGD`": (LowRankLinear(size, size, rank), lambda p: optim.RSGD(p, 0.1, 0.9)),
        "dense `nn.Linear`, AdamW": (nn.Linear(size, size), torch.optim.AdamW),
    }
    steps = {name: stepper(layer, make(layer.parameters()), x, y) for name, (layer, make) in cases.items()}
    seconds: dict[str, list[tuple[float, float]]] = {name: [] for name in cases}
    # A round's mean counts, since `RAdamW` decomposes only at some steps.
    # The cases take turns, to share the machine's busy moments.
    for _ in range(options.rounds):
        for name, step in steps.items():
            step()
            whole, own = zip(*(step() for _ in range(1 if "dense" in name else 16)), strict=True)
            seconds[name].append((statistics.mean(whole), statistics.mean(own)))
    medians = {name: [statistics.median(part) for part in zip(*runs, strict=True)] for name, runs in seconds.items()}
    (plain, _), *_, (dense, _) = medians.values()
    rows = [
        [name, f"{1e3 * whole:.1f}", f"{1e3 * own:.1f}", f"{whole / plain:.2f}", f"{whole / dense:.3f}"]
        for name, (whole, own) in medians.items()
    ]
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    print(table(["layer and optimizer", "step, ms", "optimizer, ms", "to factors", "to dense"], rows))


if __name__ == "__main__":
    main()
