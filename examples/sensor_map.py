"""Locate sensors from noisy ranges to their neighbours and four known positions.

Draws the recovered map to sensor_map.png.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import torchlr


def main():
    random = np.random.default_rng(0)
    sites = random.random((900, 2)) * [2, 1]
    sites = sites[np.hypot(*(sites - [1, 0.5]).T) > 0.3]  # Nothing stands in the lake.
    rows, cols = KDTree(sites).query_pairs(0.18, output_type="ndarray").T
    ranges = np.hypot(*(sites[rows] - sites[cols]).T) * (1 + 0.05 * random.standard_normal(len(rows)))
    known = KDTree(sites).query([[0, 0], [0, 1], [2, 0], [2, 1]])[1]

    model = torchlr.complete_distances(rows, cols, ranges**2, anchors=(known, sites[known]))
    found = model.points.numpy()
    error = np.hypot(*(found - sites).T).mean()
    print(f"{len(sites)} sensors from {len(rows)} ranges: mean position error {error:.4f}")

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": "equal"})
    axes.plot(*sites.T, "o", color="lightgray", markersize=5, label="true")
    axes.plot(*found.T, ".", markersize=3, label="recovered")
    axes.plot(*sites[known].T, "^", label="anchors")
    axes.legend(loc="center")
    figure.savefig("sensor_map.png")
    return error


if __name__ == "__main__":
    main()
