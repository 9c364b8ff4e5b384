"""Time and memory of reading large text tables, as ratios to `pandas.read_csv`; and of `torchlr --version`.

python benchmarks/large_files.py [--lines 10000000] [--files ratings wide]

Each reading runs in a process of its own. Its time and the rise in peak memory are measured after the imports.
A virtual machine hands out memory that was just freed far more quickly than other memory, which would favour the
reader with the shorter imports. So both wait before the first reading, and a second one at once shows the other case.
The readers take turns, and ratios are of medians. The last is to pandas when it too numbers the ids or lists the cells.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from common import table, timed

PROGRAM = """
import gc, json, re, sys, time, timeit
import pandas
if sys.argv[1] == "torchlr":
    from torchlr import read_observations as read
elif sys.argv[1] == "pandas":
    read = pandas.read_csv
else:
    def read(path):
        frame = pandas.read_csv(path)
        if frame.shape[1] < 5:
            return [frame.iloc[:, k].factorize(sort=True) for k in (0, 1)]
        known = frame.notna().to_numpy()
        return known.nonzero(), frame.to_numpy()[known]
memory = lambda name: 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
seconds = lambda: timeit.timeit(lambda: read(sys.argv[2]), "gc.enable()", getattr(time, sys.argv[3]), 1, {"gc": gc})
time.sleep(3)
before, first, peak, second = memory("VmRSS"), seconds(), memory("VmHWM"), seconds()
print(json.dumps([first, second, peak - before, peak]))
"""


def ratings(lines: int, random: np.random.Generator) -> pd.DataFrame:
    """In the layout of MovieLens, and of the shape of its larger sets."""
    users, films = np.sort(random.integers(1, 70_000, lines)), random.integers(1, 60_000, lines)
    stars, times = random.integers(1, 11, lines) / 2, random.integers(8 * 10**8, 16 * 10**8, lines)
    return pd.DataFrame({"userId": users, "movieId": films, "rating": stars, "timestamp": times})


def text_ids(lines: int, random: np.random.Generator) -> pd.DataFrame:
    users, items = (
        pd.Categorical.from_codes(random.integers(0, count, lines), [f"{prefix}{7919 * n:09X}" for n in range(count)])
        for prefix, count in (("A2B", 200_000), ("B", 60_000))
    )
    return pd.DataFrame({"user": users, "item": items, "rating": random.integers(1, 6, lines)})


def wide(lines: int, random: np.random.Generator) -> pd.DataFrame:
    """As many cells as the ratings have, a fifth of them gaps."""
    cells = random.normal(size=(lines // 25, 100)).round(4)
    return pd.DataFrame(np.where(random.random(cells.shape) < 0.2, np.nan, cells)).add_prefix("x")


FILES = {
    "ratings": ratings,
    "three-columns": lambda lines, random: ratings(lines, random).iloc[random.permutation(lines), :3],
    "text-ids": text_ids,
    "wide": wide,
}

READERS = "torchlr", "pandas", "pandas, to entries"


def measure(reader: str, path: Path, clock: str) -> list[float]:
    return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM, reader, str(path), clock]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10**7)
    parser.add_argument("--files", nargs="*", choices=FILES, default=list(FILES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--clock", choices=("perf_counter", "process_time"), default="perf_counter")
    arguments, rows = parser.parse_args(), []
    for name in arguments.files:
        with tempfile.TemporaryDirectory() as folder:
            frame, path = FILES[name](arguments.lines, np.random.default_rng(0)), Path(folder, "table.csv")
            options = pyarrow.csv.WriteOptions(quoting_style="none")
            pyarrow.csv.write_csv(pa.Table.from_pandas(frame, preserve_index=False), path, options)
            pairs = [[measure(reader, path, arguments.clock) for reader in READERS] for _ in range(arguments.repeats)]
        ours, theirs, listing = np.median(pairs, 0)
        ratios = [f"{ratio:.2f}" for ratio in (*(ours / theirs)[:3], ours[1] / listing[1])]
        rows.append([name, f"{theirs[0]:.2f} s, {theirs[2] / 1e6:.0f} MB", *ratios])
    print(table(["file", "pandas.read_csv", "time", "time again", "memory", "time again, to pandas' entries"], rows))
    version, torch = (
        timed(lambda words=words: subprocess.run([sys.executable, *words], capture_output=True, check=True), 3)[0]
        for words in (["-m", "torchlr", "--version"], ["-c", "import torch"])
    )
    print(f"\ntorchlr --version: {version:.3f} s, which is {version / torch:.3f} of the time of importing torch")


if __name__ == "__main__":
    main()
