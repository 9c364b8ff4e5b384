"""5-nearest-neighbour test error on the USPS digits (Hull 1994) in learned coordinates of rank 10.

python benchmarks/metric_learning.py --data DIR
"""

import argparse
from pathlib import Path

import numpy as np
from common import table, timed
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import KNeighborsClassifier, NeighborhoodComponentsAnalysis

from torchlr.estimators import MetricLearner

REDUCERS = [
    PCA(10),
    LinearDiscriminantAnalysis(n_components=9),
    MetricLearner(10),
    MetricLearner(10, geometry="polar"),
    MetricLearner(10, batch_size=256),
    MetricLearner(10, loss="hinge"),
    NeighborhoodComponentsAnalysis(10, random_state=0),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds uci/usps.npz")
    data, rows = dict(np.load(parser.parse_args().data / "uci/usps.npz")), []
    for reducer in REDUCERS:
        seconds, _ = timed(lambda reducer=reducer: reducer.fit(data["X_train"], data["y_train"]))
        classifier = KNeighborsClassifier(5).fit(reducer.transform(data["X_train"]), data["y_train"])
        error = 1 - classifier.score(reducer.transform(data["X_test"]), data["y_test"])
        rows.append([reducer, f"{error:.2%}", f"{seconds:.1f}"])
    print(table(["method", "test error", "seconds"], rows))
