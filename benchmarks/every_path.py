"""Every public call and command beside the plain peer that a user would pick, the worst ratio first.

python benchmarks/every_path.py [PART OF A NAME ...] [--seed 0] [--scales 1 10] [--seconds 0.7]

`paths/` lists the calls. Each gets an input of the usual size and one of ten times as many numbers, in a shape that the
seed varies. The two contenders run in turn, in a process of their own. Memory is the most that one call of ours adds.
"""

import argparse
import multiprocessing
import statistics
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from common import table, timed
from paths import PATHS, Draw, Race


class Measured(NamedTuple):
    peer: str
    seconds: float
    ratio: float
    megabytes: float
    errors: str


def added_megabytes(call: Callable[[], Any]) -> float:
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    return (max(sizes) - sizes[0]) / 1e6


def turn(call: Callable[[], Any], seconds: float) -> tuple[float, Any]:
    """The median time of `call`, and its result. The rival's idle threads first get time to stop spinning."""
    time.sleep(0.25)
    deadline, times = time.perf_counter() + seconds, []
    while not times or time.perf_counter() < deadline:
        spent, result = timed(call)
        times.append(spent)
    return statistics.median(times), result


def measured(race: Race, seconds: float) -> Measured:
    megabytes = added_megabytes(race.ours)
    (ours, our_result), (theirs, their_result) = turn(race.ours, seconds), turn(race.theirs, seconds)
    errors = " / ".join(f"{race.error(result):.3g}" for result in (our_result, their_result)) if race.error else ""
    return Measured(race.peer, ours, ours / theirs, megabytes, errors)


def run(name: str, seed: int, scales: list[float], seconds: float) -> list[Measured]:
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    warm = PATHS[name](Draw(np.random.default_rng(seed + 1), min(scales) / 4))
    warm.ours(), warm.theirs()  # Imports are not timed.
    return [measured(PATHS[name](Draw(np.random.default_rng(seed), scale)), seconds) for scale in scales]


def row(name: str, found: list[Measured]) -> list[str]:
    cells = [(f"{own.ratio:.2f}", f"{1e3 * own.seconds:.3g}", f"{own.megabytes:.0f}") for own in found]
    return [name, found[0].peer, *map(", ".join, zip(*cells, strict=True)), found[-1].errors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scales", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--seconds", type=float, default=0.7, help="how long each contender repeats its call")
    options, results = parser.parse_args(), {}
    for name in (name for name in PATHS if any(part in name for part in options.parts)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            results[name] = pool.submit(run, name, options.seed, options.scales, options.seconds).result()
        print(*row(name, results[name]), sep="; ", flush=True)
    worst_first = sorted(results, key=lambda name: -max(own.ratio for own in results[name]))
    print(f"\ntorch {torch.__version__}, {torch.get_num_threads()} threads, scales {options.scales}")
    header = ["call", "peer", "our time over the peer's", "ours, ms", "MB", "error, ours / the peer's"]
    print(table(header, [row(name, results[name]) for name in worst_first]))


if __name__ == "__main__":
    main()
