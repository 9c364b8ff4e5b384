"""Memory and time per iteration from a million to a hundred million entries, and the gain from a second thread.

python benchmarks/scale.py [--millions 1 10 100] [--regularization auto|0]
python benchmarks/scale.py --ratings [--millions 100]

Each size runs in a process of its own. The problem has the shape of the Netflix prize at 100M entries, and keeps
its density and proportions as it shrinks. Ids are int64 and values float32: 20 bytes an entry of input.
`--ratings` is instead a whole fit with no arguments, to stars with int32 ids and no repeated pair.
"""

import argparse
import json
import subprocess
import sys

import numpy as np
import torch
from common import peak_bytes, table, timed

import torchlr

RANK, ITERATIONS = 20, 4


def power_law_problem(millions: float) -> torchlr.Observations:
    """Noisy entries of a rank-20 matrix, in random order. The k-th busiest line has entries in proportion to k^−½."""
    count, shape = int(millions * 1e6), (int(48_000 * millions**0.5), int(1777 * millions**0.5))
    generator = torch.Generator().manual_seed(0)
    factors = [torch.randn(side, RANK, generator=generator) / RANK**0.25 for side in shape]
    names = [torch.randperm(side, generator=generator) for side in shape]
    ids, values = [torch.empty(count, dtype=torch.int64) for _ in shape], torch.empty(count)
    for start in range(0, count, 1 << 15):
        part = slice(start, min(start + (1 << 15), count))
        for own, name in zip(ids, names, strict=True):
            own[part] = name[(torch.rand(part.stop - start, generator=generator).double() ** 2 * len(name)).long()]
        G, H = (factor.index_select(0, own[part]) for factor, own in zip(factors, ids, strict=True))
        values[part] = (G * H).sum(1) + 0.5 * torch.randn(len(G), generator=generator)
    return torchlr.Observations(*ids, values, shape)


def star_ratings(millions: float) -> tuple[torch.Tensor, ...]:
    """Each user steps through a prime number of items by a stride of their own, so no pair repeats."""
    count, items, generator = int(millions * 1e6), 17_783, torch.Generator().manual_seed(0)
    users = count // 208
    G, H = (torch.randn(side, 5, generator=generator) / 2 for side in (users, items))
    firsts, strides = torch.randint(1, items, (2, users), generator=generator)
    rows, cols, values = (torch.empty(count, dtype=dtype) for dtype in (torch.int32, torch.int32, torch.float32))
    for start in range(0, count, 1 << 15):
        places = torch.arange(start, min(start + (1 << 15), count))
        user = places % users
        item = (firsts[user] + strides[user] * (places // users)) % items
        liking = 3.5 + (G[user] * H[item]).sum(1) + 0.8 * torch.randn(len(places), generator=generator)
        rows[places], cols[places], values[places] = user.int(), item.int(), liking.round().clamp(1, 5)
    return rows, cols, values


def fit_ratings(millions: float) -> str:
    data = star_ratings(millions)
    seconds, model = timed(lambda: torchlr.complete(data))
    row = [
        f"{millions:g}M",
        model.rank,
        model.result.iterations,
        f"{seconds:.0f}",
        f"{peak_bytes() / len(data[0]):.1f}",
    ]
    return table(["entries", "rank", "sweeps", "seconds", "bytes an entry"], [row])


def measure(millions: float, regularization: float | str) -> dict[str, float]:
    """Fit with two threads, except for the last iteration."""

    def halve_the_threads(snapshot: torchlr.optim.Snapshot) -> None:
        if snapshot.iteration == ITERATIONS - 1:
            torch.set_num_threads(1)

    torch.set_num_threads(2)
    data = power_law_problem(millions)
    model = torchlr.complete(
        data, RANK, regularization=regularization, max_iter=ITERATIONS, callbacks=[halve_the_threads]
    )
    history = model.result.history
    steps = np.diff([record.seconds for record in history])
    return {
        "start": history[0].seconds,
        "two": float(np.median(steps[1:-1])),
        "one": float(steps[-1]),
        "peak": peak_bytes(),
        "rmse": (model.result.loss / len(data)) ** 0.5,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10, 100])
    parser.add_argument("--regularization", default="auto")
    parser.add_argument("--ratings", action="store_true", help="fit the last size of ratings with no arguments")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    setting = arguments.regularization
    if arguments.ratings:
        print(fit_ratings(arguments.millions[-1]))
        return
    if arguments.child:
        print(json.dumps(measure(arguments.millions[0], setting if setting == "auto" else float(setting))))
        return
    rows, before = [], None
    for millions in arguments.millions:
        command = [sys.executable, __file__, "--child", "--millions", str(millions), "--regularization", setting]
        found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        growth = [f"{found[name] / before[name]:.1f}" if before else "" for name in ("two", "peak")]
        times = (f"{found['start']:.2f}", f"{found['two']:.3f}", growth[0], f"{found['one'] / found['two']:.2f}")
        memory = f"{found['peak'] / 1e9:.2f}", growth[1], f"{found['peak'] / millions / 1e6:.1f}"
        rows.append([f"{millions:g}M", *times, *memory, f"{found['rmse']:.3f}"])
        before = found
    header = ["entries", "start, s", "iteration, s", "growth", "1 thread / 2", "peak GB", "growth", "bytes an entry"]
    print(table([*header, "training RMSE"], rows))


if __name__ == "__main__":
    main()
