"""Follow a plane that turns in 40 dimensions, from samples with a third of their entries missing."""

import numpy as np
from scipy.linalg import subspace_angles

from torchlr.estimators import SubspaceTracker


def main():
    random = np.random.default_rng(0)
    start, end = np.linalg.qr(random.standard_normal((40, 4)))[0].T.reshape(2, 2, 40)
    trackers = {memory: SubspaceTracker(rank=2, memory=memory) for memory in (None, 100)}
    for turn in np.linspace(0, np.pi / 2, 100):
        plane = np.cos(turn) * start + np.sin(turn) * end
        samples = random.standard_normal((50, 2)) @ plane + 0.02 * random.standard_normal((50, 40))
        samples[random.random(samples.shape) < 1 / 3] = np.nan
        for tracker in trackers.values():
            tracker.partial_fit(samples)
    lags = {}
    for memory, tracker in trackers.items():
        lags[memory] = np.degrees(subspace_angles(tracker.components_.T, plane.T).max())
        print(f"memory={memory}: {lags[memory]:.1f}° behind after a turn of 90°")
    return lags


if __name__ == "__main__":
    main()
