"""Series with gaps: `complete` with no arguments, beside interpolation and the fit without order.

python benchmarks/series.py gaps --data DIR    PM2.5 (Yi et al. 2016) and AirQuality (De Vito et al. 2008, UCI)
python benchmarks/series.py scale              time per sweep and memory, on made-up tables
"""

import argparse
import multiprocessing
import resource
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from common import table, timed
from scipy.signal import lfilter

import torchlr


def problems(data: Path) -> Iterator[tuple[str, pd.DataFrame, np.ndarray, np.ndarray]]:
    """Each one's name, its table with gaps, the truth, and the cells that are scored."""
    gaps, truth = (
        pd.read_csv(data / f"series/pm25-{part}.csv.xz", index_col=0, parse_dates=True) for part in ("gaps", "truth")
    )
    scored = (gaps.isna() & truth.notna()).to_numpy() & np.isin(gaps.index.month, [3, 6, 9, 12])[:, None]
    yield "PM2.5, MAE", gaps, truth.to_numpy(), scored

    air = pd.read_csv(data / "tables/AirQualityUCI.csv", sep=";", decimal=",", na_values=[-200, "-200,0"])
    air = air.dropna(how="all").iloc[:, 2:15]
    random, (n, m) = np.random.default_rng(0), air.shape
    for name, hours, width in (("10% of cells", 1, m), ("12-hour blocks", 12, m), ("3-hour outages", 3, 1)):
        hidden = (random.random((-(-n // hours), width)) < 0.1).repeat(hours, 0)[:n] & air.notna().to_numpy()
        yield f"AirQuality, {name}", air.mask(hidden), air.to_numpy(), hidden


def gaps(data: Path) -> None:
    rows = []
    for name, frame, truth, scored in problems(data):

        def error(filled: np.ndarray, name=name, truth=truth, scored=scored) -> str:
            errors = np.asarray(filled) - truth
            if "MAE" in name:
                return f"{np.abs(errors[scored]).mean():.2f}"
            return f"{np.sqrt(np.mean((errors / np.nanstd(truth, 0))[scored] ** 2)):.3f}"

        (seconds, model), (plain_seconds, plain) = (
            timed(lambda order=order, frame=frame: torchlr.complete(frame, order=order)) for order in ("auto", None)
        )
        cells = np.nonzero(scored)
        low, high = model.interval(model.row_ids[cells[0]], model.col_ids[cells[1]])
        covered = np.mean((low.numpy() <= truth[scored]) & (truth[scored] <= high.numpy()))
        shuffle = np.random.default_rng(1).permutation(len(frame))
        shuffled = torchlr.complete(frame.to_numpy()[shuffle]).dense()[shuffle.argsort()]
        fills = model.dense(), frame.interpolate(limit_direction="both"), plain.dense(), shuffled
        rows.append([name, *map(error, fills), f"{covered:.1%}", f"{seconds:.1f}", f"{seconds / plain_seconds:.1f}"])
    header = "torchlr", "interpolation", "order=None", "rows shuffled", "coverage", "seconds", "over order=None"
    print(table(["", *header], rows))


def measure(n: int, m: int) -> tuple[float, float]:
    """The median seconds of the ordered sweeps, and the GB that the fit adds to the peak. Half is missing."""
    random = np.random.default_rng(0)
    factors = lfilter([0.3], [1, -0.95], random.normal(size=(n, 5)), axis=0).astype(np.float32)
    values = factors @ random.standard_normal((5, m), np.float32)
    for part in np.array_split(values, max(1, m // 10), axis=1):
        part += lfilter([0.3], [1, -0.8], random.normal(size=part.shape), axis=0)
        part[random.random(part.shape) < 0.5] = np.nan
    torchlr.complete(values[:100, :20], 2, order="rows")  # Libraries load at first use.
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    history = torchlr.complete(values, 5, order="rows").result.history
    steps = [b.seconds - a.seconds for a, b in pairwise(history) if a.phase == b.phase and "order" in a.phase]
    return np.median(steps), (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / 1e9


def scale() -> None:
    print(table(["rows", "columns", "seconds a sweep", "GB"], []))
    for shape in ((10_000, 100), (10_000, 1000), (100_000, 100), (100_000, 1000)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # A process has only one peak.
            print("| {} | {} | {:.3f} | {:.2f} |".format(*shape, *pool.apply(measure, shape)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["gaps", "scale"])
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if arguments.part == "scale":
        scale()
    elif arguments.data is None:
        parser.error("gaps needs --data")
    else:
        gaps(arguments.data)
