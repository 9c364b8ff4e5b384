"""`complete_distances` on 3000 points in the plane, the size of the map in Meyer 2011, section 6.4.1.

python benchmarks/distances.py
"""

import numpy as np
from common import table, timed
from scipy.optimize import least_squares
from scipy.sparse import coo_array
from scipy.spatial import procrustes

import torchlr


def problem(share, noise):
    """The noise is added to the squared distances, as a share of their standard deviation."""
    random = np.random.default_rng(0)
    points, (rows, cols) = random.random((3000, 2)) * [2, 1], np.triu_indices(3000, 1)
    kept = random.random(len(rows)) < share
    rows, cols = rows[kept], cols[kept]
    squared = ((points[rows] - points[cols]) ** 2).sum(1)
    return points, (rows, cols, squared + noise * squared.std() * random.standard_normal(len(rows)))


def scipy_fit(start, rows, cols, squared):
    """Gauss–Newton trust regions with the exact sparse Jacobian."""
    places = (
        np.repeat(np.arange(len(rows)), 4),
        (2 * np.column_stack([rows, rows, cols, cols]) + [0, 1, 0, 1]).ravel(),
    )

    def differences(flat):
        return flat.reshape(-1, 2)[rows] - flat.reshape(-1, 2)[cols]

    def jacobian(flat):
        return coo_array((2 * np.kron([1, -1], differences(flat)).ravel(), places)).tocsr()

    fit = least_squares(lambda flat: (differences(flat) ** 2).sum(1) - squared, start.ravel(), jacobian, max_nfev=50)
    return fit.x.reshape(-1, 2)


def rows_for(share, noise, settings):
    points, data = problem(share, noise)
    contenders = {
        ", ".join(f"{name}={value}" for name, value in options.items()): (
            lambda options=options: torchlr.complete_distances(*data, **options).points.numpy()
        )
        for options in settings
    }
    start = np.random.default_rng(1).random(points.shape)
    contenders["SciPy least_squares, random start"] = lambda: scipy_fit(start, *data)
    contenders["SciPy least_squares, from the true points"] = lambda: scipy_fit(points, *data)
    for name, contender in contenders.items():
        seconds, found = timed(contender)
        yield [f"{share:.0%}", f"{noise:.0%}", name, f"{procrustes(points, found)[2] ** 0.5:.2e}", f"{seconds:.1f}"]


if __name__ == "__main__":
    torchlr.complete_distances([0], [1], [1.0])  # Imports are not timed.
    settings = [{"dim": 2}, {"dim": 2, "geometry": "polar"}, {"dim": 2, "optimizer": "rcg"}, {"dim": None}]
    rows = [*rows_for(0.02, 0, settings), *rows_for(0.25, 0.1, settings)]
    print(table(["known", "noise", "method", "relative error", "seconds"], rows))
