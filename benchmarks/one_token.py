"""`LowRankLinear` on one token, beside two `nn.Linear` with as many parameters. Processor time of one thread.

python benchmarks/one_token.py
"""

import time
import timeit
from functools import partial

import torch
from common import table
from torch import nn

from torchlr.nn import LowRankLinear

SHAPES = (64, 64, 8), (576, 576, 64), (576, 1536, 256), (4096, 4096, 16), (4096, 4096, 128), (4096, 11008, 1024)


@torch.no_grad()
def row(m: int, n: int, rank: int) -> list[str]:
    pair = nn.Sequential(nn.Linear(m, rank, bias=False), nn.Linear(rank, n))
    layers = pair, LowRankLinear(m, n, rank), LowRankLinear(m, n, rank, geometry="pivoted")
    calls, number = (
        [partial(layer.eval(), torch.randn(1, 1, m)) for layer in layers],
        1 + 10**8 // (rank * (m + n) + 10**6),
    )
    rounds = torch.tensor(
        [[timeit.timeit(call, timer=time.process_time, number=number) for call in calls] for _ in range(25)]
    )
    ratios = (rounds[:, 1:] / rounds[:, :1]).median(0).values
    return [f"{m} to {n}", str(rank), f"{1e6 * rounds[:, 0].median() / number:.0f}", *(f"{x:.2f}" for x in ratios)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(table(["features", "rank", "two nn.Linear, µs", "two_factor", "pivoted"], [row(*shape) for shape in SHAPES]))
