"""Memory and time per iteration from a million to a hundred million entries, and the gain from a second thread.

python benchmarks/scale.py [--millions 1 10 100] [--regularization auto|0]

Each size runs in a process of its own. The problem has the shape of the Netflix prize at 100M entries, and keeps
its density and proportions as it shrinks. Ids are int64 and values float32: 20 bytes an entry of input.
"""

import argparse
import json
import resource
import subprocess
import sys

import numpy as np
import torch
from common import table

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
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024),
        "rmse": (model.result.loss / len(data)) ** 0.5,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10, 100])
    parser.add_argument("--regularization", default="auto")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    setting = arguments.regularization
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
