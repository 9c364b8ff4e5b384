"""`LowRankImputer` beside scikit-learn's imputers, on masked cells of a real sensor table.

    python benchmarks/imputation.py --data DIR

The table is AirQualityUCI.csv (De Vito et al. 2008, UCI). Errors are in each column's standard deviations.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import table, timed
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

import torchlr
from torchlr.estimators import LowRankImputer

PEERS = {
    "KNNImputer, 5 neighbours (default)": KNNImputer(),
    "KNNImputer, 20 neighbours": KNNImputer(n_neighbors=20),
    "IterativeImputer": IterativeImputer(random_state=0),
    "column means": SimpleImputer(),
}


def standardized(imputer, masked: np.ndarray) -> np.ndarray:
    """The peers get standardized columns, which neighbours need."""
    mean, deviation = np.nanmean(masked, 0), np.nanstd(masked, 0)
    return imputer.fit_transform((masked - mean) / deviation) * deviation + mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--fractions", type=float, nargs="+", default=[0.1, 0.3])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)

    observations = torchlr.read_observations(arguments.data / "tables/AirQualityUCI.csv", missing=-200)
    truth = np.full(observations.shape, np.nan)
    truth[observations.rows, observations.cols] = observations.values
    methods = {f"LowRankImputer(order={way!r})": LowRankImputer(order=way).fit_transform for way in (None, "rows")} | {
        name: lambda masked, peer=peer: standardized(peer, masked) for name, peer in PEERS.items()
    }
    rows = [[name] for name in methods]
    for fraction in arguments.fractions:
        hidden = ~np.isnan(truth) & (np.random.default_rng(0).random(truth.shape) < fraction)
        masked = np.where(hidden, np.nan, truth)
        for row, method in zip(rows, methods.values(), strict=True):
            seconds, filled = timed(lambda method=method, masked=masked: method(masked))
            errors = ((filled - truth) / np.nanstd(truth, 0))[hidden]
            row.append(f"{np.sqrt(np.mean(errors**2)):.3f} ({seconds:.2f} s)")
    print(table(["RMSE", *(f"{fraction:.0%} masked" for fraction in arguments.fractions)], rows))


if __name__ == "__main__":
    main()
