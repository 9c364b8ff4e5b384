"""Restore a hyperspectral image from 10% of its cells, and save the picture as hyperspectral.png.

    python examples/hyperspectral.py [CUBE.npy]

Without a file of shape (height, width, bands), the scene is a simulated patchwork of fields. Needs matplotlib.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import torchlr


def simulated_scene(side: int = 96, bands: int = 60, materials: int = 5) -> np.ndarray:
    """Fields that each mix a few smooth spectra, under uneven light, with 1% sensor noise."""
    random = np.random.default_rng(0)
    peaks = np.linspace(0, 1, materials)[:, None]
    spectra = 0.1 + np.exp(-(((np.linspace(0, 1, bands) - peaks) / 0.2) ** 2))
    mixtures = np.full((side, side, materials), 1 / materials)
    for top, left, height, width in random.integers([0, 0, 2, 2], [15, 15, 6, 6], (40, 4)) * (side // 16):
        mixtures[top : top + height, left : left + width] = random.dirichlet(np.full(materials, 0.5))
    y, x = np.ogrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    cube = (mixtures * (1 + 0.3 * np.sin(4 * x + 3 * y))[..., None]) @ spectra
    return cube + 0.01 * cube.mean() * random.standard_normal(cube.shape)


def main(path: str | None = None) -> float:
    cube = simulated_scene() if path is None else np.load(path).astype(float)
    hidden = np.random.default_rng(1).random(cube.shape) >= 0.1
    damaged = np.where(hidden, np.nan, cube)

    model = torchlr.complete_tensor(damaged)
    restored = model.dense().numpy()
    error = float(np.linalg.norm((restored - cube)[hidden]) / np.linalg.norm(cube[hidden]))
    print(f"ranks {model.ranks}; relative error on the hidden cells {error:.3f}")

    shown = [int(share * cube.shape[2]) for share in (0.75, 0.45, 0.15)]
    brightest = np.percentile(cube[..., shown], 99, axis=(0, 1))
    panels = {"original": cube, "10% of the cells": damaged, f"restored at ranks {model.ranks}": restored}
    figure, axes = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        axis.imshow(np.nan_to_num(image[..., shown] / brightest).clip(0, 1), interpolation="nearest")
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    figure.savefig("hyperspectral.png", dpi=90)
    plt.close(figure)
    return error


if __name__ == "__main__":
    main(*sys.argv[1:2])
