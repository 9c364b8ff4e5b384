"""Fill a gap of three days in one of eight hourly sensors, and forecast a day beyond the end."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import torchlr


def made_up_sensors() -> pd.DataFrame:
    """Shared weather, a daily cycle, and a slow drift of each sensor's own."""
    random, hours = np.random.default_rng(0), pd.date_range("2025-06-01", periods=24 * 40, freq="h")
    drifts = lfilter([0.25], [1, -0.97], random.normal(size=(len(hours), 10)), axis=0)
    day = np.sin(2 * np.pi * (hours.hour.to_numpy()[:, None] - random.normal(9, 1, 8)) / 24)
    values = 18 + 3 * day + drifts[:, :2] @ random.normal(1, 1, (2, 8)) + 0.8 * drifts[:, 2:]
    return pd.DataFrame(values, hours, list("ABCDEFGH"))


def main() -> dict[str, float]:
    truth = made_up_sensors()
    table, gap = truth[:-24].copy(), truth.index[-168:-96]
    table.loc[gap, "A"] = np.nan

    model = torchlr.complete(table)
    print(model.summary())
    shown = truth.index[-216:]
    fill, (low, high) = model.predict(shown, "A"), model.interval(shown, "A")

    figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
    axes.fill_between(shown, low, high, alpha=0.25, label="90% interval")
    axes.plot(shown, fill, label="fill and forecast")
    axes.plot(truth.loc[shown, "A"], "k:", linewidth=1, label="truth")
    axes.plot(table.loc[shown[0] :, "A"], "k", label="measured")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig("sensor_gaps.png")

    fills = {"torchlr": model.predict(gap, "A").numpy(), "interpolation": table["A"].interpolate()[gap]}
    return {name: float(np.abs(values - truth.loc[gap, "A"]).mean()) for name, values in fills.items()}


if __name__ == "__main__":
    print("mean absolute error in the gap:", main())
