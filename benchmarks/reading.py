"""Read every table and matrix in the data folder with no hints, and check it against pandas or SciPy with hints.

python benchmarks/reading.py --data DIR
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.io.arff
from common import table, timed

from torchlr import read_observations


def long(path, places=(0, 1, 2), header=None, **options):
    frame = pd.read_csv(path, header=header, **options)
    return [frame.iloc[:, place].to_numpy() for place in places]


def wide(frame):
    rows, cols = np.nonzero(frame.notna().to_numpy())
    return frame.index[rows], frame.columns[cols], frame.to_numpy()[rows, cols]


def air_quality(path):
    frame = pd.read_csv(path, sep=";", decimal=",", na_values=["-200", "-200,0"]).dropna(subset="Date")
    return wide(frame.set_axis(frame.Date + " " + frame.Time).iloc[:, 2:15])


def matrix_market(path):
    matrix = scipy.io.mmread(path)
    return wide(pd.DataFrame(matrix)) if isinstance(matrix, np.ndarray) else (matrix.row, matrix.col, matrix.data)


# For each pattern of names: the reference reader, and the options that no file can reveal.
FILES = {
    "ml-1m/ratings.dat.xz": (partial(long, places=(0, 2, 4), sep=":"), {}),
    "ml-100k/u1.*": (partial(long, sep="\t"), {}),
    "ml-latest-small/ratings.csv": (partial(long, header=0), {}),
    "tables/Musical*": (partial(long, dtype={1: str}), {}),
    "tables/BX*": (partial(long, sep=";", encoding="latin-1", escapechar="\\", converters={1: str.strip}), {}),
    "tables/AirQuality*": (air_quality, {"missing": -200}),
    "uci/*.arff": (lambda path: wide(pd.DataFrame(scipy.io.arff.loadarff(path)[0]).iloc[:, :-1]), {}),
    "uci/usps.npz": (lambda path: wide(pd.DataFrame(np.load(path)["X_train"])), {"key": "X_train"}),
    "mtx/*.mtx": (matrix_market, {}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data, rows = parser.parse_args().data, []
    warnings.simplefilter("ignore")
    for pattern, (reference, options) in FILES.items():
        for path in sorted(data.glob(pattern)):
            try:
                seconds, found = timed(partial(read_observations, path, **options), 3)
            except ValueError as error:
                rows.append([path.name, "refused: " + str(error).removeprefix(f"{path}: "), "", "", ""])
                continue
            peer_seconds, expected = timed(partial(reference, path), 3)
            ours = found.row_ids[found.rows.numpy()], found.col_ids[found.cols.numpy()], found.values.numpy()
            same = all(np.array_equal(mine, theirs) for mine, theirs in zip(ours, expected, strict=True))
            rows.append(
                [path.name, "same" if same else "DIFFERENT", len(found), f"{seconds:.3f}", f"{peer_seconds:.3f}"]
            )
    print(table(["file", "outcome", "entries", "seconds", "reference's seconds"], rows))


if __name__ == "__main__":
    main()
