"""A radio channel from a few pilots, saved as radio_channel.png. Needs matplotlib.

Each path from the transmitter adds a complex matrix of rank one: its angle turns the phase from antenna to antenna,
and its delay from subcarrier to subcarrier. Pilots measure a seventh of the entries, with noise.
"""

import matplotlib.pyplot as plt
import numpy as np

import torchlr


def channel(random: np.random.Generator, antennas: int = 96, subcarriers: int = 192, paths: int = 4) -> np.ndarray:
    angles, delays = random.uniform(-0.6, 0.6, paths), random.uniform(0, 0.03, paths)
    gains = 0.8 ** np.arange(paths) * np.exp(2j * np.pi * random.random(paths))
    steering = np.exp(1j * np.pi * np.outer(range(antennas), np.sin(angles)))
    return steering * gains @ np.exp(-2j * np.pi * np.outer(delays, range(subcarriers)))


def interpolated(pilots: np.ndarray) -> np.ndarray:
    """The usual estimate: straight lines between each antenna's pilots."""
    places = np.arange(pilots.shape[1])
    return np.stack([np.interp(places, places[~np.isnan(row)], row[~np.isnan(row)]) for row in pilots])


def main() -> tuple[float, float]:
    random = np.random.default_rng(0)
    truth = channel(random)
    noise = 0.05 * (random.normal(size=truth.shape) + 1j * random.normal(size=truth.shape))
    pilots = np.where(random.random(truth.shape) < 1 / 7, truth + noise, np.nan)
    estimates = {"interpolated": interpolated(pilots), "completed": torchlr.complete(pilots, rank=4).dense().numpy()}
    errors = {name: np.linalg.norm(found - truth) / np.linalg.norm(truth) for name, found in estimates.items()}
    panels = {"channel": truth, "pilots": pilots} | {
        f"{name}: error {errors[name]:.0%}": estimates[name] for name in errors
    }
    print(*list(panels)[2:], sep="\n")

    figure, axes = plt.subplots(2, 2, figsize=(7, 4), layout="constrained", sharex=True, sharey=True)
    for axis, (title, matrix) in zip(axes.flat, panels.items(), strict=True):
        image = axis.imshow(np.angle(matrix), cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest")
        axis.set_title(title, fontsize=10)
    figure.supxlabel("subcarrier", fontsize=10), figure.supylabel("antenna", fontsize=10)
    figure.colorbar(image, ax=axes, label="phase")
    figure.savefig("radio_channel.png", dpi=70)
    plt.close(figure)
    return errors["completed"], errors["interpolated"]


if __name__ == "__main__":
    main()
